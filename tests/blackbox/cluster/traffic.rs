//! Points for a test's collection, and clients that check every answer while things go wrong.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use dvs_shared::{
    Client, CollectionConfig, Element, Fields, Metric, Point, PointId, SearchParams, SearchRequest,
    Selection, Source, Space,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::RwLock;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::rig::NAME;
use crate::process::eventually;

pub const SPACE: Space = Space { dimension: 16, element: Element::F32, metric: Metric::L2 };

/// The writers' ids start here, above any that is loaded.
const FIRST_WRITTEN: u64 = 1 << 32;
const IDS_PER_WRITER: u64 = 40;
const WRITERS: u64 = 3;
const PAUSE: Duration = Duration::from_millis(40);

/// A vector that depends on nothing but its seed.
pub fn vector(seed: u64) -> Vec<f32> {
    StdRng::seed_from_u64(seed).random_iter().take(SPACE.dimension).collect()
}

pub fn point(id: u64, seed: u64) -> Point {
    Point { id: id.into(), vector: SPACE.element.narrow(&vector(seed)).unwrap(), payload: None }
}

pub fn points(ids: Range<u64>) -> Vec<Point> {
    ids.map(|id| point(id, id)).collect()
}

pub fn config(shards: u32, replicas: u32) -> CollectionConfig {
    let mut config = CollectionConfig::new(SPACE);
    (config.shards, config.replicas) = (shards, replicas);
    config
}

/// Makes the collection [`NAME`] with the points from 0 to `count`.
pub async fn load(client: &Client, config: CollectionConfig, count: u64) {
    let mut load = client.load(NAME, config, Source::Points { memory_bytes: None }).await.unwrap();
    load.push(points(0..count)).await.unwrap();
    load.finish(|_| ()).await.unwrap();
}

pub fn exact(seed: u64, k: u32) -> SearchRequest {
    SearchRequest::new(vec![vector(seed)], SearchParams::top(k).with_exact(true))
}

/// Writers and a searcher on [`NAME`]. A call that fails, or an answer that misses an acknowledged
/// write, fails the test.
pub struct Traffic {
    shared: Arc<Shared>,
    writers: Vec<JoinHandle<Written>>,
    searcher: JoinHandle<()>,
}

struct Shared {
    /// Each call holds it for reading.
    client: RwLock<Client>,
    stop: AtomicBool,
    writes: [AtomicU64; WRITERS as usize],
}

#[derive(Default)]
struct Written {
    /// Each live id with the seed of its vector.
    model: BTreeMap<u64, u64>,
    longest_wait: Duration,
}

impl Traffic {
    pub async fn start(client: &Client) -> Self {
        let shared = Arc::new(Shared {
            client: client.clone().into(),
            stop: false.into(),
            writes: Default::default(),
        });
        let writer = |number| tokio::spawn(write(shared.clone(), number));
        let writers = (0..WRITERS).map(writer).collect();
        let searcher = tokio::spawn(search(shared.clone()));
        let traffic = Self { shared, writers, searcher };
        traffic.flows().await;
        traffic
    }

    /// Sends all further calls through `client`. When this returns, no earlier call is in flight.
    pub async fn move_to(&self, client: &Client) {
        *self.shared.client.write().await = client.clone();
        self.flows().await;
    }

    /// Waits until each writer has made several further writes.
    pub async fn flows(&self) {
        for (writes, writer) in self.shared.writes.iter().zip(&self.writers) {
            let wanted = writes.load(Ordering::Relaxed) + 8;
            eventually("writes go on", async || {
                assert!(
                    !writer.is_finished() && !self.searcher.is_finished(),
                    "a client has failed"
                );
                (writes.load(Ordering::Relaxed) >= wanted).then_some(())
            })
            .await;
        }
    }

    /// Checks that exactly the acknowledged writes are there, and that the replicas agree.
    /// Answers the longest time that a write took.
    pub async fn finish(self) -> Duration {
        self.flows().await;
        self.shared.stop.store(true, Ordering::Relaxed);
        self.searcher.await.unwrap();
        let (mut expected, mut longest_wait) = (Vec::new(), Duration::ZERO);
        for writer in self.writers {
            let written = writer.await.unwrap();
            expected.extend(written.model.into_iter().map(|(id, seed)| point(id, seed)));
            longest_wait = longest_wait.max(written.longest_wait);
        }
        let ids = (FIRST_WRITTEN..FIRST_WRITTEN + WRITERS * IDS_PER_WRITER).map(PointId::from);
        let client = self.shared.client.read().await;
        assert_eq!(client.get(NAME, ids.collect(), Fields::ALL).await.unwrap(), expected);
        client.verify(NAME).await.unwrap();
        longest_wait
    }
}

async fn write(shared: Arc<Shared>, number: u64) -> Written {
    let (mut written, mut random) = (Written::default(), StdRng::seed_from_u64(number));
    while !shared.stop.load(Ordering::Relaxed) {
        let id = FIRST_WRITTEN + number * IDS_PER_WRITER + random.random_range(0..IDS_PER_WRITER);
        let client = shared.client.read().await;
        let (began, seed) = (Instant::now(), random.random());
        let deleted = written.model.remove(&id).filter(|_| random.random_ratio(1, 3));
        if deleted.is_some() {
            client.delete(NAME, Selection::Ids(vec![id.into()])).await.unwrap();
        } else {
            client.upsert(NAME, vec![point(id, seed)]).await.unwrap();
            written.model.insert(id, seed);
        }
        written.longest_wait = written.longest_wait.max(began.elapsed());
        let nearest =
            client.search(NAME, exact(deleted.unwrap_or(seed), 1)).await.unwrap().hits[0][0];
        drop(client);
        let found = nearest.id == id.into() && nearest.distance == 0.0;
        assert_eq!(found, deleted.is_none(), "a search missed an acknowledged write to {id}");
        shared.writes[number as usize].fetch_add(1, Ordering::Relaxed);
        sleep(PAUSE).await;
    }
    written
}

async fn search(shared: Arc<Shared>) {
    for seed in (0..).take_while(|_| !shared.stop.load(Ordering::Relaxed)) {
        let mut request = SearchRequest::new(vec![vector(seed)], SearchParams::top(10));
        request.fields = Fields::ALL;
        let found = shared.client.read().await.search(NAME, request).await.unwrap();
        assert_eq!((found.hits[0].len(), found.points.len()), (10, 10));
        sleep(PAUSE).await;
    }
}
