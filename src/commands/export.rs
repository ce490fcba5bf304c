//! `dvs export`

use std::path::PathBuf;

use anyhow::{Context, Result};
use dvs_shared::{Fields, MAX_BATCH_POINTS, PointId, ScrollPage, ScrollRequest};

use crate::budget::{Budget, MIB};
use crate::format::Format;
use crate::interrupt::Interrupt;
use crate::output::{Contents, Output};
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, counted, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// The file to write. Parquet and JSON Lines keep ids and payloads; .npy, .*bin and .*vecs do not
    file: PathBuf,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, file, budget, access }: Args) -> Result<()> {
    let name = || file.display().to_string();
    let format = Format::of(&file).with_context(name)?;
    let session = budget.open(&target, &access, "export it").await?;
    let info = session.client.info(&session.name).await?;
    let space = info.config.space;
    let has_uuids = !page(&session, Some(PointId::Uuid([0; 16])), 1).await?.points.is_empty();

    // A page is held a few times over: as read from each shard, merged, and written.
    let spare_bytes =
        budget.beside(&target, &info).engine_bytes() / u64::from(info.config.shards + 7);
    let page_bytes = spare_bytes.clamp(MIB / 4, 16 * MIB) as usize;
    let contents = Contents { space, points: info.points(), has_uuids, buffer_bytes: page_bytes };

    let interrupt = Interrupt::watch()?;
    let mut output = Output::create(&file, format, contents).with_context(name)?;
    let exporting = async {
        let (mut bar, mut from, mut written) = (Bar::new("exporting"), None, 0);
        // The first page is small, and shows how large the payloads are.
        let mut limit = 16;
        loop {
            let ScrollPage { points, next } = page(&session, from, limit).await?;
            let size_bytes: usize = points.iter().map(|point| point.size_bytes() + 100).sum();
            limit = (page_bytes * points.len() / size_bytes.max(1)).clamp(1, MAX_BATCH_POINTS);
            written += points.len() as u64;
            output.write(points).with_context(name)?;
            bar.set("exporting", written as f64 / info.points().max(1) as f64);
            from = next;
            if from.is_none() {
                return Ok(written);
            }
        }
    };
    let written = interrupt.or(exporting).await?;
    output.finish().with_context(name)?;
    session.close().await;
    say(format_args!("Exported {} to {}.", counted(written, "point"), name()));
    Ok(())
}

async fn page(session: &Session, from: Option<PointId>, limit: usize) -> Result<ScrollPage> {
    let mut request = ScrollRequest::new(limit, Fields::ALL);
    request.from = from;
    Ok(session.client.scroll(&session.name, request).await?)
}
