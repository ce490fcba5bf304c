use std::sync::Arc;

use dvs_shared::{
    Element, Fields, Hit, IndexOptions, Metric, Point, PointId, Rerank, Result, SearchParams, Space,
};
use rand::prelude::*;

use super::context::QUERY_PAGES;
use super::threads::{Executor, Scratch};
use super::*;
use crate::build::Builder;
use crate::generation::{Generation, Scope};
use crate::io::{Disk, Folder, Format, Ring};
use crate::job::JobContext;
use crate::pool::Pool;
use crate::quantize::{FrameNo, Table};
use crate::slot::SlotSet;

struct Indexed {
    generation: Arc<Generation>,
    queries: Vec<Vec<f32>>,
    executor: Executor,
    ring: Ring,
    scratch: Scratch,
    _folder: tempfile::TempDir,
}

impl Indexed {
    /// 20,000 points around 30 centres, in two segments.
    fn new(dimension: usize, spread: f32) -> Self {
        let mut random = StdRng::seed_from_u64(4);
        let centres: Vec<f32> = (0..30 * dimension).map(|_| random.random()).collect();
        let mut vector = |i: usize| -> Vec<f32> {
            let centre = centres[i % 30 * dimension..][..dimension].iter();
            centre.map(|value| value + spread * random.random::<f32>()).collect()
        };
        let space = Space { dimension, element: Element::F32, metric: Metric::L2 };
        let directory = tempfile::tempdir().unwrap();
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        let job = JobContext {
            segment_bytes: 10_000 * space.vector_bytes().max(32) as u64,
            ..JobContext::default()
        };
        let options = IndexOptions { degree: Some(16), ..IndexOptions::default() };
        let mut builder = Builder::new(&folder, space, (options, Format::V2), job).unwrap();
        for i in 0..20_000 {
            let vector = Element::F32.narrow(&vector(i)).unwrap();
            builder.push(&Point { id: PointId::Number(i as u64), vector, payload: None }).unwrap();
        }
        let generation = Arc::new(builder.finish().unwrap().unwrap());
        folder.cache().reset(Some(64 << 10));
        let (queries, ring) = ((0..50).map(vector).collect(), Ring::new(QUERY_PAGES).unwrap());
        Self {
            generation,
            queries,
            executor: Executor::new(0),
            ring,
            scratch: Scratch::default(),
            _folder: directory,
        }
    }

    /// Runs a query on this thread. Gives its hits, and the allocations made before they came.
    fn search(&mut self, query: usize, params: SearchParams) -> (Vec<Hit>, u64) {
        let (sender, answers) = crossbeam_channel::bounded(1);
        let done = Box::new(move |found: Result<Found>| {
            allocation_counter::opt_out(move || sender.send(found.unwrap().hits.to_vec()).unwrap());
        });
        let (generation, query) = (self.generation.clone(), self.queries[query].clone());
        let task = QueryTask {
            list: generation.list_for(&params),
            generation,
            scope: Scope::default(),
            query,
            params,
            fields: Fields::NONE,
            goal: Goal::Hits,
            done,
        };
        let allocations = allocation_counter::measure(|| {
            self.executor.admit(task);
            while !self.executor.is_idle() {
                self.executor.advance(&mut self.ring, &mut self.scratch);
                self.ring.turn(true).unwrap();
            }
        });
        (answers.recv().unwrap(), allocations.count_total)
    }

    fn recall(&mut self, params: SearchParams) -> f32 {
        let (queries, k): (Vec<_>, _) =
            (self.queries.iter().map(Vec::as_slice).collect(), params.k as usize);
        let (truths, _) = self.generation.search_exact(&queries, k, &Scope::default()).unwrap();
        let right = |(query, truth): (usize, &Vec<Hit>)| {
            let (hits, _) = self.search(query, params);
            assert_eq!(hits.len(), k, "{params:?}");
            hits.iter().filter(|hit| truth.contains(hit)).count()
        };
        truths.iter().enumerate().map(right).sum::<usize>() as f32 / (k * truths.len()) as f32
    }
}

#[test]
fn every_way_to_search_gives_k_hits_and_the_loop_allocates_nothing() {
    let mut indexed = Indexed::new(24, 1.0);
    let list = |k, list| SearchParams::top(k).with_list(list);
    let paper = list(10, 100).with_techniques(Rerank::Paper, false);
    let least_recalls = [
        (list(1, 1), 0.5),
        (list(10, 1), 0.8),
        (list(10, 25), 0.95),
        (list(100, 200), 0.98),
        (paper, 0.9),
    ];
    for (params, least) in least_recalls {
        let recall = indexed.recall(params);
        assert!(recall >= least, "recall {recall} with {params:?}");
        // The buffers have grown to fit these queries, and the cache is full.
        let allocations: u64 = (0..50).map(|query| indexed.search(query, params).1).sum();
        assert_eq!(allocations, 0, "{params:?}");
    }
}

#[test]
fn few_dimensions_and_tight_clusters_keep_their_recall() {
    for (dimension, spread) in [(2, 1.0), (16, 0.05)] {
        let recall = Indexed::new(dimension, spread).recall(SearchParams::top(10));
        assert!(recall >= 0.95, "recall {recall} in {dimension} dimensions");
    }
}

#[test]
fn linking_a_point_among_its_copies_does_not_scan_them_all() {
    const COPIES: u64 = 100_000;
    let directory = tempfile::tempdir().unwrap();
    let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
    let options = (IndexOptions { degree: Some(2), ..IndexOptions::default() }, Format::V1);
    let mut builder =
        Builder::new(&folder, Space::PLACEHOLDER, options, JobContext::default()).unwrap();
    for id in (0..COPIES).map(PointId::Number) {
        builder.push(&Point { id, vector: vec![0], payload: None }).unwrap();
    }
    let generation = builder.finish().unwrap().unwrap();
    let (layout, none) = (&generation.layout, SlotSet::default());
    let (mut seeder, mut table, mut pool) = (Seeder::default(), Table::default(), Pool::default());
    seeder.set_stored(layout, &[0]);
    seeder.enter(layout, FrameNo(0), &mut table);
    let seeded =
        seeder.seed_frame(SlotFilter::without(layout, &none), 16, 20, &mut table, &mut pool);
    assert!(seeded.codes_scored < COPIES / 2, "{}", seeded.codes_scored);
    assert_eq!(pool.entries().len(), 10);
}
