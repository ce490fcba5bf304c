//! `dvs demo`

use std::io::{self, Write};
use std::time::Instant;

use anyhow::{Result, ensure};
use dvs_node::ShardSettings;
use dvs_shared::{
    CollectionConfig, Element, Fields, Hit, Load, Metric, Point, PointId, Selection, Source, Space,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::bench::Benchmark;
use crate::interrupt::Interrupt;
use crate::querying::{Effort, Tuning};
use crate::target::{Access, Session, Target};
use crate::terminal::{counted, duration};

const SPACE: Space = Space { dimension: 96, element: Element::U8, metric: Metric::L2 };
const QUERIES: usize = 500;
const CLUSTERS: usize = 64;
/// Real embeddings vary in far fewer directions than they have dimensions.
const DIRECTIONS: usize = 12;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Vectors to generate
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(100..=10_000_000))]
    points: u32,
}

pub async fn run(Args { points }: Args) -> Result<()> {
    let interrupt = Interrupt::watch()?;
    // The working directory is likelier than /tmp to be on a real disk.
    let temporary = || tempfile::Builder::new().prefix(".dvs-demo-").tempdir_in(".");
    let folder = temporary().or_else(|_| tempfile::tempdir())?;
    let target = Target::Folder(folder.path().join("demo"));
    let session = target.open_new(&Access::default(), ShardSettings::default()).await?;
    let outcome = async {
        let mut vectors = Vectors::new();
        build(&session, &mut vectors, points.into(), &interrupt).await?;
        let queries: Vec<_> = (0..QUERIES).map(|_| SPACE.widen(&vectors.next())).collect();
        interrupt.or(search(&session, &queries)).await?;
        interrupt.or(update(&session, vectors.next(), points.into())).await
    };
    let outcome = outcome.await;
    session.close().await;
    outcome?;
    writeln!(io::stdout(), "\nNow with your own vectors:\n  dvs build vectors.npy --out my-index")?;
    Ok(writeln!(io::stdout(), "  dvs search my-index queries.npy -k 10")?)
}

async fn build(
    session: &Session,
    vectors: &mut Vectors,
    points: u64,
    interrupt: &Interrupt,
) -> Result<()> {
    let (mut out, started) = (io::stdout(), Instant::now());
    let shape = format!("{} × {}", SPACE.dimension, SPACE.element);
    writeln!(out, "1. Build an index of {} of {shape}, generated here", counted(points, "vector"))?;
    let fill = async |load: &mut Load| {
        for first in (0..points).step_by(5000) {
            let point = |id: u64| Point { id: id.into(), vector: vectors.next(), payload: None };
            load.push((first..points.min(first + 5000)).map(point).collect()).await?;
        }
        Ok(())
    };
    let source = Source::Points { memory_bytes: None };
    super::build::make(session, CollectionConfig::new(SPACE), source, interrupt, fill).await?;
    writeln!(out, "   done in {}\n", duration(started.elapsed().as_secs_f64()))?;
    Ok(super::info::write_sizes(&mut out, &session.client.info(&session.name).await?)?)
}

async fn search(session: &Session, queries: &[Vec<f32>]) -> Result<()> {
    writeln!(io::stdout(), "\n2. Run {QUERIES} new queries from disk, against exact answers\n")?;
    let exact = Tuning { exact: true, ..Tuning::top(10) };
    let request = exact.request(queries.to_vec(), None, 0);
    let answers = exact.client(session).search(&session.name, request).await?;
    let ids = |hits: Vec<Hit>| hits.into_iter().map(|hit| hit.id).collect();
    let truth: Vec<_> = answers.hits.into_iter().map(ids).collect();
    let benchmark = Benchmark {
        session,
        tuning: &Tuning::top(10),
        column: 0,
        queries,
        truth: &truth,
        warm: &[],
    };
    benchmark.sweep(&[10, 20, 40, 100].map(Effort::List), false).await
}

async fn update(session: &Session, vector: Vec<u8>, id: u64) -> Result<()> {
    let (mut out, client, name) = (io::stdout(), &session.client, &session.name);
    let (id, query) = (PointId::from(id), SPACE.widen(&vector));
    let nearest = async || -> Result<Hit> {
        let mut answer =
            client.search(name, Tuning::top(1).request(vec![query.clone()], None, 0)).await?;
        answer
            .hits
            .pop()
            .and_then(|mut hits| hits.pop())
            .ok_or(anyhow::anyhow!("nothing was found"))
    };
    writeln!(out, "\n3. Update it, and check it")?;
    client.upsert(name, vec![Point { id, vector, payload: None }]).await?;
    let hit = nearest().await?;
    writeln!(out, "   insert point {id}: its nearest is {}, at distance {}", hit.id, hit.distance)?;
    client.delete(name, Selection::Ids(vec![id])).await?;
    let hit = nearest().await?;
    writeln!(
        out,
        "   delete it again: now the nearest is {}, at distance {}",
        hit.id, hit.distance
    )?;

    let stored = client.get(name, (0..100).map(PointId::Number).collect(), Fields::ALL).await?;
    let mut again = Vectors::new();
    let is_same = stored.len() == 100 && stored.iter().all(|point| point.vector == again.next());
    ensure!(is_same, "the stored vectors differ from those that went in");
    writeln!(out, "   read 100 vectors back: the same, bit for bit")?;
    let verified = client.verify(name).await?;
    Ok(writeln!(out, "   verify every checksum: {} sound", counted(verified.points, "point"))?)
}

/// Clustered vectors, the same in every run.
struct Vectors {
    random: StdRng,
    /// For each cluster its centre, then the directions in which it spreads.
    clusters: Vec<Vec<[f32; SPACE.dimension]>>,
}

impl Vectors {
    fn new() -> Self {
        let mut random = StdRng::seed_from_u64(1);
        let mut row = |low: f32, high: f32| std::array::from_fn(|_| random.random_range(low..high));
        let mut cluster = || {
            (0..=DIRECTIONS)
                .map(|at| if at == 0 { row(20.0, 70.0) } else { row(-9.0, 9.0) })
                .collect()
        };
        let clusters = (0..CLUSTERS).map(|_| cluster()).collect();
        Self { random, clusters }
    }

    fn next(&mut self) -> Vec<u8> {
        let cluster = &self.clusters[self.random.random_range(0..CLUSTERS)];
        let mut values = cluster[0];
        for direction in &cluster[1..] {
            let weight: f32 = self.random.random_range(-1.0..1.0);
            values.iter_mut().zip(direction).for_each(|(value, step)| *value += weight * step);
        }
        values.map(|value| (value + self.random.random_range(-2.0..2.0)) as u8).into()
    }
}
