//! Upserts and deletes, around and during merges, collections and rebuilds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dvs_engine::{Partition, Settings};
use dvs_shared::{ErrorKind, Filter, IndexOptions, Point, Scroll, Search, SearchParams};
use parking_lot::Mutex;

use crate::fixture::{Mirrored, SPACE, id, ids, open, point, points, roomy_pool, search};
use crate::simulated_disk::Crash;

const CENTRE: [f32; 8] = [0.0; 8];

#[test]
fn deleting_the_hits_until_none_is_left_always_gives_k_or_all() {
    for merges in [false, true] {
        let mut mirrored = Mirrored::indexed(2000);
        mirrored.upsert(points(1, 1950..2050));
        for round in 0.. {
            mirrored.recall(&CENTRE, SearchParams::top(45));
            let hits = search(&mirrored.partition, &CENTRE, SearchParams::top(45)).unwrap();
            if hits.is_empty() {
                break;
            }
            mirrored.delete(hits.iter().map(|hit| hit.id).collect());
            if merges && round % 3 == 0 {
                mirrored.partition.merge().unwrap();
            }
        }
        assert!(mirrored.map.is_empty());
    }
}

#[test]
fn deleting_where_searches_start_and_all_around_it_leaves_k_good_hits() {
    let mut mirrored = Mirrored::indexed(5000);
    let central = search(&mirrored.partition, &CENTRE, SearchParams::top(1000)).unwrap();
    mirrored.delete(central.iter().map(|hit| hit.id).collect());
    for step in [Partition::verify, Partition::merge, Partition::collect_garbage] {
        step(&mirrored.partition).unwrap();
        assert!(mirrored.recall(&CENTRE, SearchParams::top(20)) >= 0.7);
    }
    mirrored.partition.verify().unwrap();
}

#[test]
fn writes_before_during_and_at_the_very_end_of_a_job_outlive_it_and_a_restart() {
    let jobs = [Partition::merge, Partition::collect_garbage, Partition::rebuild];
    for (job, ending) in jobs.into_iter().zip([".graph", ".vectors", ".graph"]) {
        let mut mirrored = Mirrored::indexed(1000);
        mirrored.delete(ids(500..700));
        mirrored.partition.merge().unwrap();
        mirrored.upsert(points(1, 1000..1050));
        mirrored.delete([0, 1000].map(id).into());
        let last_delete = Arc::new(Mutex::new(None));
        mirrored
            .during((job, ending), |mirrored| {
                mirrored.delete([1, 1001].map(id).into());
                mirrored.upsert(points(2, [0, 2, 1002, 2000]));
                mirrored.check();
                // This one is sent while the job is switching the manifest.
                let (partition, started) = (mirrored.partition.clone(), last_delete.clone());
                mirrored.disk.set_hook(move |_, operation| {
                    if operation.starts_with("rename") {
                        let partition = partition.clone();
                        let delete = move || partition.delete([3, 1003].map(id).into());
                        started.lock().get_or_insert_with(|| std::thread::spawn(delete));
                    }
                    Ok(())
                });
            })
            .unwrap();
        mirrored.disk.clear_hook();
        last_delete.lock().take().unwrap().join().unwrap().unwrap();
        mirrored.map.retain(|known, _| ![3, 1003].map(id).contains(known));
        mirrored.check();
        mirrored.crash(Crash::LoseAll);
        mirrored.check();
        mirrored.partition.merge().unwrap();
        mirrored.check();
    }
}

#[test]
fn a_rebuild_carries_over_more_writes_than_the_buffer_holds() {
    let mut mirrored = Mirrored::with(SPACE, IndexOptions::default(), |settings| {
        roomy_pool(settings);
        settings.buffer_bytes = Some(30_000);
    });
    mirrored.load(points(0, 0..1000));
    mirrored
        .during((Partition::rebuild, ".graph"), |mirrored| {
            for round in 0..10 {
                mirrored.upsert(points(round, 980 + 30 * round..1020 + 30 * round));
                mirrored.delete(ids(10 * round..10 * round + 10));
            }
            mirrored.partition.collect_garbage().unwrap();
            assert!(mirrored.partition.info().upkeep.merges >= 3);
        })
        .unwrap();
    let info = mirrored.partition.info();
    assert_eq!((info.upkeep.builds, info.bytes.total()), (2, mirrored.disk.size_bytes()));
    mirrored.check();
    mirrored.crash(Crash::LoseAll);
    mirrored.check();
}

