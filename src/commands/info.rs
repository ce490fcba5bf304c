//! `dvs info`

use std::collections::BTreeSet;
use std::io::{self, Write};

use anyhow::Result;
use dvs_files::IdStyle;
use dvs_node::ShardSettings;
use dvs_shared::{CollectionInfo, LOW_RECALL, NamedVector, PartitionInfo, Upkeep, VectorKind};
use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::ids;
use crate::target::{Access, Target};
use crate::terminal::bytes;
use crate::vectors::{self, FirstDense};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// Print one JSON object
    #[arg(long, env = "DVS_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    json: bool,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, json, access }: Args) -> Result<()> {
    let session = target.open(&access, ShardSettings::default()).await?;
    let info = session.client.info(&session.name).await?;
    session.close().await;
    let mut out = io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", as_json(&info))?);
    }
    write_summary(&mut out, &info)?;
    writeln!(out)?;
    write_sizes(&mut out, &info)?;
    Ok(write_advice(&mut out, &info)?)
}

fn sum(info: &CollectionInfo, figure: impl Fn(&PartitionInfo) -> u64) -> u64 {
    info.shards.iter().map(figure).sum()
}

/// Of several vectors, or sparse ones, it is not known how many the points have.
fn raw_bytes(info: &CollectionInfo) -> Option<u64> {
    let schema = info.config.schema();
    let is_one = schema.vectors().len() == 1 && schema.dense().count() == 1;
    is_one.then(|| info.points() * vectors::dense_bytes(&schema))
}

fn as_json(info: &CollectionInfo) -> Value {
    let mut upkeep = Upkeep::default();
    info.shards.iter().for_each(|shard| upkeep += shard.upkeep);
    let config = &info.config;
    let FirstDense { dimension, element, metric } = FirstDense::of(&config.schema());
    json!({
        "points": info.points(),
        "dimension": dimension,
        "element": element,
        "metric": metric,
        "vectors": vectors::as_json(&config.schema()),
        "string_ids": ids::style_of(config) == IdStyle::Strings,
        "shards": config.shards,
        "replicas": config.replicas,
        "payload_indexes": config.payload_indexes,
        "recall": info.recall.map(|recall| (f64::from(recall) * 1e4).round() / 1e4),
        "disk_bytes": info.bytes().total(),
        "raw_bytes": raw_bytes(info),
        "components": info.bytes(),
        "ram_bytes": sum(info, |shard| shard.ram_bytes),
        "buffered_points": sum(info, |shard| shard.buffered_points),
        "garbage_points": sum(info, |shard| shard.garbage_points),
        "rebuild_would_pay": info.shards.iter().any(|shard| shard.rebuild_would_pay),
        "busy": info.shards.iter().any(|shard| shard.busy),
        "errors": info.shards.iter().filter_map(|shard| shard.error.as_ref()).collect::<Vec<_>>(),
        "upkeep": upkeep,
    })
}

fn write_summary(out: &mut impl Write, info: &CollectionInfo) -> io::Result<()> {
    let config = &info.config;
    let buffered = HumanCount(sum(info, |shard| shard.buffered_points));
    let garbage = HumanCount(sum(info, |shard| shard.garbage_points));
    writeln!(out, "points     {}", HumanCount(info.points()))?;
    for vector in config.vectors() {
        writeln!(out, "vectors    {}", vectors::describe(&vector))?;
    }
    if ids::style_of(config) == IdStyle::Strings {
        writeln!(out, "ids        strings")?;
    }
    writeln!(out, "shards     {}", config.shards)?;
    writeln!(out, "replicas   {}", config.replicas)?;
    for layout in info.shards.iter().map(|shard| &shard.layout).collect::<BTreeSet<_>>() {
        writeln!(out, "index      {layout}")?;
    }
    match info.recall {
        Some(recall) => writeln!(out, "recall@10  {recall:.3} with default settings")?,
        None => writeln!(out, "recall@10  not measured")?,
    }
    for index in &config.payload_indexes {
        writeln!(out, "filter on  {} ({})", index.field, index.kind)?;
    }
    writeln!(out, "updates    {buffered} not merged yet, {garbage} deleted but still on disk")?;
    writeln!(out, "RAM        {}", bytes(sum(info, |shard| shard.ram_bytes)))
}

/// One copy's bytes by component, beside the size of the raw vectors.
pub fn write_sizes(out: &mut impl Write, info: &CollectionInfo) -> io::Result<()> {
    let (parts, raw_bytes) = (info.bytes(), raw_bytes(info));
    let is_sparse = |vector: &NamedVector| matches!(vector.kind, VectorKind::Sparse(_));
    let other = if info.config.vectors().iter().any(is_sparse) { "postings etc" } else { "other" };
    let lines = [
        ("vectors", parts.vectors),
        ("graph", parts.graph),
        ("codes", parts.codes),
        ("ids", parts.ids),
        ("payloads", parts.payloads),
        ("log", parts.log),
        (other, parts.other),
        ("total", parts.total()),
        ("raw vectors", raw_bytes.unwrap_or(0)),
    ];
    let ratio = if raw_bytes.is_some() { "   of raw" } else { "" };
    writeln!(out, "{:<12} {:>11} {:>14}{ratio}", "on disk", "size", "bytes a point")?;
    for (name, size) in lines.into_iter().filter(|(_, size)| *size > 0) {
        write!(out, "{name:<12} {:>11}", bytes(size))?;
        if info.points() > 0 {
            write!(out, " {:>14.1}", size as f64 / info.points() as f64)?;
        }
        if let Some(raw_bytes) = raw_bytes.filter(|raw_bytes| *raw_bytes > 0) {
            write!(out, " {:>7.0}%", 100.0 * size as f64 / raw_bytes as f64)?;
        }
        writeln!(out)?;
    }
    Ok(())
}

fn write_advice(out: &mut impl Write, info: &CollectionInfo) -> io::Result<()> {
    for (number, shard) in info.shards.iter().enumerate() {
        if let Some(progress) = &shard.progress {
            writeln!(
                out,
                "\nShard {number}: {}, {:.0}%",
                progress.phase,
                100.0 * progress.fraction
            )?;
        }
        if let Some(error) = &shard.error {
            writeln!(out, "\nShard {number}: its last background work failed: {error}")?;
        }
    }
    if info.recall.is_some_and(|recall| recall < LOW_RECALL) {
        writeln!(
            out,
            "\nThe recall is below {LOW_RECALL}. A larger --list or --exact finds more."
        )?;
    }
    if info.shards.iter().any(|shard| shard.rebuild_would_pay) {
        writeln!(out, "\nSo much has changed since the last build that `dvs rebuild` would pay.")?;
    }
    Ok(())
}
