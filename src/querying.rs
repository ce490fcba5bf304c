//! What `search` and `bench` have in common: their flags, and how queries are kept in flight.

use std::num::NonZero;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use dvs_engine::PageCache;
use dvs_files::{Input, Purpose, usual_vector};
use dvs_node::ShardSettings;
use dvs_shared::{
    Client, Datatype, Element, Example, Filter, MAX_BATCH_BYTES, MAX_BATCH_HITS, MAX_BATCH_QUERIES,
    MAX_K, NamedVector, Point, RECALL_RANGE, Rerank, Schema, SearchParams, SearchRequest, Space,
    SparseVector, VectorKind,
};
use futures::{Stream, TryStreamExt, stream};

use crate::budget::parse_size;
use crate::input::{self, ReadFlags, Rows};
use crate::selecting::parse_filter;
use crate::target::{Access, Session, Target};
use crate::terminal::{bytes, notice};

/// Enough that a thread has work left while its finished queries are answered and replaced.
const QUERIES_A_THREAD: usize = 64;
/// The queries in flight travel in this many calls.
const CALLS: usize = 8;

#[derive(Debug, clap::Args)]
pub struct QueryFlags {
    /// The named vector to search [default: the one without a name, else the first dense one]
    #[arg(long, env = "DVS_USING", value_name = "NAME")]
    pub using: Vec<String>,
    #[command(flatten)]
    pub tuning: Tuning,
    #[command(flatten)]
    pub reading: ReadFlags,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Clone, Debug, clap::Args)]
pub struct Tuning {
    /// Neighbours to find for each query
    #[arg(short, env = "DVS_K", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_K)))]
    pub k: u32,
    /// Compare each query with every vector
    #[arg(long, env = "DVS_EXACT", value_parser = clap::builder::BoolishValueParser::new())]
    pub exact: bool,
    /// Find only points that match, as in '{"must":[{"key":"lang","match":{"value":"de"}}]}'
    #[arg(long, env = "DVS_FILTER", value_name = "JSON", value_parser = parse_filter)]
    pub filter: Option<Filter>,
    /// Search threads, for a folder [default: one a core]
    #[arg(long, env = "DVS_THREADS", value_name = "T")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// Queries in flight; 1 is one at a time [default: 64 a thread]
    #[arg(long, env = "DVS_CONCURRENCY", value_name = "C")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub concurrency: Option<u16>,
    /// The cache of pages, such as 64MiB [default: 1% of the uncompressed index]
    #[arg(long, env = "DVS_CACHE", value_name = "SIZE", value_parser = parse_size)]
    pub cache: Option<u64>,
    // The last two are for the table of techniques in docs/benchmarks.md, and are not promised.
    /// Which candidates have their full vectors read
    #[arg(long, hide = true, value_name = "RULE", default_value = "likely")]
    pub rerank: RerankRule,
    /// Walk the graph without first scanning the codes near the query
    #[arg(long, hide = true)]
    pub no_scan: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum RerankRule {
    /// Those on pages that are likely to change the answer
    Likely,
    /// The DecoupleVS rule: batches in list order, until one changes nothing
    Paper,
}

/// How hard a search tries.
#[derive(Clone, Copy, Debug)]
pub enum Effort {
    List(u32),
    Recall(f32),
}

pub fn parse_recall(text: &str) -> Result<f32, String> {
    text.parse().ok().filter(|recall| RECALL_RANGE.contains(recall)).ok_or_else(|| {
        let (least, most) = RECALL_RANGE.into_inner();
        format!("a recall is a number from {least} to {most}, and --exact gives 1")
    })
}

impl QueryFlags {
    pub fn input(&self, queries: &Path) -> Result<Input> {
        self.reading.input(&[queries.into()], Purpose::Queries)
    }

    pub async fn open(&self, target: &Target) -> Result<Session> {
        if self.tuning.threads.is_some() && matches!(target, Target::Remote { .. }) {
            notice("a server keeps the --threads that it was started with");
        }
        let search_threads = self.tuning.threads.map(usize::from);
        let settings = ShardSettings { search_threads, ..ShardSettings::default() };
        Ok(target.open(&self.access, settings).await?)
    }
}

/// The vector that queries are compared with.
pub struct Searched {
    pub vector: NamedVector,
    /// If it is dense: its place among the dense ones, and its dimension.
    pub dense: Option<(u8, usize)>,
}

impl Searched {
    pub fn choose(schema: &Schema, using: &[String]) -> Result<Self> {
        let name = match using {
            [] => &usual_vector(schema).context("the collection has no dense vector; search it with --text, or name another vector with --using")?.name,
            [name] => name,
            _ => bail!("--using names {using:?}, but queries are compared with one vector"),
        };
        let position = schema.position(name)?;
        let dense = (0..).zip(schema.dense()).find(|(_, (at, _))| *at == position);
        let dense = dense.map(|(column, (_, config))| (column, config.dimension));
        Ok(Self { vector: schema.vectors()[usize::from(position)].clone(), dense })
    }
}

/// How the queries in flight are split into calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batching {
    pub calls: usize,
    pub queries_a_call: usize,
}

