//! Compares the rates of the gRPC front and of the RPC port, for upserts and for queries.
//!
//! ```sh
//! dvs serve --data data --listen 127.0.0.1:7000 &
//! cargo run --release --config profile.release.package.dvs.opt-level=3 --example grpc_rate -- \
//!     base.fbin queries.fbin
//! ```
//!
//! The setting optimises the clients as their users would.
//!
//! Both run against one server, in turns, each with the client that its users have.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use dvs_shared::{
    Client, CollectionConfig, Element, Metric, Point, SearchParams, SearchRequest, Security, Space,
};
use futures::{StreamExt, TryStreamExt, stream};
use qdrant_client::qdrant::{PointStruct, QueryPointsBuilder, UpsertPointsBuilder};
use qdrant_client::{Payload, Qdrant};

const NAME: &str = "grpc-rate";
const K: u32 = 10;

#[derive(Parser)]
struct Args {
    /// The vectors to upsert, as an .fbin file
    base: PathBuf,
    /// The queries, likewise
    queries: PathBuf,
    #[arg(long, default_value = "127.0.0.1:7000")]
    rpc: String,
    #[arg(long, default_value = "http://127.0.0.1:6334")]
    grpc: String,
    /// The most rows to take of each file
    #[arg(long, default_value_t = 100_000)]
    rows: usize,
    /// Points in one upsert
    #[arg(long, default_value_t = 256)]
    batch: usize,
    /// Upserts under way at once
    #[arg(long, default_value_t = 4)]
    writers: usize,
    /// Queries under way at once
    #[arg(long, default_value_t = 32)]
    readers: usize,
    /// Turns that each front gets
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of one turn of queries
    #[arg(long, default_value_t = 3)]
    seconds: u64,
}

#[derive(Clone, Copy)]
enum Front {
    Rpc,
    Grpc,
}

struct Bench {
    args: Args,
    rpc: Client,
    grpc: Qdrant,
    base: Vec<Vec<f32>>,
    queries: Vec<Vec<f32>>,
}

fn read_rows(path: &Path, most: usize) -> Result<Vec<Vec<f32>>> {
    let bytes = std::fs::read(path).with_context(|| path.display().to_string())?;
    let [_, width, values @ ..] = bytes.as_chunks().0 else { anyhow::bail!("it has no header") };
    let width = u32::from_le_bytes(*width) as usize;
    ensure!((1..=values.len()).contains(&width), "{} has no row", path.display());
    let row = |row: &[[u8; 4]]| row.iter().copied().map(f32::from_le_bytes).collect();
    Ok(values.chunks_exact(width).take(most).map(row).collect())
}

impl Bench {
    async fn upsert(&self, front: Front, first: usize, rows: &[Vec<f32>]) -> Result<()> {
        let rows = (first as u64..).zip(rows);
        match front {
            Front::Rpc => {
                let point = |(id, row): (u64, &Vec<f32>)| {
                    Ok(Point { id: id.into(), vector: Element::F32.narrow(row)?, payload: None })
                };
                self.rpc.upsert(NAME, rows.map(point).collect::<Result<_>>()?).await?;
            }
            Front::Grpc => {
                let points =
                    rows.map(|(id, row)| PointStruct::new(id, row.clone(), Payload::new()));
                let request = UpsertPointsBuilder::new(NAME, points.collect::<Vec<_>>());
                self.grpc.upsert_points(request.wait(true)).await?;
            }
        }
        Ok(())
    }

    /// Points a second, into a new collection.
    async fn upsert_rate(&self, front: Front) -> Result<f64> {
        let space =
            Space { dimension: self.base[0].len(), element: Element::F32, metric: Metric::Cosine };
        self.rpc.drop_collection(NAME).await?;
        self.rpc.create(NAME, CollectionConfig::new(space)).await?;
        let (started, size) = (Instant::now(), self.args.batch);
        let batches = stream::iter(self.base.chunks(size).enumerate());
        let upserts = batches.map(|(at, rows)| self.upsert(front, at * size, rows));
        upserts.buffer_unordered(self.args.writers).try_collect::<()>().await?;
        let rate = self.base.len() as f64 / started.elapsed().as_secs_f64();
        ensure!(self.rpc.count(NAME, None).await? == self.base.len() as u64, "points are missing");
        Ok(rate)
    }

    async fn query(&self, front: Front, query: &[f32]) -> Result<()> {
        let hits = match front {
            Front::Rpc => {
                let request = SearchRequest::new(vec![query.to_vec()], SearchParams::top(K));
                self.rpc.search(NAME, request).await?.hits.concat().len()
            }
            Front::Grpc => {
                let request = QueryPointsBuilder::new(NAME).query(query.to_vec()).limit(K.into());
                self.grpc.query(request).await?.result.len()
            }
        };
        ensure!(hits == K as usize, "a query found {hits} points");
        Ok(())
    }

    /// Queries a second.
    async fn query_rate(&self, front: Front) -> Result<f64> {
        let (started, time) = (Instant::now(), Duration::from_secs(self.args.seconds));
        let queries = self.queries.iter().cycle().take_while(|_| started.elapsed() < time);
        let answers = stream::iter(queries).map(|query| self.query(front, query));
        let count = answers
            .buffer_unordered(self.args.readers)
            .try_fold(0, async |count, ()| Ok(count + 1));
        Ok(f64::from(count.await?) / started.elapsed().as_secs_f64())
    }

    /// Prints each turn, and then the medians. The fronts take turns at going first.
    async fn compare(&self, what: &str, rate: impl AsyncFn(Front) -> Result<f64>) -> Result<()> {
        let mut rates = [Vec::new(), Vec::new()];
        for round in 0..usize::from(self.args.rounds) {
            for at in [round % 2, 1 - round % 2] {
                rates[at].push(rate([Front::Rpc, Front::Grpc][at]).await?);
            }
            println!(
                "{what}, round {round}: RPC {:.0}, gRPC {:.0}",
                rates[0][round], rates[1][round]
            );
        }
        let [rpc, grpc] = rates.map(|mut all| {
            all.sort_by(f64::total_cmp);
            all[all.len() / 2]
        });
        println!("{what} a second: RPC {rpc:.0}, gRPC {grpc:.0}, ratio {:.2}", grpc / rpc);
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    let grpc = Qdrant::from_url(&args.grpc).timeout(Duration::from_secs(600));
    let bench = Bench {
        rpc: Client::connect(&args.rpc, Security::default())
            .await?
            .with_timeout(Duration::from_secs(600)),
        grpc: grpc.skip_compatibility_check().build()?,
        base: read_rows(&args.base, args.rows)?,
        queries: read_rows(&args.queries, args.rows)?,
        args,
    };
    bench.compare("upserts", async |front| bench.upsert_rate(front).await).await?;
    bench.rpc.compact(NAME).await?;
    // Both fronts then meet a cache that has seen the queries, which favours neither and hides the
    // least of their own cost.
    bench.query_rate(Front::Rpc).await?;
    bench.compare("queries", async |front| bench.query_rate(front).await).await?;
    bench.rpc.drop_collection(NAME).await?;
    Ok(())
}
