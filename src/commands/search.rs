//! `dvs search`

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use dvs_files::{IdStyle, write_payload};
use dvs_shared::{
    Bm25, Distance, Example, MAX_K, MAX_LIST, MAX_QUERY_HITS, NamedVector, PointId, Query,
    QueryRequest, Ranking, Schema, SparseVector, VectorKind,
};
use futures::{StreamExt, TryStreamExt, stream};

use crate::ids;
use crate::querying::{self, Batching, Effort, QueryFlags, Searched, Tuning, parse_recall};
use crate::target::{Session, Target};
use crate::terminal::notice;

/// Each side of a fusion finds this many times `k`, so that a hit of one can rise by the other.
const PREFETCH_FACTOR: u32 = 5;
const LEAST_PREFETCH: u32 = 50;
/// Few enough that the largest multivectors and payloads of usual queries fit a call.
const TREES_A_CALL: usize = 8;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// A file of query vectors, one such as '[0.5, 1]', or `-` for JSON Lines on standard input
    #[arg(required_unless_present = "text")]
    queries: Option<PathBuf>,
    /// Words to find by BM25: alone, or fused with each of the QUERIES
    #[arg(long, value_name = "WORDS")]
    text: Option<String>,
    /// How the hits of a vector and a text become one list
    #[arg(long, env = "DVS_FUSION", value_name = "RULE", default_value = "rrf")]
    fusion: Fusion,
    /// The list size: larger is slower, and finds more of the true neighbours [default: by k]
    #[arg(long, env = "DVS_LIST", value_name = "L")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_LIST)))]
    list: Option<u32>,
    /// The share of the true neighbours to find, from 0.5 to 0.999, in place of a list size
    #[arg(long, env = "DVS_RECALL", value_name = "R", value_parser = parse_recall)]
    #[arg(conflicts_with = "list")]
    recall: Option<f32>,
    /// Also print the payload of each hit
    #[arg(long, env = "DVS_PAYLOADS", value_parser = clap::builder::BoolishValueParser::new())]
    payloads: bool,
    #[command(flatten)]
    querying: QueryFlags,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Fusion {
    /// By their ranks
    Rrf,
    /// By their scores, each list's scaled by its spread; for cosine and dot
    Dbsf,
}

/// The answers to the queries of one call.
struct Found {
    /// What the numbers are: `distances` or `scores`.
    key: &'static str,
    hits: Vec<Vec<(PointId, f32)>>,
    payloads: HashMap<PointId, Option<Vec<u8>>>,
}

struct Searcher<'a> {
    args: &'a Args,
    session: &'a Session,
    vector: Option<Searched>,
    words: Option<Query>,
}

pub async fn run(args: Args) -> Result<()> {
    let input = args.queries.as_deref().map(|path| args.querying.input(path)).transpose()?;
    let session = args.querying.open(&args.target).await?;
    let (tuning, name) = (&args.querying.tuning, &session.name);
    let config = session.client.describe(name).await?.config;
    let (schema, style) = (config.schema(), ids::style_of(&config));
    let searcher = Searcher::new(&args, &session, &schema)?;
    match (&args.target, tuning.cache) {
        (_, None) => {}
        (Target::Folder(_), _) => {
            session.client.reset_cache(name, tuning.cache_bytes(&session)).await?
        }
        (Target::Remote { .. }, _) => notice("a server keeps the --cache that it was started with"),
    }

    let queries = match input.zip(searcher.vector.as_ref()) {
        Some((input, vector)) => {
            querying::examples(input, &schema, vector).map_ok(Some).left_stream()
        }
        None => stream::iter([Ok(None)]).right_stream(),
    };
    let batching = searcher.batching();
    let mut answers = queries
        .chunks(batching.queries_a_call)
        .map(async |queries| searcher.find(queries.into_iter().collect::<Result<_>>()?).await)
        .buffered(batching.calls);
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout());
    while let Some(found) = answers.try_next().await? {
        for hits in &found.hits {
            write_line(&mut out, &found, hits, style, args.payloads)?;
        }
    }
    out.flush()?;
    drop(answers);
    session.close().await;
    Ok(())
}