impl Tuning {
    /// The defaults of the command line.
    pub fn top(k: u32) -> Self {
        let (filter, threads, concurrency, cache) = (None, None, None, None);
        let rerank = RerankRule::Likely;
        Self { k, exact: false, filter, threads, concurrency, cache, rerank, no_scan: false }
    }

    pub fn params(&self, effort: Option<Effort>) -> SearchParams {
        let rerank = match self.rerank {
            RerankRule::Likely => Rerank::Likely,
            RerankRule::Paper => Rerank::Paper,
        };
        let (exact, scan) = (self.exact, !self.no_scan);
        let params = SearchParams::top(self.k).with_exact(exact).with_techniques(rerank, scan);
        match effort {
            Some(Effort::List(list)) => params.with_list(list),
            Some(Effort::Recall(recall)) => params.with_recall(recall),
            None => params,
        }
    }

    /// `column` is the vector's place among the dense ones.
    pub fn request(
        &self,
        queries: Vec<Vec<f32>>,
        effort: Option<Effort>,
        column: u8,
    ) -> SearchRequest {
        let mut request = SearchRequest::new(queries, self.params(effort));
        request.params.column = column;
        request.filter.clone_from(&self.filter);
        request
    }

    /// `--cache`, as far as memory holds it. A server sees to that itself.
    pub fn cache_bytes(&self, session: &Session) -> Option<u64> {
        let asked_bytes = self.cache?;
        if !session.is_in_process() {
            return Some(asked_bytes);
        }
        // The index is open by now, so it does not count as free. Pages that are cached later would
        // not either, so this is found only once.
        static SPARE_BYTES: LazyLock<u64> = LazyLock::new(|| PageCache::new(0).spare_bytes(0));
        let spare_bytes = *SPARE_BYTES;
        if spare_bytes < asked_bytes {
            let spare = bytes(spare_bytes);
            notice(format_args!(
                "--cache is more than the memory that is free; it keeps to {spare}"
            ));
        }
        Some(asked_bytes.min(spare_bytes))
    }

    /// An exact search reads the whole collection, which takes as long as it takes.
    pub fn client(&self, session: &Session) -> Client {
        if self.exact { session.client.with_timeout(Duration::MAX) } else { session.client.clone() }
    }

    pub fn batching(&self, dimension: usize) -> Batching {
        let fitting = (MAX_BATCH_HITS / self.k as usize).min(MAX_BATCH_BYTES / 2 / (4 * dimension));
        self.batching_of_at_most(MAX_BATCH_QUERIES.min(fitting))
    }

    pub fn batching_of_at_most(&self, most_a_call: usize) -> Batching {
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        let threads = self.threads.map_or_else(cores, usize::from);
        let (in_flight, calls) = match (self.concurrency.map(usize::from), self.exact) {
            // All the queries of one call share one pass over the vectors.
            (asked, true) => (asked.unwrap_or(2 * most_a_call), 2),
            (asked, false) => (asked.unwrap_or((QUERIES_A_THREAD * threads).min(1024)), CALLS),
        };
        let largest = (in_flight / calls).clamp(1, most_a_call);
        let queries_a_call = (1..=largest).rfind(|size| in_flight % size == 0).unwrap_or(1);
        Batching { calls: in_flight / queries_a_call, queries_a_call }
    }
}

/// The queries of a file, checked against the collection.
pub fn examples(
    input: Input,
    schema: &Schema,
    searched: &Searched,
) -> impl Stream<Item = Result<Example>> + use<> {
    let mut vector = searched.vector.clone();
    if let VectorKind::Dense(config) | VectorKind::Multi(config) = &mut vector.kind {
        config.datatype = Datatype::F32;
    }
    let own = Schema::new(vec![vector]);
    let mut batches = input::stream(&Rows::new(input.for_collection(schema), own.clone()));
    stream::poll_fn(move |context| batches.poll_recv(context))
        .map_ok(move |batch| {
            let own = own.clone();
            stream::iter(batch.points.into_iter().map(move |point| example(&own, &point)))
        })
        .try_flatten()
}

/// The one vector of a query that was read with `schema`.
fn example(schema: &Schema, point: &Point) -> Result<Example> {
    let bytes = schema.parts(&point.vector).next().context("a query has no vector")?.bytes;
    let floats = |bytes| Space { element: Element::F32, ..Space::PLACEHOLDER }.widen(bytes);
    Ok(match schema.kind(0)? {
        VectorKind::Sparse(_) => Example::Sparse(SparseVector::from_stored(bytes)?),
        VectorKind::Multi(config) => {
            Example::Multi(bytes.chunks(4 * config.dimension).map(floats).collect())
        }
        _ => Example::Dense(floats(bytes)),
    })
}

pub fn dense_values(example: Example) -> Option<Vec<f32>> {
    if let Example::Dense(values) = example { Some(values) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_asked_number_of_queries_is_in_flight() {
        for concurrency in [1, 2, 7, 16, 17, 100, 4096] {
            for (k, exact) in [(10, false), (MAX_K, false), (MAX_K, true)] {
                let tuning = Tuning { concurrency: Some(concurrency), exact, ..Tuning::top(k) };
                let Batching { calls, queries_a_call } = tuning.batching(128);
                assert_eq!(calls * queries_a_call, usize::from(concurrency));
                assert!(queries_a_call * k as usize <= MAX_BATCH_HITS);
            }
        }
    }
}
