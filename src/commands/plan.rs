//! `dvs plan`

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dvs_engine::estimate;
use dvs_files::Survey;
use dvs_node::ShardSettings;
use dvs_shared::{
    CollectionConfig, Datatype, Distance, Load, MAX_DIMENSION, MAX_REPLICAS, MAX_SHARDS, Source,
    VectorConfig, VectorKind,
};

use super::build::{IndexFlags, make, push_rows};
use crate::budget::parse_size;
use crate::input::{ReadFlags, Rows};
use crate::interrupt::Interrupt;
use crate::sizing::{Costs, Node, Plan, SampleBuild};
use crate::target::{Access, Target};
use crate::terminal::{bytes, counted, duration};
use crate::{ids, vectors};

/// The most of a sample that is built: enough to measure, in seconds.
const SAMPLE_POINTS: u64 = 100_000;
const SAMPLE_BYTES: u64 = 64 << 20;
const LEAST_SAMPLE_POINTS: u64 = 4000;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Points in the collection, such as 1000000, 1e9, 250M or 2B
    #[arg(long, env = "DVS_POINTS", value_name = "N", value_parser = parse_count)]
    points: u64,
    /// Values in each vector [default: the sample's]
    #[arg(long, env = "DVS_DIMENSION", value_name = "D", required_unless_present = "sample")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_DIMENSION as i64))]
    dimension: Option<u32>,
    /// Some of the real data. Its first rows are built, to measure compression and speed here
    #[arg(long, env = "DVS_SAMPLE", value_name = "FILE")]
    sample: Option<PathBuf>,
    #[command(flatten)]
    index: IndexFlags,
    /// Parts to split the collection into [default: the fewest that suit the nodes]
    #[arg(long, env = "DVS_SHARDS", value_name = "S")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
    shards: Option<u32>,
    /// Copies of each shard
    #[arg(long, env = "DVS_REPLICAS", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_REPLICAS)))]
    replicas: u32,
    /// The RAM of one node
    #[arg(long, env = "DVS_NODE_MEMORY", value_name = "SIZE", default_value = "64GiB")]
    #[arg(value_parser = parse_size)]
    node_memory: u64,
    /// The disk of one node
    #[arg(long, env = "DVS_NODE_DISK", value_name = "SIZE", default_value = "2TiB")]
    #[arg(value_parser = parse_size)]
    node_disk: u64,
    /// The cores of one node
    #[arg(long, env = "DVS_NODE_CORES", value_name = "N", default_value_t = 16)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    node_cores: u32,
    /// Print one JSON object
    #[arg(long, env = "DVS_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    json: bool,
    #[command(flatten)]
    reading: ReadFlags,
}

fn parse_count(text: &str) -> Result<u64> {
    let digits = text.replace([',', '_'], "").to_lowercase();
    let powers = [('k', "e3"), ('m', "e6"), ('b', "e9"), ('g', "e9"), ('t', "e12")];
    let spelled = powers
        .iter()
        .find_map(|(unit, power)| Some(digits.strip_suffix(*unit)?.to_owned() + power));
    let count = spelled.unwrap_or(digits).parse::<f64>().ok();
    let count = count.filter(|count| (1.0..=1e15).contains(count) && count.fract() == 0.0);
    Ok(count.context("it must be a whole number from 1 to 1e15")? as u64)
}

pub async fn run(args: Args) -> Result<()> {
    let (config, costs) = match &args.sample {
        Some(sample) => measure(sample, &args).await?,
        None => {
            let dimension = args.dimension.unwrap_or_default() as usize;
            ensure!(
                args.index.text_column.is_empty(),
                "--text-column needs a --sample, to measure its words"
            );
            let vector = VectorConfig::new(dimension, Datatype::F32, Distance::L2);
            let shape =
                Survey { vectors: CollectionConfig::of(vector).vectors(), ..Survey::default() };
            let config = config_for(&shape, &args)?;
            (config.clone(), Costs::assumed(&config))
        }
    };
    let node =
        Node { memory_bytes: args.node_memory, disk_bytes: args.node_disk, cores: args.node_cores };
    let plan = Plan::new(&config, &costs, args.points, args.shards, args.replicas, node)?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&plan)?)?);
    }
    Ok(write_plan(&mut out, &plan, &config, node)?)
}

/// The default degree depends on a shard's size, so it is fixed at that of the planned ones.
fn config_for(survey: &Survey, args: &Args) -> Result<CollectionConfig> {
    let config = args.index.config(survey)?;
    config.check()?;
    let (mut vectors, shard_points) =
        (config.vectors(), args.points / u64::from(args.shards.unwrap_or(1)));
    for vector in &mut vectors {
        if let VectorKind::Dense(it) = &mut vector.kind {
            it.degree = Some(estimate(it.space(), it.options(), shard_points).degree);
        }
    }
    Ok(CollectionConfig::of_vectors(vectors))
}

