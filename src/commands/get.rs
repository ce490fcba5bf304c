//! `dvs get`

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use dvs_files::PointLines;
use dvs_node::ShardSettings;
use dvs_shared::{MAX_BATCH_BYTES, MAX_PAYLOAD_BYTES, MAX_POINT_VECTOR_BYTES, PointId, Schema};

use crate::selecting::IdFlags;
use crate::target::{Access, Target};
use crate::terminal::{counted, notice};
use crate::{ids, vectors};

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
    let session = target.open(&access, ShardSettings::default()).await?;
    let mut strings = HashMap::new();
    let wanted =
        ids.read(&session, |id, text| drop(strings.insert(id, format!("{text:?}")))).await?;
    let config = session.client.describe(&session.name).await?.config;
    let schema = config.schema();
    let mut lines = PointLines::new(schema.clone(), ids::style_of(&config));
    let (mut out, mut missing) = (BufWriter::new(io::stdout()), Vec::new());
    for batch in wanted.chunks(points_a_call(&schema)) {
        let points = vectors::get(&session.client, &session.name, &schema, batch.to_vec()).await?;
        let found: HashMap<_, _> = points.iter().map(|point| (point.id, point)).collect();
        for id in batch {
            match found.get(id) {
                Some(&point) => lines.write(&mut out, point.clone())?,
                None => missing.push(id),
            }
        }
    }
    out.flush()?;
    session.close().await;
    let shown = |id: &PointId| strings.get(id).cloned().unwrap_or_else(|| id.to_string());
    match missing[..] {
        [] => {}
        [only] => notice(format_args!("no point has the id {}", shown(only))),
        [first, ref rest @ ..] => notice(format_args!(
            "no point has the id {}, or {}",
            shown(first),
            counted(rest.len() as u64, "other id")
        )),
    }
    Ok(())
}

/// They fit one answer even with the largest payloads and vectors.
fn points_a_call(schema: &Schema) -> usize {
    let vector_bytes =
        if schema.plain().is_some() { MAX_PAYLOAD_BYTES } else { MAX_POINT_VECTOR_BYTES };
    MAX_BATCH_BYTES / (MAX_PAYLOAD_BYTES + vector_bytes)
}