impl<'a> Searcher<'a> {
    /// With a text, a sparse vector among `--using` is the text's, and any other the queries'.
    fn new(args: &'a Args, session: &'a Session, schema: &Schema) -> Result<Self> {
        let mut using = args.querying.using.clone();
        let mut words = None;
        if let Some(text) = &args.text {
            let is_sparse = |name: &String| {
                let kind = schema.position(name).and_then(|position| schema.kind(position));
                matches!(kind, Ok(VectorKind::Sparse(_)))
            };
            let name = match using.iter().rposition(is_sparse) {
                Some(at) => using.remove(at),
                None => text_vector(schema)?,
            };
            let vector = SparseVector::new(Bm25::default().query(text))?;
            if vector.entries().is_empty() {
                notice("--text has no word but those as common as \"the\", so it finds nothing");
            }
            words = Some(Query::nearest(&name, Example::Sparse(vector), 1));
        }
        if let (None, [name, ..]) = (&args.queries, &using[..]) {
            let kind = schema.kind(schema.position(name)?)?;
            bail!(
                "--text needs one sparse vector, and --using also names {name:?}, which is {kind}"
            );
        }
        let vector = args.queries.as_ref().map(|_| Searched::choose(schema, &using)).transpose()?;
        if let (Fusion::Dbsf, Some(searched), Some(_)) = (args.fusion, &vector, &words)
            && let VectorKind::Dense(config) = &searched.vector.kind
            && matches!(config.distance, Distance::L2 | Distance::Manhattan)
        {
            bail!("--fusion dbsf adds up similarities, and this vector has distances; use rrf");
        }
        Ok(Self { args, session, vector, words })
    }

    fn tuning(&self) -> &Tuning {
        &self.args.querying.tuning
    }

    fn effort(&self) -> Option<Effort> {
        self.args.list.map(Effort::List).or(self.args.recall.map(Effort::Recall))
    }

    /// The column and the dimension, if this is a plain search of a dense vector.
    fn dense(&self) -> Option<(u8, usize)> {
        self.vector.as_ref().filter(|_| self.words.is_none())?.dense
    }

    fn prefetch_depth(&self) -> u32 {
        (PREFETCH_FACTOR * self.tuning().k).clamp(LEAST_PREFETCH, MAX_K)
    }

    fn batching(&self) -> Batching {
        let hits = (self.tuning().k + 2 * self.prefetch_depth()) as usize;
        match self.dense() {
            Some((_, dimension)) => self.tuning().batching(dimension),
            None => self.tuning().batching_of_at_most(TREES_A_CALL.min(MAX_QUERY_HITS / hits)),
        }
    }

    async fn find(&self, queries: Vec<Option<Example>>) -> Result<Found> {
        let mut found = match self.dense() {
            Some((column, _)) => self.search(queries, column).await?,
            None => self.query(queries).await?,
        };
        if !self.args.payloads {
            let hits = found.hits.iter().flatten().map(|(id, _)| *id);
            found.payloads = ids::payloads_with_strings(self.session, hits).await?;
        }
        Ok(found)
    }

    async fn search(&self, queries: Vec<Option<Example>>, column: u8) -> Result<Found> {
        let queries = queries.into_iter().flatten().filter_map(querying::dense_values).collect();
        let mut request = self.tuning().request(queries, self.effort(), column);
        request.fields.payload = self.args.payloads;
        let answer = self.tuning().client(self.session).search(&self.session.name, request).await?;
        let lists = answer.hits.into_iter();
        Ok(Found {
            key: "distances",
            hits: lists
                .map(|hits| hits.iter().map(|hit| (hit.id, hit.distance)).collect())
                .collect(),
            payloads: answer.points.into_iter().map(|point| (point.id, point.payload)).collect(),
        })
    }