/// Builds a quarter of the sample and then all of it: the difference is what further points cost.
async fn measure(sample: &PathBuf, args: &Args) -> Result<(CollectionConfig, Costs)> {
    let mut input = args.index.input(&args.reading, std::slice::from_ref(sample))?;
    let (shape, name) = (input.survey_and_adapt()?, input.name());
    let mut config = config_for(&shape, args)?;
    let own = config.vector().map_or(0, |vector| vector.dimension);
    if let Some(dimension) = args.dimension.filter(|it| *it as usize != own) {
        anyhow::bail!("{name} has dimension {own}, but --dimension is {dimension}");
    }
    ensure!(
        shape.rows >= LEAST_SAMPLE_POINTS,
        "{name} has {}; it takes {LEAST_SAMPLE_POINTS} to measure anything, so leave out --sample",
        counted(shape.rows, "row")
    );
    if shape.has_string_ids {
        ids::set_strings(&mut config);
    }
    let source = Rows::new(input.with_ids(ids::style_of(&config)), config.schema());
    let point_bytes = vectors::dense_bytes(&source.schema) + shape.extra_bytes / shape.rows;
    let fitting = (SAMPLE_BYTES / point_bytes.max(1)).max(LEAST_SAMPLE_POINTS);
    let rows = shape.rows.min(fitting).min(SAMPLE_POINTS);
    let interrupt = Interrupt::watch()?;
    let small = build_sample(&source, &config, &args.index, rows / 4, &interrupt).await?;
    let large = build_sample(&source, &config, &args.index, rows, &interrupt).await?;
    ensure!(large.points > small.points, "{name} repeats its ids; add --no-ids");
    Ok((config, Costs::measured(&small, &large)))
}

async fn build_sample(
    input: &Rows,
    config: &CollectionConfig,
    flags: &IndexFlags,
    rows: u64,
    interrupt: &Interrupt,
) -> Result<SampleBuild> {
    let folder = tempfile::tempdir().context("the temporary folder")?;
    let target = Target::Folder(folder.path().join("sample"));
    let session = target.open_new(&Access::default(), ShardSettings::default()).await?;
    let fill = async |load: &mut Load| {
        push_rows(load, input, flags, false, rows).await?;
        Ok(Instant::now())
    };
    let source = Source::Points { memory_bytes: None };
    let started = make(&session, config.clone(), source, interrupt, fill).await?;
    let cores = std::thread::available_parallelism()?.get();
    let core_seconds = started.elapsed().as_secs_f64() * cores as f64;
    let info = session.client.info(&session.name).await?;
    session.close().await;

    Ok(SampleBuild { points: info.points(), bytes: info.bytes(), core_seconds })
}

fn write_plan(
    out: &mut impl Write,
    plan: &Plan,
    config: &CollectionConfig,
    node: Node,
) -> io::Result<()> {
    let Plan { degree, code_bytes, bytes_per_point, .. } = *plan;
    let (points, copies) =
        (counted(plan.points, "point"), counted(plan.replicas.into(), "replica"));
    match config.schema().plain() {
        Some(space) => write!(out, "{points} of {} × {}", space.dimension, space.element)?,
        None => write!(out, "{points} of {}", vectors::describe_all(&config.schema()))?,
    }
    if plan.dimension.is_some() {
        writeln!(out, "; degree {degree}, codes of {code_bytes} bytes\n")?;
        writeln!(out, "raw vectors   {}", bytes(plan.raw_bytes))?;
    } else {
        writeln!(out, "\n")?;
    }
    writeln!(
        out,
        "disk          {} a copy, {bytes_per_point:.0} bytes a point",
        bytes(plan.disk_bytes)
    )?;
    let (ram, cache) = (bytes(plan.ram_bytes), bytes(plan.cache_bytes));
    writeln!(out, "RAM           {ram} a copy, and at least {cache} for the cache")?;
    let a_shard = counted(plan.points.div_ceil(plan.shards.into()), "point");
    writeln!(out, "shards        {} of {a_shard}, each with {copies}", plan.shards)?;
    let (memory, disk) = (bytes(node.memory_bytes), bytes(node.disk_bytes));
    writeln!(
        out,
        "nodes         {} with {memory} of RAM, {disk} of disk and {} cores",
        plan.nodes, node.cores
    )?;
    let (memory, disk) = (bytes(plan.node_ram_bytes), bytes(plan.node_disk_bytes));
    writeln!(out, "fullest node  {memory} of RAM and {disk} of disk, while it rebuilds a shard")?;
    let (shard, all) = (duration(plan.shard_rebuild_seconds), duration(plan.rebuild_seconds));
    writeln!(out, "rebuild       {shard} a shard, {all} for one after another\n")?;
    match plan.sample_points {
        Some(points) => {
            writeln!(out, "Extrapolated from a build of {}.", counted(points, "sample point"))
        }
        None => writeln!(
            out,
            "Vectors are assumed not to compress, and to have no payloads. --sample FILE measures both."
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_read_as_people_write_them() {
        for text in ["2500000000", "2,500,000,000", "2_500_000_000", "2.5e9", "2.5B", "2500M"] {
            assert_eq!(parse_count(text).unwrap(), 2_500_000_000, "{text}");
        }
        for text in ["0", "-5", "1.5", "nan", "1e30", "many"] {
            assert!(parse_count(text).is_err(), "{text}");
        }
    }
}
