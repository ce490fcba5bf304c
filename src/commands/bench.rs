//! `dvs bench`

use std::collections::HashSet;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use dvs_files::{Input, read_truth};
use dvs_shared::{Hit, MAX_LIST, PointId, SearchCost};
use futures::{StreamExt, TryStreamExt, stream};
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use crate::ids;
use crate::interrupt::Interrupt;
use crate::querying::{self, Effort, QueryFlags, Searched, Tuning, parse_recall};
use crate::target::{Session, Target};
use crate::terminal::notice;

/// The list sizes for ten neighbours. They grow in step with `k`.
const LISTS: [u32; 7] = [10, 20, 30, 40, 60, 100, 200];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// A file of query vectors, one such as '[0.5, 1]', or `-` for JSON Lines on standard input
    queries: PathBuf,
    /// The true neighbours: .ibin, .ivecs, .npy, HDF5, or what `dvs search --exact` printed
    #[arg(long, env = "DVS_TRUTH", value_name = "FILE")]
    truth: PathBuf,
    /// The list sizes to try [default: 10 to 200, in proportion for -k above 10]
    #[arg(long, alias = "list", env = "DVS_LISTS", value_name = "L", num_args = 1..)]
    #[arg(value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_LIST)))]
    lists: Vec<u32>,
    /// The recalls to ask for, from 0.5 to 0.999, in place of list sizes
    #[arg(long, env = "DVS_RECALL", value_name = "R", num_args = 1.., value_delimiter = ',')]
    #[arg(value_parser = parse_recall, conflicts_with = "lists")]
    recall: Vec<f32>,
    /// Other queries, which fill the cache before each run and are not timed
    #[arg(long, env = "DVS_WARM", value_name = "FILE")]
    warm: Option<PathBuf>,
    /// Print one JSON line a list size or recall
    #[arg(long, env = "DVS_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    json: bool,
    #[command(flatten)]
    querying: QueryFlags,
}

pub async fn run(args: Args) -> Result<()> {
    let Args { target, queries, truth: truth_file, mut lists, recall, warm, json, querying } = args;
    let tuning = &querying.tuning;
    let input = querying.input(&queries)?;
    let session = querying.open(&target).await?;
    let config = session.client.describe(&session.name).await?.config;
    let truth = read_truth(&truth_file, tuning.k as usize, ids::style_of(&config))?;
    let schema = config.schema();
    let searched = Searched::choose(&schema, &querying.using)?;
    let Some((column, _)) = searched.dense else {
        bail!("a benchmark needs a dense vector, and this one is {}", searched.vector.kind)
    };
    let read = async |input: &Input| {
        let examples = querying::examples(input.clone(), &schema, &searched);
        let values = examples.try_filter_map(async |it| Ok(querying::dense_values(it)));
        let queries: Vec<_> = values.try_collect().await?;
        ensure!(!queries.is_empty(), "{}: there are no rows", input.name());
        Ok(queries)
    };
    let queries = read(&input).await?;
    ensure!(
        truth.len() == queries.len(),
        "{} has the neighbours of {} queries, but {} has {} queries",
        truth_file.display(),
        truth.len(),
        input.name(),
        queries.len()
    );
    let warm = match warm {
        Some(file) => {
            let input = querying.input(&file)?;
            let warm = read(&input).await?;
            note_repeats(&input, &warm, &queries);
            warm
        }
        None => Vec::new(),
    };
    if lists.is_empty() && recall.is_empty() {
        lists = LISTS.map(|list| (list * tuning.k.max(10) / 10).min(MAX_LIST)).into();
        lists.truncate(if tuning.exact { 1 } else { LISTS.len() });
        lists.dedup();
    }
    let recalls = recall.into_iter().map(Effort::Recall);
    let efforts: Vec<_> = lists.into_iter().map(Effort::List).chain(recalls).collect();
    let benchmark = Benchmark {
        session: &session,
        tuning,
        column,
        queries: &queries,
        truth: &truth,
        warm: &warm,
    };
    let sweep = benchmark.sweep(&efforts, json);
    let outcome = if tuning.cache.is_some() && !session.is_in_process() {
        // A server goes on after the benchmark, and its other collections need their cache back.
        let outcome = Interrupt::watch()?.or(sweep).await;
        session.client.reset_cache(&session.name, None).await?;
        outcome
    } else {
        sweep.await
    };
    session.close().await;
    outcome
}

