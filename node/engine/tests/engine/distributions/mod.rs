//! Recall on data of every shape, under every metric, and what the index knows of it.

mod shapes;

use dvs_engine::Settings;
use dvs_shared::{Hit, IndexOptions, Metric, Search, SearchParams, Space};

use crate::fixture::{Mirrored, SPACE, exact, point};
use crate::simulated_disk::Crash;
use shapes::Shape;

const POINTS: usize = 6000;

struct Indexed {
    mirrored: Mirrored,
    points: Vec<Vec<f32>>,
    queries: Vec<Vec<f32>>,
}

impl Indexed {
    /// The points after the first `built` come later, and are flushed.
    fn new(shape: Shape, metric: Metric, built: usize) -> Self {
        let (points, queries) = shape.draw(POINTS, 200);
        let space = Space { dimension: points[0].len(), metric, ..SPACE };
        let mut mirrored = Mirrored::with(space, IndexOptions::default(), |settings| {
            settings.segment_bytes = Settings::default().segment_bytes;
        });
        let mut first: Vec<_> = points.iter().zip(0..).map(|(row, id)| point(id, row)).collect();
        let later = first.split_off(built);
        mirrored.load(first);
        mirrored.upsert(later);
        mirrored.partition.flush().unwrap();
        Self { mirrored, points, queries }
    }

    fn search(&self, queries: &[Vec<f32>], params: SearchParams) -> Vec<Vec<Hit>> {
        let answers = self.mirrored.partition.search(Search::new(queries.to_vec(), params));
        answers.unwrap().into_iter().map(|answer| answer.hits).collect()
    }

    fn recalls<const N: usize>(&self, all: [SearchParams; N]) -> [f64; N] {
        let truths = self.search(&self.queries, exact(10));
        all.map(|params| {
            let right = |(hits, truth): (Vec<Hit>, &Vec<Hit>)| {
                hits.iter().filter(|hit| hit.distance <= truth[9].distance).count()
            };
            let found = self.search(&self.queries, params).into_iter().zip(&truths);
            found.map(right).sum::<usize>() as f64 / (10 * truths.len()) as f64
        })
    }

    fn pages(&self) -> u64 {
        let search = Search::new(self.queries.clone(), SearchParams::top(10));
        let costs = self.mirrored.partition.search(search).unwrap().into_iter().map(|it| it.cost);
        costs.map(|cost| cost.graph_pages + cost.vector_pages + cost.cache_hits).sum()
    }
}

/// Half of the shapes are built whole, and for the others the last quarter is new to the model.
fn recall_holds(metric: Metric, turn: usize) {
    for (at, shape) in Shape::ALL.into_iter().enumerate() {
        let is_late = (at + turn).is_multiple_of(2) || shape == Shape::SecondModel;
        let indexed = Indexed::new(shape, metric, if is_late { POINTS * 3 / 4 } else { POINTS });
        let top = SearchParams::top(10);
        let [default, by_list @ ..] =
            indexed.recalls([top, top.with_list(20), top.with_list(100), top.with_list(600)]);
        println!("{shape:?}, late: {is_late}, by default {default}, by list {by_list:?}");
        assert!(default >= 0.95 && by_list[2] >= 0.99);
        assert!(by_list.is_sorted_by(|short, long| *long >= short - 0.002));
        // Under dot, a longer vector may beat the query's own.
        if metric != Metric::Dot {
            let stored: Vec<_> = indexed.points.iter().step_by(25).cloned().collect();
            let nearest = indexed.search(&stored, top).into_iter().map(|hits| hits[0].distance);
            assert!(nearest.fold(0.0, f32::max) <= f32::from(metric == Metric::Cosine) * 1e-6);
        }
    }
}

#[test]
fn recall_holds_for_every_shape_under_l2() {
    recall_holds(Metric::L2, 0);
}

#[test]
fn recall_holds_for_every_shape_under_cosine() {
    recall_holds(Metric::Cosine, 1);
}

#[test]
fn recall_holds_for_every_shape_under_dot() {
    recall_holds(Metric::Dot, 0);
}

#[test]
fn a_wanted_recall_is_met_and_the_measured_one_survives_a_crash() {
    let mut indexed = Indexed::new(Shape::HeavyTails, Metric::L2, POINTS);
    let wanted = [0.8, 0.9, 0.95, 0.99];
    let found = indexed.recalls(wanted.map(|recall| SearchParams::top(10).with_recall(recall)));
    for (wanted, found) in wanted.into_iter().zip(found) {
        // Both figures come from about 200 queries.
        assert!((found - f64::from(wanted)).abs() <= 0.04, "{found} for {wanted}");
    }
    let (measured, [default]) =
        (indexed.mirrored.partition.recall().unwrap(), indexed.recalls([SearchParams::top(10)]));
    assert!((f64::from(measured) - default).abs() <= 0.02, "{measured} for {default}");
    indexed.mirrored.crash(Crash::LoseAll);
    assert_eq!(indexed.mirrored.partition.recall(), Some(measured));
}

#[test]
fn points_of_a_second_model_start_one_rebuild_that_makes_searches_cheap_again() {
    let indexed = Indexed::new(Shape::SecondModel, Metric::Cosine, POINTS * 3 / 4);
    let (partition, blunt_pages) = (&indexed.mirrored.partition, indexed.pages());
    assert!(partition.info().rebuild_would_pay && partition.info().busy);
    partition.maintain().unwrap();
    assert!(!partition.info().rebuild_would_pay && !partition.info().busy);
    assert!(indexed.pages() * 5 < blunt_pages, "{} after {blunt_pages}", indexed.pages());
    assert!(indexed.recalls([SearchParams::top(10)])[0] >= 0.95);
}

#[test]
fn frames_and_rotations_keep_every_bit_through_merges_and_garbage_collection() {
    let Indexed { mut mirrored, .. } = Indexed::new(Shape::SpreadLengths, Metric::L2, 5000);
    let layout = mirrored.partition.info().layout;
    assert!(layout.contains("components in") && layout.contains("coded exponents"), "{layout}");
    mirrored.delete((0..POINTS as u64).step_by(4).map(Into::into).collect());
    mirrored.partition.merge().unwrap();
    mirrored.partition.collect_garbage().unwrap();
    mirrored.crash(Crash::LoseAll);
    mirrored.partition.verify().unwrap();
    mirrored.check();
}
