//! `dvs export`

use std::path::PathBuf;

use anyhow::{Context, Result};
use dvs_files::{Contents, Output};

use crate::budget::Budget;
use crate::interrupt::Interrupt;
use crate::scrolling::Scroller;
use crate::target::{Access, Target};
use crate::terminal::{Bar, counted, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// The file to write: .parquet or .jsonl, or without ids and payloads .npy, .*bin or .*vecs
    file: PathBuf,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, file, budget, access }: Args) -> Result<()> {
    let name = || file.display().to_string();
    let session = budget.open(&target, &access, "export it").await?;
    let info = session.client.info(&session.name).await?;
    let memory_bytes = budget.beside(&target, &info).engine_bytes();
    let scroller = Scroller::new(&session, info.config.shards, memory_bytes);
    let contents = Contents {
        space: info.config.space,
        points: info.points(),
        has_uuids: scroller.has_uuids().await?,
        buffer_bytes: scroller.window_bytes,
    };

    let interrupt = Interrupt::watch()?;
    let mut output = Output::create(&file, contents).with_context(name)?;
    let (mut bar, mut written) = (Bar::new("exporting"), 0);
    let exporting = scroller.for_each_page(|points| {
        written += points.len() as u64;
        bar.set("exporting", written as f64 / contents.points.max(1) as f64);
        output.write(points).with_context(name)
    });
    interrupt.or(exporting).await?;
    drop(bar);
    output.finish().with_context(name)?;
    session.close().await;
    say(format_args!("Exported {} to {}.", counted(written, "point"), name()));
    Ok(())
}
