//! `dvs build`

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use dvs_files::{IdStyle, Input, Purpose, Survey, VectorNeed};
use dvs_shared::{
    Codecs, CollectionConfig, Distance, Element, ErrorKind, Load, MAX_DEGREE, MAX_REPLICAS,
    MAX_SHARDS, Metric, NamedVector, PayloadIndex, PayloadPath, PayloadType, Point, STRING_ID_KEY,
    Source, SparseConfig, VectorKind,
};

use crate::budget::Budget;
use crate::input::{self, ReadFlags, Rows};
use crate::interrupt::Interrupt;
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, bytes, counted, duration, notice, say};
use crate::{ids, vectors};

const MAX_KEYS_SHOWN: usize = 20;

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
    /// Index a payload field for filters. TYPE is keyword, integer, float, bool, text, uuid, datetime or geo. Repeatable
    #[arg(long, env = "DVS_PAYLOAD_INDEX", value_name = "FIELD:TYPE", value_parser = payload_index)]
    payload_index: Vec<PayloadIndex>,
    /// Take each id as the text that it is, so that 007 is not 7 [default: if the first ids are words]
    #[arg(long, env = "DVS_STRING_IDS", value_parser = clap::builder::BoolishValueParser::new())]
    string_ids: bool,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    access: Access,
}

/// The flags that shape an index.
#[derive(Clone, Debug, clap::Args)]
pub struct IndexFlags {
    /// How nearness is measured; also `euclidean` and `ip` [default: what the file says, else l2]
    #[arg(long, env = "DVS_METRIC", value_name = "l2|cosine|dot|manhattan", value_parser = metric)]
    pub metric: Option<Distance>,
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
    /// The lossless codecs: the smallest on a sample, or those of the DecoupleVS paper [default: auto]
    #[arg(long, env = "DVS_CODECS", value_name = "auto|paper")]
    #[arg(value_parser = codecs)]
    codecs: Option<Codecs>,
    /// A payload field whose words `search --text` finds, by BM25. Repeatable
    #[arg(long, env = "DVS_TEXT_COLUMN", value_name = "NAME")]
    pub text_column: Vec<PayloadPath>,
}

impl IndexFlags {
    /// Rows that have text need no vector.
    pub fn input(&self, reading: &ReadFlags, paths: &[PathBuf]) -> Result<Input> {
        let need =
            if self.text_column.is_empty() { VectorNeed::Required } else { VectorNeed::Optional };
        Ok(reading.input_with(paths, Purpose::Points, need)?.with_element(self.element))
    }

    /// The flags first, then what the file says.
    pub fn config(&self, survey: &Survey) -> Result<CollectionConfig> {
        let mut vectors = survey.vectors.clone();
        for vector in &mut vectors {
            if let VectorKind::Dense(config) | VectorKind::Multi(config) = &mut vector.kind {
                config.datatype = self.element.map_or(config.datatype, Into::into);
                config.distance = self.metric.unwrap_or(config.distance);
                config.degree = self.degree.or(survey.degree).or(config.degree);
                config.code_bytes = self.code_bytes.or(config.code_bytes);
                config.codecs = self.codecs.unwrap_or(config.codecs);
            }
        }
        for field in &self.text_column {
            let (name, mut config) = (field.to_string(), SparseConfig::default());
            (config.idf, config.text_field) = (true, Some(field.clone()));
            match vectors.iter_mut().find(|vector| vector.name == name).map(|it| &mut it.kind) {
                None => vectors.push(NamedVector::new(name, VectorKind::Sparse(config))),
                Some(VectorKind::Sparse(known)) => *known = config,
                Some(kind) => bail!(
                    "--text-column makes a vector named {name:?}, and the rows have one that is {kind}"
                ),
            }
        }
        Ok(CollectionConfig::of_vectors(vectors))
    }
}

fn metric(text: &str) -> Result<Distance> {
    match text.to_lowercase().as_str() {
        "euclidean" | "euclid" => Ok(Distance::L2),
        "ip" => Ok(Distance::Dot),
        "manhattan" | "l1" => Ok(Distance::Manhattan),
        other => match other.parse::<Metric>() {
            Ok(metric) => Ok(metric.into()),
            Err(_) => bail!("it must be l2, cosine, dot or manhattan"),
        },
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
        bail!("it must end in :keyword, :integer, :float, :bool, :text, :uuid, :datetime or :geo")
    };
    Ok(PayloadIndex { field: field.parse()?, kind })
}

