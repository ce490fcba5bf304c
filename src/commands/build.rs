//! `dvs build`

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use dvs_files::{Input, Purpose, Shape, Survey};
use dvs_shared::{
    Codecs, CollectionConfig, Element, ErrorKind, IndexOptions, Load, MAX_DEGREE, MAX_REPLICAS,
    MAX_SHARDS, Metric, PayloadIndex, PayloadType, Source, Space,
};

use crate::budget::Budget;
use crate::input::{self, ReadFlags};
use crate::interrupt::Interrupt;
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, bytes, counted, duration, notice, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files of vectors, or folders of them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The new collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(long, short, env = "DVS_OUT", value_name = "TARGET", value_parser = Target::parser())]
    out: Target,
    #[command(flatten)]
    index: IndexFlags,
    /// Parts to split the collection into
    #[arg(long, env = "DVS_SHARDS", value_name = "S", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
    shards: u32,
    /// Copies of each shard, each on another node
    #[arg(long, env = "DVS_REPLICAS", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_REPLICAS)))]
    replicas: u32,
    /// The fewest copies that must hold a write before it is acknowledged
    #[arg(long, env = "DVS_MIN_IN_SYNC", value_name = "N", default_value_t = 1)]
    min_in_sync: u32,
    /// Index a payload field for filters. TYPE is keyword, integer, float or bool. Repeatable
    #[arg(long, env = "DVS_PAYLOAD_INDEX", value_name = "FIELD:TYPE", value_parser = payload_index)]
    payload_index: Vec<PayloadIndex>,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    access: Access,
}

/// The flags that shape an index.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct IndexFlags {
    /// How nearness is measured; also `euclidean` and `ip` [default: what the file says, else l2]
    #[arg(long, env = "DVS_METRIC", value_name = "l2|cosine|dot", value_parser = metric)]
    pub metric: Option<Metric>,
    /// The type in which values are stored [default: the file's; f32 for text]
    #[arg(long, env = "DVS_ELEMENT", value_name = "f32|f16|u8|i8")]
    pub element: Option<Element>,
    /// The most neighbours of a point in the graph [default: by the data]
    #[arg(long, env = "DVS_DEGREE", value_name = "R")]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=i64::from(MAX_DEGREE)))]
    degree: Option<u32>,
    /// The size of each point's code in RAM [default: by the data]
    #[arg(long, env = "DVS_CODE_BYTES", value_name = "M")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=256))]
    code_bytes: Option<u32>,
    /// The lossless codecs: the smallest on a sample, or those of the DecoupleVS paper
    #[arg(long, env = "DVS_CODECS", value_name = "auto|paper", default_value = "auto")]
    #[arg(value_parser = codecs)]
    codecs: Codecs,
}

impl IndexFlags {
    /// The flags first, then what the file says.
    pub fn config(&self, shape: &Shape) -> CollectionConfig {
        let mut config = CollectionConfig::new(Space {
            dimension: shape.dimension,
            element: self.element.unwrap_or(shape.element),
            metric: self.metric.or(shape.metric).unwrap_or(Metric::L2),
        });
        let Self { degree, code_bytes, codecs, .. } = *self;
        config.index = IndexOptions { degree: degree.or(shape.degree), code_bytes, codecs };
        config
    }
}

fn metric(text: &str) -> Result<Metric> {
    match text.to_lowercase().as_str() {
        "euclidean" | "euclid" => Ok(Metric::L2),
        "ip" => Ok(Metric::Dot),
        other => Ok(other.parse()?),
    }
}

fn codecs(text: &str) -> Result<Codecs> {
    match text {
        "auto" => Ok(Codecs::Auto),
        "paper" => Ok(Codecs::Paper),
        _ => bail!("it must be auto or paper"),
    }
}

fn payload_index(text: &str) -> Result<PayloadIndex> {
    let (field, kind) = text.rsplit_once(':').unwrap_or((text, ""));
    let Ok(kind) = serde_json::from_value::<PayloadType>(kind.into()) else {
        bail!("it must end in :keyword, :integer, :float or :bool")
    };
    Ok(PayloadIndex { field: field.parse()?, kind })
}

