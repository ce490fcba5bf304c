//! Clients that write, delete, read and search a few ids, and record all of it.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dvs_shared::{
    Client, Element, ErrorKind, Fields, Filter, Metric, Point, PointId, Result, ScrollRequest,
    SearchParams, SearchRequest, Selection, Space,
};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::json;

use super::history::{NEVER, Operation, Register, Registers, Value};

pub const COLLECTION: &str = "faults";
pub const SPACE: Space = Space { dimension: 4, element: Element::F32, metric: Metric::Dot };

/// A point's value is its first element, so its distance from this tells a search which it saw.
const QUERY: [f32; 4] = [1.0, 0.0, 0.0, 0.0];

/// The ids below this belong to points that only give the shards a real index.
pub const FIRST_ID: u64 = 2000;

/// The clients share this many ids, and move on by one after every so many calls, which keeps
/// each id's history short enough to check.
const BUSY_IDS: u64 = 12;
const CALLS_AN_ID: u64 = 40;

pub struct Workload {
    started: Instant,
    calls: AtomicU64,
    last_value: AtomicU32,
    pub stopped: AtomicBool,
    pub registers: Mutex<Registers>,
    /// The sets of shards that the collection was seen to have.
    pub layouts: Mutex<BTreeSet<u64>>,
}

pub fn point(id: u64, value: u32, random: &mut StdRng) -> Point {
    let vector = [value as f32, random.random(), random.random(), random.random()];
    Point { id: id.into(), vector: SPACE.element.narrow(&vector).unwrap(), payload: None }
}

/// Faults may make a call fail, but never as if the call or the data were at fault.
fn excused<T>(outcome: Result<T>) -> Option<T> {
    let by_fault = |kind| {
        matches!(kind, ErrorKind::Unavailable | ErrorKind::Overloaded | ErrorKind::OutOfSpace)
    };
    outcome.inspect_err(|error| assert!(by_fault(error.kind()), "{error:?}")).ok()
}

impl Workload {
    pub fn new() -> Self {
        let (calls, last_value, stopped, registers, layouts) = Default::default();
        Self { started: Instant::now(), calls, last_value, stopped, registers, layouts }
    }

    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// Every id that has been in use.
    pub fn ids(&self) -> Range<u64> {
        FIRST_ID..FIRST_ID + self.calls.load(Relaxed) / CALLS_AN_ID + BUSY_IDS
    }

    /// One client, until the workload is stopped.
    pub async fn run(&self, coordinators: &[Client], mut random: StdRng) {
        while !self.stopped.load(Relaxed) {
            // An impatient call leaves a write in flight, and a patient one is retried for it.
            let patience_ms = [250, 250, 250, 250, 250, 1000, 1000, 8000];
            let patience = Duration::from_millis(*patience_ms.choose(&mut random).unwrap());
            let client =
                coordinators[random.random_range(0..coordinators.len())].with_timeout(patience);
            self.calls.fetch_add(1, Relaxed);
            let all = self.ids();
            let busy = all.end - BUSY_IDS..all.end;
            let id = random.random_range(busy.clone());
            match random.random_range(0..21) {
                0..7 => {
                    let value = self.last_value.fetch_add(1, Relaxed) + 1;
                    let points = vec![point(id, value, &mut random)];
                    self.write(id, Some(value), client.upsert(COLLECTION, points)).await;
                }
                7..9 => {
                    let ids = Selection::Ids(vec![id.into()]);
                    self.write(id, None, client.delete(COLLECTION, ids)).await;
                }
                9..14 => _ = excused(self.read(&client, id).await),
                14 => _ = excused(self.read(&client, random.random_range(all)).await),
                15..18 => _ = excused(self.search(&client, busy).await),
                18 => _ = excused(self.scroll(&client).await),
                _ => _ = excused(self.search_unfiltered(&client).await),
            }
            tokio::time::sleep(Duration::from_millis(random.random_range(5..60))).await;
        }
    }

    fn record(&self, id: u64, change: impl FnOnce(&mut Register)) {
        change(self.registers.lock().unwrap().entry(id).or_default());
    }

    async fn write(&self, id: u64, value: Value, call: impl Future<Output = Result<()>>) {
        let start = self.now();
        let end = excused(call.await).map_or(NEVER, |()| self.now());
        self.record(id, |register| register.operations.push((start..end, Operation::Write(value))));
    }

    pub async fn read(&self, client: &Client, id: u64) -> Result<()> {
        let start = self.now();
        let found = client.get(COLLECTION, vec![id.into()], Fields::ALL).await?;
        let value = found.first().map(|point| SPACE.widen(&point.vector)[0] as u32);
        let read = (start..self.now(), Operation::Read(value));
        self.record(id, |register| register.operations.push(read));
        Ok(())
    }

    /// Nobody writes the first ids, so a scroll and a count must see each of them once.
    pub async fn scroll(&self, client: &Client) -> Result<()> {
        let first = Vec::from_iter((0..100).map(PointId::from));
        let page = client.scroll(COLLECTION, ScrollRequest::new(first.len(), Fields::NONE)).await?;
        assert_eq!(Vec::from_iter(page.points.iter().map(|point| point.id)), first);
        let filter = json!({"must": {"has_id": Vec::from_iter(0..100)}});
        assert_eq!(
            client.count(COLLECTION, Some(Filter::from_json(&filter.to_string())?)).await?,
            100
        );
        let layout = client.describe(COLLECTION).await?.config.layout;
        self.layouts.lock().unwrap().insert(layout);
        Ok(())
    }

    /// The newest values are the nearest. This search may miss some, so only its hits count.
    async fn search_unfiltered(&self, client: &Client) -> Result<()> {
        let start = self.now();
        let request = SearchRequest::new(vec![QUERY.to_vec()], SearchParams::top(30));
        let hits = client.search(COLLECTION, request).await?.hits.remove(0);
        let span = start..self.now();
        assert_eq!(hits.len(), 30);
        for hit in hits {
            if let PointId::Number(id @ FIRST_ID..) = hit.id {
                let search = (span.clone(), Some(-hit.distance as u32));
                self.record(id, |register| register.searches.push(search));
            }
        }
        Ok(())
    }

    pub async fn search(&self, client: &Client, ids: Range<u64>) -> Result<()> {
        let params = SearchParams::top(ids.clone().count() as u32);
        let mut request = SearchRequest::new(vec![QUERY.to_vec()], params);
        let filter = json!({"must": {"has_id": Vec::from_iter(ids.clone())}});
        request.filter = Some(Filter::from_json(&filter.to_string())?);
        let start = self.now();
        let hits = client.search(COLLECTION, request).await?.hits.remove(0);
        let span = start..self.now();
        let found: HashMap<_, _> = hits.iter().map(|hit| (hit.id, -hit.distance as u32)).collect();
        assert_eq!(found.len(), hits.len(), "an id came twice: {hits:?}");
        for id in ids {
            let search = (span.clone(), found.get(&PointId::from(id)).copied());
            self.record(id, |register| register.searches.push(search));
        }
        Ok(())
    }
}
