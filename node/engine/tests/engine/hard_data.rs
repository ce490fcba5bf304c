//! Data that is hard on a vector index: duplicates, outliers, odd sizes and odd values.

use dvs_engine::Settings;
use dvs_shared::{Element, ErrorKind, IndexOptions, Metric, Point, PointId, SearchParams, Space};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixture::{Mirrored, SPACE, distance, point, random_vector, search};
use crate::simulated_disk::Crash;

/// The ways by which points come to be searched.
#[derive(Clone, Copy, Debug)]
enum Route {
    Built,
    /// The last fifth is merged into a build of the others.
    Merged,
    /// The last fifth is in runs.
    Flushed,
    Buffered,
}

const ROUTES: [Route; 4] = [Route::Built, Route::Merged, Route::Flushed, Route::Buffered];

fn space(dimension: usize, metric: Metric) -> Space {
    Space { dimension, metric, ..SPACE }
}

fn filled(route: Route, space: Space, options: IndexOptions, mut points: Vec<Point>) -> Mirrored {
    println!("{route:?}, {space:?}, {} points", points.len());
    let usual_segments =
        |settings: &mut Settings| settings.segment_bytes = Settings::default().segment_bytes;
    let mut mirrored = Mirrored::with(space, options, usual_segments);
    match route {
        Route::Built => mirrored.load(points),
        Route::Merged => {
            let added = points.split_off(points.len() * 4 / 5);
            mirrored.load(points);
            mirrored.upsert(added);
            mirrored.partition.merge().unwrap();
        }
        Route::Flushed => {
            let added = points.split_off(points.len() * 4 / 5);
            mirrored.load(points);
            for run in added.chunks(added.len().div_ceil(3).max(1)) {
                mirrored.upsert(run.to_vec());
                mirrored.partition.flush().unwrap();
            }
        }
        Route::Buffered => mirrored.upsert(points),
    }
    mirrored.partition.verify().unwrap();
    mirrored
}

fn holding(route: Route, space: Space, vectors: &[Vec<f32>]) -> Mirrored {
    filled(route, space, IndexOptions::default(), numbered(vectors))
}

fn numbered(vectors: &[Vec<f32>]) -> Vec<Point> {
    vectors.iter().zip(0..).map(|(values, id)| point(id, values)).collect()
}

fn uniform(seed: u64, count: usize, dimension: usize) -> Vec<Vec<f32>> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..count).map(|_| random_vector(&mut random, dimension)).collect()
}

#[test]
fn a_thousand_copies_of_the_central_point_cost_other_queries_no_recall() {
    let (space, plain, queries) =
        (space(16, Metric::L2), uniform(0, 10_000, 16), uniform(1, 300, 16));
    let from_centre =
        |values: &&Vec<f32>| (distance(space, &[0.0; 16], &point(0, values)) * 1e6) as u64;
    let central = plain.iter().min_by_key(from_centre).unwrap();
    let with_copies = [plain.clone(), vec![central.clone(); 1000]].concat();
    for route in ROUTES {
        let [without, with] = [&plain, &with_copies].map(|vectors| holding(route, space, vectors));
        let [expected, found] =
            [&without, &with].map(|m| m.mean_recall(&queries, SearchParams::top(10)));
        assert!(expected >= 0.95 && found >= expected - 0.01, "{found} against {expected}");
        assert_eq!(with.recall(central, SearchParams::top(1001)), 1.0);
    }
}

#[test]
fn two_hundred_ids_with_one_vector_are_all_found() {
    let options = IndexOptions { degree: Some(32), ..IndexOptions::default() };
    for (route, others) in ROUTES.into_iter().flat_map(|route| [(route, 0), (route, 5000)]) {
        let vectors = [uniform(0, others, 8), vec![vec![0.5; 8]; 200]].concat();
        let mirrored = filled(route, SPACE, options, numbered(&vectors));
        assert_eq!(mirrored.recall(&[0.5; 8], SearchParams::top(200)), 1.0);
    }
}

#[test]
fn one_far_point_is_found_with_the_rest_and_by_itself() {
    for (route, close) in ROUTES.into_iter().flat_map(|route| [(route, 100), (route, 3000)]) {
        let mut vectors = uniform(0, close, 8);
        vectors.insert(close * 9 / 10, vec![1000.0; 8]);
        let mirrored = holding(route, SPACE, &vectors);
        assert_eq!(mirrored.recall(&[0.0; 8], SearchParams::top(close as u32 + 1)), 1.0);
        assert_eq!(mirrored.recall(&[1000.0; 8], SearchParams::top(1)), 1.0);
    }
}

#[test]
fn points_far_outside_a_very_sharp_codebook_are_all_found() {
    let mut vectors = uniform(0, 1000, 4);
    vectors[..800].iter_mut().for_each(|values| values[0] = 0.0);
    vectors[800..].iter_mut().zip(1..).for_each(|(values, rank)| values[0] = rank as f32);
    for (route, metric) in ROUTES.into_iter().flat_map(|it| [(it, Metric::L2), (it, Metric::Dot)]) {
        let mirrored = holding(route, space(4, metric), &vectors);
        assert_eq!(mirrored.recall(&[1.0, 0.0, 0.0, 0.0], SearchParams::top(1000)), 1.0);
        assert!(mirrored.mean_recall(&vectors[980..], SearchParams::top(10)) >= 0.95);
    }
}