/// A cache that has seen the timed queries measures nothing, so a note tells of any that repeat.
fn note_repeats(input: &Input, warm: &[Vec<f32>], timed: &[Vec<f32>]) {
    let bits = |query: &Vec<f32>| query.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
    let timed: HashSet<_> = timed.iter().map(bits).collect();
    let repeated = warm.iter().filter(|query| timed.contains(&bits(query))).count();
    if repeated > 0 {
        notice(format_args!(
            "{} has {repeated} of the timed queries, so the cache will do better than on new ones",
            input.name()
        ));
    }
}

/// The user and system time of all threads of this process.
fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Queries with known answers, and how to run them.
pub struct Benchmark<'a> {
    pub session: &'a Session,
    pub tuning: &'a Tuning,
    /// The vector's place among the dense ones.
    pub column: u8,
    pub queries: &'a [Vec<f32>],
    pub truth: &'a [Vec<PointId>],
    /// Run before each measurement.
    pub warm: &'a [Vec<f32>],
}

#[derive(Debug, Serialize)]
struct Measured {
    list: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    wanted_recall: Option<f32>,
    recall: f64,
    qps: f64,
    pages_per_query: f64,
    mean_ms: f64,
    p50_ms: f64,
    p99_ms: f64,
    graph_pages_per_query: f64,
    vector_pages_per_query: f64,
    cache_hits_per_query: f64,
    codes_per_query: f64,
    concurrency: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    cpu_ms_per_query: Option<f64>,
}

