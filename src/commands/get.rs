//! `dvs get`

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use dvs_files::PointLines;
use dvs_node::ShardSettings;
use dvs_shared::{Fields, MAX_BATCH_BYTES, MAX_PAYLOAD_BYTES};

use crate::selecting::IdFlags;
use crate::target::{Access, Target};
use crate::terminal::{counted, notice};

/// They fit one answer even with the largest payloads and vectors.
const POINTS_A_CALL: usize = MAX_BATCH_BYTES / MAX_PAYLOAD_BYTES / 2;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
#[command(override_usage = "dvs get [OPTIONS] <TARGET> <ID...|--ids <FILE>>")]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    #[command(flatten)]
    ids: IdFlags,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, ids, access }: Args) -> Result<()> {
    let ids = ids.read()?;
    let session = target.open(&access, ShardSettings::default()).await?;
    let mut lines = PointLines::new(session.client.describe(&session.name).await?.config.space);
    let (mut out, mut missing) = (BufWriter::new(io::stdout()), Vec::new());
    for batch in ids.chunks(POINTS_A_CALL) {
        let points = session.client.get(&session.name, batch.to_vec(), Fields::ALL).await?;
        let found: HashMap<_, _> = points.iter().map(|point| (point.id, point)).collect();
        for id in batch {
            match found.get(id) {
                Some(point) => lines.write(&mut out, point)?,
                None => missing.push(id),
            }
        }
    }
    out.flush()?;
    session.close().await;
    match missing[..] {
        [] => {}
        [only] => notice(format_args!("no point has the id {only}")),
        [first, ref rest @ ..] => notice(format_args!(
            "no point has the id {first}, or {}",
            counted(rest.len() as u64, "other id")
        )),
    }
    Ok(())
}