    async fn query(&self, queries: Vec<Option<Example>>) -> Result<Found> {
        let requests = queries.into_iter().map(|example| {
            let mut request = QueryRequest::new(self.tree(example));
            request.fields.payload = self.args.payloads;
            request
        });
        let client = self.tuning().client(self.session);
        let lists = client.query(&self.session.name, requests.collect()).await?.hits;
        let records = lists.iter().flatten().map(|hit| &hit.record);
        let payloads = records.map(|it| (it.id(), it.payload().map(Into::into))).collect();
        let hits =
            lists.iter().map(|hits| hits.iter().map(|it| (it.record.id(), it.score)).collect());
        Ok(Found { key: "scores", hits: hits.collect(), payloads })
    }

    fn tree(&self, example: Option<Example>) -> Query {
        let nearest = self.vector.as_ref().zip(example).map(|(searched, example)| {
            let mut query = Query::nearest(&searched.vector.name, example, 1);
            query.params = self.tuning().params(self.effort());
            query
        });
        let mut leaves: Vec<Query> = nearest.into_iter().chain(self.words.clone()).collect();
        let mut root = if leaves.len() == 1 {
            leaves.remove(0)
        } else {
            let ranking = match self.args.fusion {
                Fusion::Rrf => Ranking::Rrf { k: Ranking::RRF_K, weights: Vec::new() },
                Fusion::Dbsf => Ranking::Dbsf,
            };
            leaves.iter_mut().for_each(|leaf| leaf.params.k = self.prefetch_depth());
            let mut fusion = Query::new(ranking, 1);
            fusion.prefetch = leaves;
            fusion
        };
        (root.params.k, root.filter) = (self.tuning().k, self.tuning().filter.clone());
        root
    }
}

/// The sparse vector that is made of a text, or else the one that is set up for BM25.
fn text_vector(schema: &Schema) -> Result<String> {
    let named = |is_made_here: bool| {
        let fits = |vector: &&NamedVector| match &vector.kind {
            VectorKind::Sparse(config) if is_made_here => config.text_field.is_some(),
            VectorKind::Sparse(config) => config.idf,
            _ => false,
        };
        let names: Vec<_> = schema.vectors().iter().filter(fits).map(|it| &it.name).collect();
        Some(names).filter(|names| !names.is_empty())
    };
    let names = named(true).or_else(|| named(false)).context(
        "the collection has no vector of words; build it with --text-column NAME, or name a \
         sparse vector of BM25 with --using",
    )?;
    ensure!(names.len() == 1, "each of {names:?} could hold the words; choose with --using");
    Ok(names[0].clone())
}

fn write_line(
    out: &mut impl Write,
    found: &Found,
    hits: &[(PointId, f32)],
    style: IdStyle,
    with_payloads: bool,
) -> io::Result<()> {
    let mut payloads: Vec<_> =
        hits.iter().map(|(id, _)| found.payloads.get(id).cloned().flatten()).collect();
    let ids: Vec<_> =
        hits.iter().zip(&mut payloads).map(|(hit, payload)| style.show(hit.0, payload)).collect();
    out.write_all(br#"{"ids":"#)?;
    serde_json::to_writer(&mut *out, &ids)?;
    write!(out, r#","{}":"#, found.key)?;
    serde_json::to_writer(&mut *out, &hits.iter().map(|hit| hit.1).collect::<Vec<_>>())?;
    if with_payloads {
        out.write_all(br#","payloads":["#)?;
        for (at, payload) in payloads.iter().enumerate() {
            out.write_all(if at == 0 { b"" } else { b"," })?;
            write_payload(out, payload.as_deref().unwrap_or(b"null"))?;
        }
        out.write_all(b"]")?;
    }
    out.write_all(b"}\n")
}
