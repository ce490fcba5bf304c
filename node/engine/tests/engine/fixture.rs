//! Seeded points, and a partition kept beside a plain map of what it should hold.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use crossbeam_channel::bounded;
use dvs_engine::{Partition, SearchThreads, Settings};
use dvs_shared::{
    Element, Epoch, Filter, Hit, IndexOptions, Metric, PayloadEdit, PayloadIndex, PayloadType,
    Point, PointId, Position, RequestId, Result, Scroll, Search, SearchParams, Selection, Space,
    Write,
};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::simulated_disk::SimulatedDisk;

pub const FOLDER: &str = "/partition";
pub const SPACE: Space = Space { dimension: 8, element: Element::F32, metric: Metric::L2 };

pub type Map = BTreeMap<PointId, Point>;

/// Segments are small, so that a few hundred points make several.
pub fn settings(disk: &SimulatedDisk) -> Settings {
    static THREADS: LazyLock<SearchThreads> = LazyLock::new(|| SearchThreads::new(2).unwrap());
    let mut settings = Settings::default();
    settings.file_system = Arc::new(disk.clone());
    settings.search_threads = Some(THREADS.clone());
    settings.memory_bytes = Some(1 << 30);
    settings.segment_bytes = 8 << 10;
    settings
}

pub fn open(disk: &SimulatedDisk) -> Result<Partition> {
    Partition::open(FOLDER, settings(disk))
}

pub fn point(id: u64, values: &[f32]) -> Point {
    Point { id: id.into(), vector: Element::F32.narrow(values).unwrap(), payload: None }
}

/// Every seventh number stands for a UUID.
pub fn id(number: u64) -> PointId {
    match number % 7 {
        6 => PointId::Uuid(u128::from(number).wrapping_mul(u128::MAX / 11).to_le_bytes()),
        _ => PointId::Number(number),
    }
}

pub fn ids(numbers: Range<u64>) -> Vec<PointId> {
    numbers.map(id).collect()
}

pub fn random_vector(random: &mut StdRng, dimension: usize) -> Vec<f32> {
    (0..dimension).map(|_| random.random_range(-1.0..1.0)).collect()
}