#[test]
fn a_cancelled_rebuild_leaves_the_old_index_and_no_files() {
    let mut mirrored = Mirrored::indexed(500);
    let before = mirrored.disk.files();
    let outcome = mirrored.during((Partition::rebuild, ".graph"), |mirrored| {
        assert!(mirrored.partition.info().progress.is_some_and(|progress| progress.fraction > 0.0));
        mirrored.partition.cancel_rebuild();
    });
    assert!(outcome.unwrap_err().to_string().contains("cancelled"));
    assert!(mirrored.disk.files() == before && !mirrored.partition.info().busy);
    mirrored.partition.rebuild().unwrap();
    mirrored.check();
}

#[test]
fn the_last_of_one_id_in_a_batch_wins() {
    for mut mirrored in [Mirrored::new(), Mirrored::indexed(300)] {
        let batch = points(1, [7; 5]);
        mirrored.upsert(batch.clone());
        assert_eq!(mirrored.partition.get(id(7)).unwrap().as_ref(), batch.last());
        mirrored.check();
        mirrored.partition.merge().unwrap();
        mirrored.check();
    }
}

#[test]
fn a_moved_point_matches_neither_its_old_vector_nor_its_old_payload() {
    let mut mirrored = Mirrored::new();
    let at =
        |value, payload: &str| Point { payload: Some(payload.into()), ..point(1, &[value; 8]) };
    mirrored.load(points(0, 2..3000).into_iter().chain([at(0.0, r#"{"old":1}"#)]).collect());
    mirrored.upsert(vec![at(50.0, r#"{"new":1}"#)]);
    let ids_with = |partition: &Partition, key: &str| {
        let json = format!(r#"{{"must":[{{"key":"{key}","match":{{"value":1}}}}]}}"#);
        let filter = Some(Filter::from_json(&json).unwrap());
        let search = Search {
            filter: filter.clone(),
            ..Search::new(vec![CENTRE.into()], SearchParams::top(5))
        };
        let hits = partition.search(search).unwrap().remove(0).hits;
        let page =
            partition.view().scroll(&Scroll { limit: 5, filter, ..Scroll::default() }).unwrap();
        assert!(page.points.iter().map(|point| point.id).eq(hits.iter().map(|hit| hit.id)));
        hits.iter().map(|hit| hit.id).collect::<Vec<_>>()
    };
    for step in
        [Partition::verify, Partition::merge, Partition::collect_garbage, Partition::rebuild]
    {
        let partition = &mirrored.partition;
        step(partition).unwrap();
        assert!(
            search(partition, &CENTRE, SearchParams::top(50))
                .unwrap()
                .iter()
                .all(|hit| hit.id != id(1))
        );
        assert_eq!(search(partition, &[50.0; 8], SearchParams::top(1)).unwrap()[0].id, id(1));
        assert_eq!((ids_with(partition, "old"), ids_with(partition, "new")), (vec![], vec![id(1)]));
    }
}

#[test]
fn a_partition_can_be_emptied_rebuilt_and_filled_again() {
    let mut mirrored = Mirrored::indexed(1000);
    for doomed in [0..990, 990..1000] {
        mirrored.delete(ids(doomed));
        mirrored.partition.rebuild().unwrap();
        mirrored.check();
    }
    assert!(mirrored.disk.size_bytes() < 200);
    mirrored.upsert(points(1, 0..10));
    mirrored.partition.merge().unwrap();
    mirrored.crash(Crash::LoseAll);
    mirrored.check();
}

#[test]
fn endless_churn_grows_neither_the_disk_nor_the_ram() {
    let mut mirrored = Mirrored::with(SPACE, IndexOptions::default(), |settings| {
        settings.buffer_bytes = Some(100_000);
        settings.segment_bytes = 32 << 10;
    });
    mirrored.load(points(0, 0..3000));
    let fresh = mirrored.partition.info();
    for round in 0..40 {
        mirrored.delete(ids(200 * round..200 * (round + 1)));
        mirrored.upsert(points(round, 3000 + 200 * round..3000 + 200 * (round + 1)));
        mirrored.partition.maintain().unwrap();
        let info = mirrored.partition.info();
        assert!(info.bytes.total() < 2 * fresh.bytes.total(), "{info:?}");
        assert!(info.ram_bytes < 2 * fresh.ram_bytes && info.garbage_points < 1500, "{info:?}");
    }
    let info = mirrored.partition.info();
    assert_eq!(
        (info.upkeep.merges, info.upkeep.builds),
        (60, 1),
        "40 flushes, and a consolidation after every second"
    );
    assert!(info.upkeep.gc_bytes > 0 && info.upkeep.log_bytes > 8000 * 32);
    assert!(info.rebuild_would_pay && !fresh.rebuild_would_pay);
    mirrored.check();
    mirrored.partition.verify().unwrap();
    mirrored.crash(Crash::LoseAll);
    assert_eq!(mirrored.partition.info().upkeep, info.upkeep);
}

#[test]
fn a_view_outlives_the_files_of_its_generation() {
    let mut mirrored = Mirrored::indexed(500);
    mirrored.upsert(points(1, 490..510));
    let view = mirrored.partition.view();
    let (digest, before) = (view.digest().unwrap(), view.get(&ids(0..600), true, true).unwrap());
    mirrored.partition.rebuild().unwrap();
    assert_eq!(mirrored.partition.view().digest().unwrap(), digest);
    mirrored.upsert(points(2, 0..1));
    assert_ne!(mirrored.partition.view().digest().unwrap().hash, digest.hash);
    assert_eq!(
        (view.digest().unwrap(), view.get(&ids(0..600), true, true).unwrap()),
        (digest, before)
    );
}

#[test]
fn writers_that_wait_together_share_a_sync() {
    let mut mirrored = Mirrored::new();
    let syncs = Arc::new(AtomicUsize::new(0));
    let counted = syncs.clone();
    mirrored.disk.set_hook(move |_, operation| {
        if operation.starts_with("sync") {
            counted.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        Ok(())
    });
    let all = points(0, 0..32);
    std::thread::scope(|scope| {
        for point in &all {
            scope.spawn(|| mirrored.partition.upsert(vec![point.clone()]).unwrap());
        }
    });
    assert!(syncs.load(Ordering::Relaxed) < all.len());
    mirrored.map.extend(all.into_iter().map(|point| (point.id, point)));
    mirrored.crash(Crash::LoseAll);
    mirrored.check();
}

#[test]
fn a_folder_has_one_owner_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let create =
        || Partition::create(folder.path(), SPACE, IndexOptions::default(), Settings::default());
    let reopen = || Partition::open(folder.path(), Settings::default());
    assert_eq!(reopen().err().unwrap().kind(), ErrorKind::NotFound);
    let first = create().unwrap();
    let refusal = reopen().err().unwrap();
    assert_eq!(refusal.kind(), ErrorKind::Conflict);
    assert!(refusal.to_string().contains("in use by another process"), "{refusal}");
    first.close();
    assert_eq!(first.delete(ids(0..1)).unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(create().err().unwrap().kind(), ErrorKind::Conflict);
    reopen().unwrap();
}

#[test]
fn a_bulk_load_needs_a_partition_that_is_empty_and_stays_so() {
    let mut mirrored = Mirrored::new();
    let mut loader = mirrored.partition.load().unwrap();
    loader.push(&points(0, 0..50)).unwrap();
    mirrored.upsert(points(1, 0..1));
    assert_eq!(loader.finish().unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(mirrored.partition.load().err().unwrap().kind(), ErrorKind::Conflict);
    assert_eq!(mirrored.partition.info().bytes.total(), mirrored.disk.size_bytes());
    mirrored.partition.close();
    mirrored.partition = open(&mirrored.disk).unwrap();
    mirrored.check();
}