impl Benchmark<'_> {
    /// Prints a line for each list size or wanted recall.
    pub async fn sweep(&self, efforts: &[Effort], json: bool) -> Result<()> {
        let mut out = io::stdout();
        if !json {
            let recall = format!("recall@{}", self.tuning.k);
            let effort = if matches!(efforts, [Effort::Recall(_), ..]) { "wanted" } else { "list" };
            writeln!(
                out,
                "{effort:>6} {recall:>12}       QPS  pages/query   mean ms    p50 ms    p99 ms"
            )?;
        }
        for &effort in efforts {
            let measured = self.measure(effort).await?;
            let Measured { recall, qps, pages_per_query: pages, mean_ms, p50_ms, p99_ms, .. } =
                measured;
            if json {
                writeln!(out, "{}", serde_json::to_string(&measured)?)?;
            } else {
                match effort {
                    Effort::List(list) => write!(out, "{list:>6}")?,
                    Effort::Recall(wanted) => write!(out, "{wanted:>6}")?,
                }
                write!(out, " {recall:>12.4} {qps:>9.0} {pages:>12.1}")?;
                writeln!(out, " {mean_ms:>9.3} {p50_ms:>9.3} {p99_ms:>9.3}")?;
            }
        }
        Ok(())
    }

    /// Runs each query once, from the cache of a freshly opened index that has then answered the
    /// warming queries. A query's latency is the time from sending its call to having the answer.
    async fn measure(&self, effort: Effort) -> Result<Measured> {
        let (client, name) = (&self.tuning.client(self.session), &self.session.name);
        let batching = self.tuning.batching(self.queries[0].len());
        let chunks = self.queries.chunks(batching.queries_a_call);
        let requests: Vec<_> =
            chunks.map(|it| self.tuning.request(it.to_vec(), Some(effort), self.column)).collect();
        client.reset_cache(name, self.tuning.cache_bytes(self.session)).await?;
        let warm = stream::iter(self.warm.chunks(batching.queries_a_call)).map(|it| {
            client.search(name, self.tuning.request(it.to_vec(), Some(effort), self.column))
        });
        warm.buffer_unordered(batching.calls).try_for_each(async |_| Ok(())).await?;

        let (started, cpu_at_start) = (Instant::now(), cpu_seconds());
        let mut answers: Vec<_> = stream::iter(requests.into_iter().enumerate())
            .map(async |(order, request)| {
                let sent = Instant::now();
                client.search(name, request).await.map(|answer| (order, answer, sent.elapsed()))
            })
            .buffer_unordered(batching.calls)
            .try_collect()
            .await?;
        let seconds = started.elapsed().as_secs_f64();
        let cpu_ms = self.session.is_in_process().then(|| 1e3 * (cpu_seconds() - cpu_at_start));

        answers.sort_unstable_by_key(|(order, ..)| *order);
        let (mut cost, mut latencies_ms, mut found) =
            (SearchCost::default(), Vec::new(), Vec::new());
        for (_, answer, latency) in answers {
            cost += answer.cost;
            latencies_ms.extend(answer.hits.iter().map(|_| latency.as_secs_f64() * 1e3));
            found.extend(answer.hits);
        }
        latencies_ms.sort_unstable_by(f64::total_cmp);
        let count = self.queries.len() as f64;
        let a_query = |total: u64| rounded(total as f64 / count, 2);
        let (list, wanted_recall) = match effort {
            Effort::List(list) => (Some(list), None),
            Effort::Recall(wanted) => (None, Some(wanted)),
        };
        Ok(Measured {
            list,
            wanted_recall,
            recall: rounded(recall(&found, self.truth), 5),
            qps: rounded(count / seconds, 1),
            pages_per_query: a_query(cost.graph_pages + cost.vector_pages),
            mean_ms: rounded(latencies_ms.iter().sum::<f64>() / count, 4),
            p50_ms: rounded(percentile(&latencies_ms, 50), 4),
            p99_ms: rounded(percentile(&latencies_ms, 99), 4),
            graph_pages_per_query: a_query(cost.graph_pages),
            vector_pages_per_query: a_query(cost.vector_pages),
            cache_hits_per_query: a_query(cost.cache_hits),
            codes_per_query: a_query(cost.codes_scored),
            concurrency: batching.calls * batching.queries_a_call,
            cpu_ms_per_query: cpu_ms.map(|all| rounded(all / count, 5)),
        })
    }
}

/// The share of all true neighbours that were found. A tie in distance earns nothing.
fn recall(found: &[Vec<Hit>], truth: &[Vec<PointId>]) -> f64 {
    let (mut shared, mut wanted) = (0, 0);
    for (hits, truth) in found.iter().zip(truth) {
        let ids: HashSet<PointId> = hits.iter().map(|hit| hit.id).collect();
        shared += truth.iter().filter(|id| ids.contains(id)).count();
        wanted += truth.len();
    }
    if wanted == 0 { 1.0 } else { shared as f64 / wanted as f64 }
}

/// The least value that `percent` of the `sorted` ones do not exceed.
fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}

fn rounded(value: f64, decimals: i32) -> f64 {
    let scale = 10f64.powi(decimals);
    (value * scale).round() / scale
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recall_counts_true_neighbours_in_any_order() {
        let hits = |ids: [u64; 2]| ids.map(|id| Hit { id: id.into(), distance: 0.0 }).to_vec();
        let truth = [[1, 2], [3, 4]].map(|ids| ids.map(PointId::Number).to_vec());
        assert_eq!(recall(&[hits([2, 1]), hits([3, 1])], &truth), 0.75);
    }

    #[test]
    fn a_percentile_is_one_of_the_values() {
        let values: Vec<f64> = (1..=200).map(f64::from).collect();
        assert_eq!([percentile(&values, 50), percentile(&values, 99)], [100.0, 198.0]);
        assert_eq!(percentile(&[7.0], 99), 7.0);
    }
}