pub async fn run(args: Args) -> Result<()> {
    let started = Instant::now();
    let mut input = args.index.input(&args.reading, &args.files)?;
    let survey = input.survey_and_adapt()?;
    let mut config = args.index.config(&survey)?;
    if args.string_ids || survey.has_string_ids {
        ids::set_strings(&mut config);
    }
    (config.shards, config.replicas) = (args.shards, args.replicas);
    (config.min_in_sync, config.payload_indexes) = (args.min_in_sync, args.payload_index);
    config.check()?;

    let keeps_graph =
        survey.degree.is_some() && config.shards == 1 && config.index.degree >= survey.degree;
    if survey.degree.is_some() && !keeps_graph {
        notice("the file's graph does not fit --shards or --degree, so a new one is built");
    }
    if survey.degree.is_some() && !survey.has_metric && args.index.metric.is_none() {
        notice("the file does not say its metric; unless it is l2, build again with --metric");
    }
    let memory_bytes = match &args.out {
        Target::Folder(folder) => {
            ensure!(config.replicas == 1, "a folder holds one copy; --replicas needs a cluster");
            Some(args.budget.check_build(folder, &config, &survey)?)
        }
        Target::Remote { .. } => args.budget.memory,
    };

    let interrupt = Interrupt::watch()?;
    let session = args.out.open_new(&args.access, args.budget.settings()).await?;
    let (schema, style) = (config.schema(), ids::style_of(&config));
    let source = Rows::new(input.with_ids(style), schema.clone());
    let fill =
        async |load: &mut Load| push_rows(load, &source, &args.index, keeps_graph, u64::MAX).await;
    let rows = make(&session, config, Source::Points { memory_bytes }, &interrupt, fill).await?;

    let info = session.client.info(&session.name).await?;
    session.close().await;
    if style == IdStyle::Strings && ids::style_of(&info.config) != style {
        notice("this server is too old to remember --string-ids, so later commands read 007 as 7");
    }
    let (points, size) = (info.points(), info.bytes().total());
    if rows > points {
        notice(format_args!(
            "{} had the id of a later one, which wins",
            counted(rows - points, "row")
        ));
    }
    say(format_args!(
        "Built {}: {} of {}, in {}. It takes {}, {:.1} bytes a point.",
        args.out,
        counted(points, "point"),
        vectors::describe_all(&schema),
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

/// Pushes the first `most` rows, and answers their number.
pub async fn push_rows(
    load: &mut Load,
    source: &Rows,
    flags: &IndexFlags,
    keeps_graph: bool,
    most: u64,
) -> Result<u64> {
    let (mut batches, mut bar, mut rows) = (input::stream(source), Bar::new("reading"), 0);
    let mut check = TextCheck { unseen: flags.text_column.clone(), first_keys: None };
    while rows < most
        && let Some(mut batch) = batches.recv().await.transpose()?
    {
        batch.points.truncate(usize::try_from(most - rows).unwrap_or(usize::MAX));
        rows += batch.points.len() as u64;
        check.look_at(source, &batch.points);
        if keeps_graph {
            // A graph's points travel with their one vector bare, whatever the collection's others.
            let bare = batch.points.into_iter().map(|it| source.schema.unpack(it)?.try_into());
            let points = bare.collect::<dvs_shared::Result<Vec<Point>>>()?;
            load.push_with_edges(points.into_iter().zip(batch.edges).collect()).await?;
        } else {
            vectors::push(load, &source.schema, batch.points).await?;
        }
        bar.set("reading", batch.fraction);
    }
    check.finish(source)?;
    Ok(rows)
}

/// Finds a `--text-column` in which no row has text, which is most likely misspelt.
struct TextCheck {
    unseen: Vec<PayloadPath>,
    /// Those of the first payload.
    first_keys: Option<Vec<String>>,
}

impl TextCheck {
    fn look_at(&mut self, Rows { schema, .. }: &Rows, points: &[Point]) {
        for payload in points.iter().filter_map(|point| point.payload.as_deref()) {
            if self.unseen.is_empty() {
                return;
            }
            self.first_keys.get_or_insert_with(|| {
                let object: serde_json::Map<_, _> =
                    serde_json::from_slice(payload).unwrap_or_default();
                object
                    .into_iter()
                    .map(|(key, _)| key)
                    .filter(|key| key != STRING_ID_KEY)
                    .take(MAX_KEYS_SHOWN)
                    .collect()
            });
            for (position, _) in schema.texts(Some(payload)).iter().filter(|it| it.1.is_some()) {
                let name = &schema.vectors()[usize::from(*position)].name;
                self.unseen.retain(|field| field.to_string() != *name);
            }
        }
    }

    fn finish(self, source: &Rows) -> Result<()> {
        let Some(field) = self.unseen.first() else { return Ok(()) };
        let hint = match self.first_keys {
            Some(keys) => format!("the first payload has the keys {keys:?}"),
            None => "the rows have no payloads".into(),
        };
        bail!(
            "{}: no row has text in the --text-column {:?}; {hint}",
            source.input.name(),
            field.to_string()
        )
    }
}
