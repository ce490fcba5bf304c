//! Random sequences of every operation, against a plain map.

use dvs_shared::{Filter, PointId, Scroll, Search, SearchParams};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixture::{Map, Mirrored, SPACE, exact, id, open, points, random_vector, recall};
use crate::simulated_disk::Crash;

const IDS: u64 = 1500;

#[test]
fn random_operations_agree_with_a_map() {
    for seed in 0..8 {
        println!("seed {seed}");
        let (mut random, mut model) = (StdRng::seed_from_u64(seed), Mirrored::new());
        let recalls: Vec<f64> = (0..150).filter_map(|_| step(&mut random, &mut model)).collect();
        assert!(recalls.iter().sum::<f64>() >= 0.95 * recalls.len() as f64, "{recalls:?}");
        model.check();
        model.partition.verify().unwrap();
        assert_eq!(model.partition.info().bytes.total(), model.disk.size_bytes());
    }
}

/// Gives the recall of an approximate search.
fn step(random: &mut StdRng, model: &mut Mirrored) -> Option<f64> {
    let count = [1, 5, 40, 600][random.random_range(0..4)];
    let numbers: Vec<u64> = (0..count).map(|_| random.random_range(0..IDS)).collect();
    let ids: Vec<PointId> = numbers.iter().copied().map(id).collect();
    match random.random_range(0..100) {
        0..25 => model.upsert(points(random.random(), numbers)),
        25..37 => model.delete(ids),
        37 => model.delete(model.map.keys().copied().collect()),
        38..50 => model.partition.merge().unwrap(),
        50..55 => model.partition.collect_garbage().unwrap(),
        55..57 => model.partition.rebuild().unwrap(),
        57..60 => model.partition.maintain().unwrap(),
        60..63 => model.crash(Crash::LoseSome(random.random())),
        63..66 => {
            model.partition.close();
            model.partition = open(&model.disk).unwrap();
        }
        66..72 => {
            let wanted: Vec<_> = ids.iter().filter_map(|id| model.map.get(id).cloned()).collect();
            assert_eq!(model.partition.view().get(&ids, true, true).unwrap(), wanted);
        }
        72..75 => model.check(),
        _ => return Some(filtered_reads(random, model, ids[0])),
    }
    None
}

fn filtered_reads(random: &mut StdRng, model: &Mirrored, first: PointId) -> f64 {
    let json = format!(
        r#"{{"must":[{{"key":"tag","match":{{"value":{}}}}}]}}"#,
        random.random_range(0..5)
    );
    let filter = random.random_bool(0.5).then(|| Filter::from_json(&json).unwrap());
    let mut matching: Map = model.map.clone();
    matching.retain(|&id, point| {
        filter.as_ref().is_none_or(|f| f.matches(id, point.payload.as_deref()))
    });

    let view = model.partition.view();
    assert_eq!(view.count(filter.as_ref()).unwrap(), matching.len() as u64);
    let scroll =
        Scroll { first: Some(first), limit: 20, filter: filter.clone(), ..Scroll::default() };
    let page = view.scroll(&scroll).unwrap();
    let scrolled: Vec<_> = page.points.iter().map(|point| point.id).chain(page.next).collect();
    assert_eq!(scrolled, matching.range(first..).take(21).map(|(&id, _)| id).collect::<Vec<_>>());

    let (query, k) =
        (random_vector(random, SPACE.dimension), [1, 10, 100][random.random_range(0..3)]);
    let [exactly, roughly] = [exact(k), SearchParams::top(k)].map(|params| {
        let plain = Search::new(vec![query.clone()], params);
        let search =
            Search { filter: filter.clone(), with_payload: true, with_vector: true, ..plain };
        let answer = model.partition.search(search).unwrap().remove(0);
        assert!(
            answer.hits.iter().map(|hit| matching.get(&hit.id)).eq(answer.points.iter().map(Some))
        );
        recall(SPACE, &matching, &query, k, &answer.hits)
    });
    assert_eq!(exactly, 1.0);
    roughly
}