#[test]
fn a_zero_vector_has_cosine_similarity_zero() {
    let vectors = [uniform(0, 1000, 8), vec![vec![0.0; 8]; 10]].concat();
    for route in ROUTES {
        let mirrored = holding(route, space(8, Metric::Cosine), &vectors);
        let hits = search(&mirrored.partition, &vectors[0], SearchParams::top(1010)).unwrap();
        let zeros = hits.iter().filter(|hit| hit.id >= PointId::Number(1000));
        assert_eq!(zeros.map(|hit| hit.distance).collect::<Vec<_>>(), [1.0; 10]);
        assert_eq!(mirrored.recall(&[0.0; 8], SearchParams::top(10)), 1.0);
        assert!(mirrored.mean_recall(&vectors[..20], SearchParams::top(10)) >= 0.95);
    }
}

#[test]
fn a_bad_row_is_named_and_nothing_of_its_batch_is_stored() {
    let mut mirrored = Mirrored::new();
    let with_value = |value| point(9, &[0.0, 0.0, value, 0.0, 0.0, 0.0, 0.0, 0.0]);
    let bad_rows = [
        (with_value(f32::NAN), "column 2 is NaN"),
        (with_value(f32::NEG_INFINITY), "column 2 is -inf"),
        (with_value(1e20), "column 2 is 1e20"),
        (point(9, &[0.0; 7]), "dimension 7"),
        (Point { payload: Some(b"[1".to_vec()), ..with_value(0.0) }, "payload"),
    ];
    for (bad, cause) in bad_rows {
        let batch = vec![point(1, &[1.0; 8]), bad];
        let mut loader = mirrored.partition.load().unwrap();
        for error in
            [loader.push(&batch).unwrap_err(), mirrored.partition.upsert(batch).unwrap_err()]
        {
            let message = error.to_string();
            assert_eq!(error.kind(), ErrorKind::Invalid);
            assert!(message.starts_with("row 1 (id 9)") && message.contains(cause), "{message}");
        }
        loader.finish().unwrap();
    }
    mirrored.crash(Crash::Kill);
    mirrored.check();
    let refusal = search(&mirrored.partition, &[1e20; 8], SearchParams::top(1)).unwrap_err();
    assert!(refusal.to_string().starts_with("query 0: column 0 is 1e20"), "{refusal}");
}

#[test]
fn the_largest_values_allowed_have_right_and_finite_distances() {
    let vectors = [uniform(0, 400, 8), vec![vec![1e16; 8], vec![-1e16; 8]]].concat();
    for (route, metric) in
        ROUTES.into_iter().flat_map(|r| [Metric::L2, Metric::Cosine, Metric::Dot].map(|m| (r, m)))
    {
        let mirrored = holding(route, space(8, metric), &vectors);
        assert_eq!(mirrored.recall(&[1e16; 8], SearchParams::top(1)), 1.0);
        assert_eq!(mirrored.recall(&[0.5; 8], SearchParams::top(402)), 1.0);
    }
}

#[test]
fn dot_products_keep_their_recall_when_norms_spread_log_normally() {
    let (mut vectors, mut random) = (uniform(0, 9000, 24), StdRng::seed_from_u64(1));
    for values in &mut vectors {
        let normal: f32 = (0..12).map(|_| random.random::<f32>() - 0.5).sum();
        values.iter_mut().for_each(|value| *value *= normal.exp());
    }
    for route in ROUTES {
        let mirrored = holding(route, space(24, Metric::Dot), &vectors);
        let recall = mirrored.mean_recall(&uniform(2, 100, 24), SearchParams::top(10));
        assert!(recall >= 0.95, "{recall}");
    }
}

#[test]
fn few_points_give_exact_answers_whatever_k() {
    for (route, count) in
        ROUTES.into_iter().flat_map(|r| [0, 1, 2, 100, 255, 256, 257].map(|n| (r, n)))
    {
        let mirrored = holding(route, SPACE, &uniform(count as u64, count, 8));
        for k in [1, 10, 1000] {
            assert_eq!(mirrored.mean_recall(&uniform(9, 10, 8), SearchParams::top(k)), 1.0);
        }
    }
}

#[test]
fn random_bits_come_back_exactly_in_any_dimension_and_element_type() {
    let mut random = StdRng::seed_from_u64(0);
    let shapes = [1, 3, 1007, 1536, 4096].map(|dimension| (dimension, Element::F32));
    let narrow = [Element::F16, Element::U8, Element::I8].map(|element| (67, element));
    for (dimension, element) in shapes.into_iter().chain(narrow) {
        let (space, one) =
            (Space { dimension, element, ..SPACE }, Space { dimension: 1, element, ..SPACE });
        let bits =
            std::iter::repeat_with(|| random.random::<[u8; 4]>()[..element.size_bytes()].to_vec());
        let mut values = bits.filter(|value| one.check_vector(value).is_ok());
        let make = |id: u64| {
            let vector = values.by_ref().take(dimension).flatten().collect();
            Point { id: id.into(), vector, payload: None }
        };
        let points: Vec<Point> = (0..60).map(make).collect();
        let mut mirrored = filled(Route::Merged, space, IndexOptions::default(), points.clone());
        mirrored.upsert(points[..5].to_vec());
        mirrored.crash(Crash::LoseAll);
        mirrored.check();
        for point in points.iter().step_by(7) {
            assert_eq!(mirrored.recall(&space.widen(&point.vector), SearchParams::top(1)), 1.0);
        }
    }
}

#[test]
fn ten_distinct_rows_with_constant_columns_are_found() {
    let distinct: Vec<_> =
        uniform(0, 10, 4).into_iter().map(|some| [some, vec![7.0; 12]].concat()).collect();
    let vectors: Vec<_> = distinct.iter().cycle().take(5000).cloned().collect();
    for route in ROUTES {
        let mirrored = holding(route, space(16, Metric::L2), &vectors);
        for k in [10, 500] {
            assert_eq!(mirrored.mean_recall(&distinct, SearchParams::top(k)), 1.0);
        }
    }
}
