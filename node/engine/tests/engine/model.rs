//! Random sequences of every operation, against a plain map.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use dvs_engine::{MaintenanceTask, Partition};
use dvs_shared::{PointId, Scroll, Search, SearchParams, Version};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixture::{
    FOLDER, Map, Mirrored, SPACE, exact, files_of, format, id, index_tags, points, random_vector,
    recall, settings, with_tag,
};
use crate::simulated_disk::Crash;

const IDS: u64 = 1500;

/// What stays the same when the partition is opened again.
struct Setup {
    version: Arc<AtomicU16>,
    has_index: bool,
    /// Small writes leave runs and garbage standing, where large ones would cause a build.
    batch_sizes: [usize; 4],
}

impl Setup {
    fn reopen(&self, model: &mut Mirrored) {
        model.partition.close();
        let (mut settings, version) = (settings(&model.disk), self.version.clone());
        settings.cluster_version = Some(Arc::new(move || Version(version.load(Ordering::SeqCst))));
        model.partition = Partition::open(FOLDER, settings).unwrap();
        if self.has_index {
            index_tags(&model.partition);
        }
    }
}

#[test]
fn random_operations_agree_with_a_map_before_and_after_the_change_of_format() {
    let mut most_runs = 0;
    for seed in 0..12 {
        println!("seed {seed}");
        let (mut model, batch_sizes) = match seed % 3 {
            0 => (Mirrored::new(), [1, 5, 40, 600]),
            1 => (Mirrored::indexed_in_format_1(IDS), [1, 5, 40, 150]),
            _ => (Mirrored::indexed_in_format_1(IDS), [1, 2, 5, 10]),
        };
        let setup = Setup { version: Arc::new(1.into()), has_index: seed % 2 == 0, batch_sizes };
        let (mut random, mut recalls) = (StdRng::seed_from_u64(seed), Vec::new());
        setup.reopen(&mut model);
        for number in 0..250 {
            if number == 60 {
                assert_eq!(format(&model.disk), 1);
                assert!(
                    files_of(&model.disk, "slots").is_empty()
                        && files_of(&model.disk, "index").is_empty()
                );
                setup.version.store(2, Ordering::SeqCst);
            }
            recalls.extend(step(&mut random, &mut model, &setup));
            most_runs = most_runs.max(model.runs());
        }
        assert!(recalls.iter().sum::<f64>() >= 0.95 * recalls.len() as f64, "{recalls:?}");
        model.check();
        model.partition.verify().unwrap();
        assert_eq!(format(&model.disk), 2);
        assert_eq!(model.partition.info().bytes.total(), model.disk.size_bytes());
    }
    assert!(most_runs >= 6, "{most_runs}");
}

/// Gives the recall of an approximate search.
fn step(random: &mut StdRng, model: &mut Mirrored, setup: &Setup) -> Option<f64> {
    let count = setup.batch_sizes[random.random_range(0..4)];
    let numbers: Vec<u64> = (0..count).map(|_| random.random_range(0..IDS)).collect();
    let ids: Vec<PointId> = numbers.iter().copied().map(id).collect();
    match random.random_range(0..100) {
        0..15 => model.upsert(points(random.random(), numbers)),
        15..24 => model.delete(ids),
        24 if count > 500 => model.delete(model.map.keys().copied().collect()),
        24..34 => model.set_tag(ids, random.random_range(-1..5)),
        34..49 => model.partition.flush().unwrap(),
        49..53 => model.partition.do_if_due(MaintenanceTask::Join).unwrap(),
        53..56 => model.partition.merge().unwrap(),
        56..58 => model.partition.collect_garbage().unwrap(),
        58 => model.partition.rebuild().unwrap(),
        59..62 => model.partition.maintain().unwrap(),
        62..64 => {
            model.crash(Crash::LoseSome(random.random()));
            setup.reopen(model);
        }
        64..66 => setup.reopen(model),
        66..72 => {
            let wanted: Vec<_> = ids.iter().filter_map(|id| model.map.get(id).cloned()).collect();
            assert_eq!(model.partition.view().get(&ids, true, true).unwrap(), wanted);
        }
        72..75 => model.check(),
        75 => model.partition.verify().unwrap(),
        _ => return Some(filtered_reads(random, model, ids[0])),
    }
    None
}

fn filtered_reads(random: &mut StdRng, model: &Mirrored, first: PointId) -> f64 {
    let filter = random.random_bool(0.5).then(|| with_tag(random.random_range(0..5)));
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