/// Points of [`SPACE`]. Two in three have a payload with a `tag` from 0 to 3.
pub fn points(seed: u64, numbers: impl IntoIterator<Item = u64>) -> Vec<Point> {
    let mut random = StdRng::seed_from_u64(seed);
    let make = |number| {
        let payload = format!(r#"{{"tag":{},"seed":{seed}}}"#, random.random_range(0..4));
        let payload = (random.random_range(0..3) > 0).then(|| payload.into_bytes());
        Point { id: id(number), payload, ..point(0, &random_vector(&mut random, SPACE.dimension)) }
    };
    numbers.into_iter().map(make).collect()
}

/// All of a partition's points, by scrolling.
pub fn contents(partition: &Partition) -> Result<Map> {
    let mut scroll =
        Scroll { limit: 300, with_payload: true, with_vector: true, ..Scroll::default() };
    let mut all = Map::new();
    loop {
        let page = partition.view().scroll(&scroll)?;
        for point in page.points {
            assert!(all.last_key_value().is_none_or(|(last, _)| *last < point.id), "out of order");
            all.insert(point.id, point);
        }
        scroll.first = page.next;
        if page.next.is_none() {
            return Ok(all);
        }
    }
}

pub fn search(partition: &Partition, query: &[f32], params: SearchParams) -> Result<Vec<Hit>> {
    Ok(partition.search(Search::new(vec![query.to_vec()], params))?.remove(0).hits)
}

/// Queues a primary's writes, each with its request id, and logs them. Gives their outcomes.
pub fn log_all(
    partition: &Partition,
    epoch: u64,
    writes: impl IntoIterator<Item = (u128, Write)>,
) -> Vec<Result<Position>> {
    let queue = |(request, write)| {
        let (reply, outcome) = std::sync::mpsc::channel();
        let done = move |result| reply.send(result).unwrap();
        (partition.queue_write(Epoch(epoch), Some(RequestId(request)), write, done), outcome)
    };
    let queued: Vec<_> = writes.into_iter().map(queue).collect();
    while partition.has_queued_writes() {
        partition.log_queued_writes();
    }
    queued
        .into_iter()
        .map(|(ticket, outcome)| ticket.and_then(|_| outcome.try_recv().unwrap()))
        .map(|logged| logged.map(|logged| logged.position))
        .collect()
}

/// Gives existing points the payload `{"tag":tag}`, or for a negative tag none.
pub fn set_tag(partition: &Partition, ids: Vec<PointId>, tag: i32) -> Result<()> {
    let edit = tagged(tag).map_or(PayloadEdit::Clear, PayloadEdit::Overwrite);
    let (write, (reply, outcome)) =
        (Write::EditPayloads(Selection::Ids(ids), edit), std::sync::mpsc::channel());
    let _queued =
        partition.queue_write(Epoch(0), None, write, move |it| reply.send(it).unwrap())?;
    partition.log_queued_writes();
    let logged = outcome.recv().unwrap()?;
    assert!(logged.rest.is_none());
    partition.commit(logged.position.seq)
}

fn tagged(tag: i32) -> Option<String> {
    (tag >= 0).then(|| format!(r#"{{"tag":{tag}}}"#))
}

pub fn with_tag(tag: i32) -> Filter {
    Filter::from_json(&format!(r#"{{"must":{{"key":"tag","match":{{"value":{tag}}}}}}}"#)).unwrap()
}

pub fn index_tags(partition: &Partition) {
    let index = PayloadIndex { field: "tag".parse().unwrap(), kind: PayloadType::Integer };
    partition.set_payload_indexes(vec![index]);
}

/// The files with this extension.
pub fn files_of(disk: &SimulatedDisk, extension: &str) -> Vec<PathBuf> {
    let paths = disk.files().into_keys();
    paths.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

/// The format that the manifest's header names.
pub fn format(disk: &SimulatedDisk) -> u8 {
    disk.files().into_iter().find(|(path, _)| path.ends_with("manifest")).unwrap().1[4]
}

/// A pool with threads to spare, so that a held job does not hold up another.
pub fn roomy_pool(settings: &mut Settings) {
    settings.pool = Some(Arc::new(rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap()));
}

pub fn exact(k: u32) -> SearchParams {
    SearchParams::top(k).with_exact(true)
}

pub fn distance(space: Space, query: &[f32], point: &Point) -> f64 {
    let mut values = vec![0.0; space.dimension];
    space.element.widen(&point.vector, &mut values);
    let sum = |a: &[f32], b: &[f32], term: fn(f64, f64) -> f64| -> f64 {
        a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum()
    };
    let dot = |a, b| sum(a, b, |a, b| a * b);
    match space.metric {
        Metric::L2 => sum(query, &values, |a, b| (a - b).powi(2)),
        Metric::Dot => -dot(query, &values),
        Metric::Cosine => {
            let lengths = (dot(query, query) * dot(&values, &values)).sqrt();
            1.0 - if lengths > 0.0 { dot(query, &values) / lengths } else { 0.0 }
        }
    }
}

/// Checks that `hits` are min(k, points) distinct points of `map`, in order and at their true
/// distances. Gives the share of them that are as near as the true k-th.
pub fn recall(space: Space, map: &Map, query: &[f32], k: u32, hits: &[Hit]) -> f64 {
    assert_eq!(hits.len(), map.len().min(k as usize));
    assert!(hits.is_sorted_by(|a, b| a.order(b).is_lt()), "hits repeat, or are out of order");
    if hits.is_empty() {
        return 1.0;
    }
    let slack = |distance: f64| 1e-4 * (1.0 + distance.abs());
    let mut all: Vec<f64> = map.values().map(|point| distance(space, query, point)).collect();
    let kth = *all.select_nth_unstable_by(hits.len() - 1, f64::total_cmp).1;
    let near = hits.iter().filter(|hit| {
        let point = map.get(&hit.id).unwrap_or_else(|| panic!("{} is no live point", hit.id));
        let wanted = distance(space, query, point);
        assert!(
            (f64::from(hit.distance) - wanted).abs() <= slack(wanted),
            "{hit:?} is at {wanted}"
        );
        wanted <= kth + slack(kth)
    });
    near.count() as f64 / hits.len() as f64
}

/// A partition on a simulated disk, and what it should hold.
pub struct Mirrored {
    pub disk: SimulatedDisk,
    pub partition: Partition,
    pub map: Map,
}

impl Mirrored {
    pub fn new() -> Self {
        Self::with(SPACE, IndexOptions::default(), |_| {})
    }

    pub fn with(space: Space, options: IndexOptions, adjust: impl FnOnce(&mut Settings)) -> Self {
        let disk = SimulatedDisk::default();
        let mut settings = settings(&disk);
        adjust(&mut settings);
        let partition = Partition::create(FOLDER, space, options, settings).unwrap();
        Self { disk, partition, map: Map::new() }
    }

    /// With the points numbered below `count` in its index.
    pub fn indexed(count: u64) -> Self {
        let mut mirrored = Self::new();
        mirrored.load(points(0, 0..count));
        mirrored
    }

    /// As [`Mirrored::indexed`], in a folder as the first release would have left it.
    pub fn indexed_in_format_1(count: u64) -> Self {
        let mut mirrored = Self::with(SPACE, IndexOptions::default(), |settings| {
            settings.cluster_version = Some(Arc::new(|| dvs_shared::Version(1)));
        });
        mirrored.load(points(0, 0..count));
        mirrored.crash(crate::simulated_disk::Crash::Kill);
        mirrored
    }

    pub fn load(&mut self, points: Vec<Point>) {
        let mut loader = self.partition.load().unwrap();
        loader.push(&points).unwrap();
        loader.finish().unwrap();
        self.map.extend(points.into_iter().map(|point| (point.id, point)));
    }

    pub fn upsert(&mut self, points: Vec<Point>) {
        self.partition.upsert(points.clone()).unwrap();
        self.map.extend(points.into_iter().map(|point| (point.id, point)));
    }

    pub fn delete(&mut self, ids: Vec<PointId>) {
        ids.iter().for_each(|id| drop(self.map.remove(id)));
        self.partition.delete(ids).unwrap();
    }

    /// Edits those of the points that exist.
    pub fn set_tag(&mut self, mut ids: Vec<PointId>, tag: i32) {
        ids.retain(|id| self.map.contains_key(id));
        for id in &ids {
            self.map.get_mut(id).unwrap().payload = tagged(tag).map(String::into_bytes);
        }
        set_tag(&self.partition, ids, tag).unwrap();
    }

    /// Runs `job` on another thread, and `meanwhile` while the job is held before it first touches
    /// a file whose name ends so.
    pub fn during(
        &mut self,
        (job, ending): (fn(&Partition) -> Result<()>, &'static str),
        meanwhile: impl FnOnce(&mut Self),
    ) -> Result<()> {
        let ((reached, arrival), (release, released)) = (bounded(0), bounded::<()>(0));
        let gate = Mutex::new(Some((reached, released)));
        self.disk.set_hook(move |_, operation| {
            let gate = gate.lock().take_if(|_| operation.ends_with(ending));
            if let Some((reached, released)) = gate {
                reached.send(()).unwrap();
                released.recv().unwrap_err();
            }
            Ok(())
        });
        let partition = self.partition.clone();
        let job = std::thread::spawn(move || job(&partition));
        arrival.recv_timeout(std::time::Duration::from_secs(120)).unwrap();
        meanwhile(self);
        drop(release);
        job.join().unwrap()
    }

    pub fn runs(&self) -> usize {
        let layout = self.partition.info().layout;
        layout
            .split_once(" run")
            .map_or(0, |(start, _)| start.rsplit(' ').next().unwrap().parse().unwrap())
    }

    /// Goes on with what a crash leaves.
    pub fn crash(&mut self, crash: crate::simulated_disk::Crash) {
        self.disk = self.disk.after(crash);
        self.partition = open(&self.disk).unwrap();
    }

    pub fn recall(&self, query: &[f32], params: SearchParams) -> f64 {
        let hits = search(&self.partition, query, params).unwrap();
        recall(self.partition.space(), &self.map, query, params.k, &hits)
    }

    pub fn mean_recall(&self, queries: &[Vec<f32>], params: SearchParams) -> f64 {
        queries.iter().map(|query| self.recall(query, params)).sum::<f64>() / queries.len() as f64
    }

    /// The points are those of the map, and both kinds of search find them.
    #[track_caller]
    pub fn check(&self) {
        assert!(contents(&self.partition).unwrap() == self.map, "the points differ");
        assert_eq!(self.partition.info().points, self.map.len() as u64);
        let query = vec![0.1; self.partition.space().dimension];
        assert_eq!(self.recall(&query, exact(10)), 1.0);
        self.recall(&query, SearchParams::top(10));
        let filter = with_tag(1);
        let matching = self.map.values().filter(|it| filter.matches(it.id, it.payload.as_deref()));
        assert_eq!(self.partition.view().count(Some(&filter)).unwrap(), matching.count() as u64);
    }
}