pub async fn run(args: Args) -> Result<()> {
    let started = Instant::now();
    let input = args.reading.input(&args.files, Purpose::Points)?;
    let input = input.with_element(args.index.element);
    let Survey { shape, payload_bytes } = input.survey()?;
    let mut config = args.index.config(&shape);
    (config.shards, config.replicas) = (args.shards, args.replicas);
    (config.min_in_sync, config.payload_indexes) = (args.min_in_sync, args.payload_index);
    config.check()?;

    let keeps_graph =
        shape.degree.is_some() && config.shards == 1 && config.index.degree >= shape.degree;
    if shape.degree.is_some() && !keeps_graph {
        notice("the file's graph does not fit --shards or --degree, so a new one is built");
    }
    if shape.degree.is_some() && shape.metric.or(args.index.metric).is_none() {
        notice("the file does not say its metric; unless it is l2, build again with --metric");
    }
    let memory_bytes = match &args.out {
        Target::Folder(folder) => {
            ensure!(config.replicas == 1, "a folder holds one copy; --replicas needs a cluster");
            Some(args.budget.check_build(folder, &config, shape.rows, payload_bytes)?)
        }
        Target::Remote { .. } => args.budget.memory,
    };

    let interrupt = Interrupt::watch()?;
    let session = args.out.open_new(&args.access, args.budget.settings()).await?;
    let space = config.space;
    let fill = async |load: &mut Load| push_rows(load, &input, space, keeps_graph).await;
    let rows = make(&session, config, Source::Points { memory_bytes }, &interrupt, fill).await?;

    let info = session.client.info(&session.name).await?;
    session.close().await;
    let (points, size) = (info.points(), info.bytes().total());
    if rows > points {
        notice(format_args!(
            "{} had the id of a later one, which wins",
            counted(rows - points, "row")
        ));
    }
    say(format_args!(
        "Built {}: {} of {} × {}, {}, in {}. It takes {}, {:.1} bytes a point.",
        args.out,
        counted(points, "point"),
        space.dimension,
        space.element,
        space.metric,
        duration(started.elapsed().as_secs_f64()),
        bytes(size),
        size as f64 / points.max(1) as f64
    ));
    Ok(())
}

/// Makes a collection from what `fill` pushes. After a failure or Ctrl-C nothing of it is left,
/// unless it was published already.
pub async fn make<T>(
    session: &Session,
    config: CollectionConfig,
    source: Source,
    interrupt: &Interrupt,
    fill: impl AsyncFnOnce(&mut Load) -> Result<T>,
) -> Result<T> {
    let mut load = session.client.load(&session.name, config, source).await?;
    let work = async {
        let filled = fill(&mut load).await?;
        let mut bar = Bar::new("finishing");
        load.finish(|progress| bar.show(progress)).await?;
        Ok(filled)
    };
    let outcome = interrupt.or(work).await;
    if outcome.is_err()
        && let Err(error) = load.abort().await
    {
        match error.kind() {
            ErrorKind::Conflict => notice(error),
            _ => notice(format_args!(
                "the load could not be called off: {error}. If the collection was complete it \
                 stays, and otherwise the nodes remove it"
            )),
        }
    }
    outcome
}

/// Answers the number of rows.
async fn push_rows(load: &mut Load, input: &Input, space: Space, keeps_graph: bool) -> Result<u64> {
    let (mut batches, mut bar, mut rows) =
        (input::stream(input, space, None), Bar::new("reading"), 0);
    while let Some(batch) = batches.recv().await.transpose()? {
        rows += batch.points.len() as u64;
        if keeps_graph {
            load.push_with_edges(batch.points.into_iter().zip(batch.edges).collect()).await?;
        } else {
            load.push(batch.points).await?;
        }
        bar.set("reading", batch.fraction);
    }
    Ok(rows)
}
