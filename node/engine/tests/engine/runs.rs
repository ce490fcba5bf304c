//! What each step of upkeep touches, and flushes that go on beside the other steps.

use std::sync::atomic::{AtomicBool, Ordering};

use dvs_engine::{MaintenanceTask, Partition};
use dvs_shared::{IndexOptions, Point, Result, Search, SearchParams};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixture::{
    Mirrored, SPACE, files_of, format, id, ids, index_tags, points, random_vector, roomy_pool,
};
use crate::simulated_disk::Crash;

fn indexed(count: u64) -> Mirrored {
    let options = IndexOptions { degree: Some(32), ..IndexOptions::default() };
    let mut mirrored = Mirrored::with(SPACE, options, |settings| {
        roomy_pool(settings);
        settings.cache_bytes = Some(1 << 20);
    });
    mirrored.load(points(0, 0..count));
    mirrored
}

/// Adds, replaces, deletes and edits a few points, old ones and those of the last runs, and flushes.
fn flush_changes(mirrored: &mut Mirrored, run: u64) {
    let new = 1_000_000 + 10 * run;
    mirrored.upsert(points(run, (new - 2..new + 10).chain(300 + 2 * run..302 + 2 * run)));
    mirrored.delete([new - 5, 400 + run].map(id).into());
    mirrored.set_tag([new - 14, new - 7, 450 + run, 451 + run].map(id).into(), run as i32 % 3);
    mirrored.partition.flush().unwrap();
}

fn join(partition: &Partition) -> Result<()> {
    partition.do_if_due(MaintenanceTask::Join)
}

fn gc(partition: &Partition) -> Result<()> {
    partition.do_if_due(MaintenanceTask::Gc)
}

/// The pages of the graph that some queries read from the disk, and find in the cache.
fn graph_reads(partition: &Partition) -> (u64, u64) {
    let mut random = StdRng::seed_from_u64(3);
    let queries = (0..200).map(|_| random_vector(&mut random, SPACE.dimension)).collect();
    let answers =
        partition.search(Search::new(queries, SearchParams::top(10).with_list(12))).unwrap();
    answers.iter().fold((0, 0), |sum, it| (sum.0 + it.cost.graph_pages, sum.1 + it.cost.cache_hits))
}

#[test]
fn a_flush_writes_the_same_beside_an_index_of_any_size_and_keeps_every_file() {
    let written = [1000, 16_000].map(|count| {
        let mut mirrored = indexed(count);
        let before = mirrored.disk.files();
        flush_changes(&mut mirrored, 1);
        let after = mirrored.disk.files();
        let gone = before.iter().filter(|(path, bytes)| after.get(*path) != Some(bytes));
        assert_eq!(gone.count(), 2, "only the manifest and the log change");
        mirrored.check();
        mirrored.partition.info().upkeep.merge_bytes
    });
    assert!(written[0].abs_diff(written[1]) < 100, "{written:?}");
}

#[test]
fn gc_leaves_the_graph_the_ids_and_the_cache_and_so_does_a_flush() {
    let mut mirrored = indexed(12_000);
    mirrored.delete((0..12_000).step_by(5).map(id).collect());
    mirrored.partition.merge().unwrap();
    let (before, files) =
        (mirrored.partition.info(), ["graph", "ids"].map(|it| files_of(&mirrored.disk, it)));
    let (read, _) = graph_reads(&mirrored.partition);

    gc(&mirrored.partition).unwrap();
    let after = mirrored.partition.info();
    assert_eq!(files, ["graph", "ids"].map(|it| files_of(&mirrored.disk, it)));
    assert!(after.garbage_points < before.garbage_points / 10, "{after:?}");
    assert!(after.bytes.codes < before.bytes.codes && after.bytes.vectors < before.bytes.vectors);
    flush_changes(&mut mirrored, 1);
    let (read_again, cached) = graph_reads(&mirrored.partition);
    assert!(read > 20 && read_again <= read / 10 && cached > read, "{read} {read_again} {cached}");

    // Without the scan of cells, a search finds its way only by the graph's stored numbers.
    let mut random = StdRng::seed_from_u64(5);
    let queries: Vec<_> = (0..30).map(|_| random_vector(&mut random, SPACE.dimension)).collect();
    let walk = SearchParams::top(10).with_techniques(Default::default(), false);
    for _ in 0..2 {
        assert!(mirrored.mean_recall(&queries, walk) >= 0.95);
        mirrored.partition.verify().unwrap();
        mirrored.check();
        mirrored.crash(Crash::LoseAll);
        mirrored.partition.merge().unwrap();
    }
}

#[test]
fn payload_edits_never_write_a_vector_or_the_graph() {
    let mut mirrored = indexed(1024);
    index_tags(&mirrored.partition);
    let files =
        |it: &Mirrored| ["vectors", "codes", "graph", "ids"].map(|kind| files_of(&it.disk, kind));
    let (before, payloads) = (files(&mirrored), files_of(&mirrored.disk, "payloads"));
    for round in 0..16 {
        mirrored.set_tag(ids(50 * round..50 * round + 70), round as i32 % 3 - 1);
        mirrored.check();
        mirrored.partition.flush().unwrap();
        mirrored.partition.maintain().unwrap();
    }
    assert!(mirrored.partition.info().upkeep.log_bytes < 16 * 70 * SPACE.vector_bytes() as u64);
    mirrored.partition.merge().unwrap();
    mirrored.partition.collect_garbage().unwrap();
    assert_eq!(files(&mirrored), before);
    let rewritten = files_of(&mirrored.disk, "payloads");
    assert!(rewritten.len() == payloads.len() && rewritten != payloads);
    assert!(files_of(&mirrored.disk, "slots").is_empty());
    mirrored.crash(Crash::LoseAll);
    mirrored.check();
}

#[test]
fn runs_that_are_flushed_during_a_job_follow_it() {
    let jobs = [Partition::merge, join, gc, Partition::collect_garbage, Partition::rebuild];
    for (job, ending) in
        jobs.into_iter().zip([".graph", ".vectors", ".vectors", ".vectors", ".graph"])
    {
        let mut mirrored = indexed(3000);
        index_tags(&mirrored.partition);
        mirrored.delete(ids(1000..1600));
        mirrored.partition.merge().unwrap();
        (1..5).for_each(|run| flush_changes(&mut mirrored, run));
        mirrored
            .during((job, ending), |mirrored| (5..8).for_each(|run| flush_changes(mirrored, run)))
            .unwrap();
        assert!(mirrored.runs() > 0);
        for _ in 0..2 {
            mirrored.check();
            mirrored.partition.verify().unwrap();
            assert_eq!(mirrored.partition.info().bytes.total(), mirrored.disk.size_bytes());
            mirrored.crash(Crash::LoseAll);
            mirrored.partition.merge().unwrap();
        }
    }
}

#[test]
fn runs_stay_few_through_a_long_consolidation() {
    let mut mirrored = indexed(3000);
    flush_changes(&mut mirrored, 1);
    mirrored
        .during((Partition::merge, ".graph"), |mirrored| {
            for run in 2..50 {
                flush_changes(mirrored, run);
                assert!(mirrored.runs() <= 17);
            }
        })
        .unwrap();
    mirrored.partition.verify().unwrap();
    mirrored.check();
}

#[test]
fn a_consolidation_that_a_rebuild_overtakes_leaves_nothing_behind() {
    let mut mirrored = indexed(3000);
    flush_changes(&mut mirrored, 1);
    mirrored
        .during((Partition::merge, ".graph"), |mirrored| {
            mirrored.partition.rebuild().unwrap();
            flush_changes(mirrored, 2);
        })
        .unwrap();
    assert_eq!(mirrored.partition.info().bytes.total(), mirrored.disk.size_bytes());
    mirrored.crash(Crash::LoseAll);
    mirrored.check();
}

#[test]
fn every_task_on_a_thread_of_its_own_loses_no_write() {
    let mut mirrored = indexed(4000);
    index_tags(&mirrored.partition);
    let (partition, done) = (mirrored.partition.clone(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for task in MaintenanceTask::ALL {
            let (partition, done) = (&partition, &done);
            scope.spawn(move || {
                while !done.load(Ordering::SeqCst) {
                    partition.do_if_due(task).unwrap();
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
            });
        }
        let writer = scope.spawn(|| {
            let mut random = StdRng::seed_from_u64(8);
            for round in 0..200 {
                let [added, deleted, edited] = [(); 3]
                    .map(|()| (0..25).map(|_| random.random_range(0..5000)).collect::<Vec<_>>());
                mirrored.upsert(points(round, added));
                mirrored.delete(deleted.into_iter().take(5).map(id).collect());
                mirrored.set_tag(edited.into_iter().map(id).collect(), round as i32 % 3);
                mirrored.partition.flush().unwrap();
                if round % 20 == 0 {
                    mirrored.check();
                }
            }
        });
        let outcome = writer.join();
        done.store(true, Ordering::SeqCst);
        outcome.unwrap();
    });
    mirrored.partition.verify().unwrap();
    assert_eq!(mirrored.partition.info().bytes.total(), mirrored.disk.size_bytes());
    mirrored.crash(Crash::LoseAll);
    mirrored.check();
}

#[test]
fn a_small_partition_that_is_mostly_garbage_asks_for_upkeep_and_shrinks() {
    let with_text = |mut point: Point| {
        point.payload = Some(format!(r#"{{"text":"{:?}"}}"#, point.vector.repeat(30)).into());
        point
    };
    let mut overwritten = Mirrored::new();
    for round in 0..30 {
        overwritten.upsert(points(round, 0..20).into_iter().map(with_text).collect());
        assert!(round > 1 || !overwritten.partition.has_leftovers());
    }
    let mut emptied = indexed(5000);
    emptied.delete(ids(0..4900));
    for mirrored in [overwritten, emptied] {
        let before = mirrored.disk.size_bytes();
        assert!(mirrored.partition.has_leftovers());
        mirrored.partition.flush().unwrap();
        mirrored.partition.maintain().unwrap();
        assert!(mirrored.disk.size_bytes() < before / 5 && !mirrored.partition.has_leftovers());
        mirrored.check();
    }
}

#[test]
fn the_format_changes_at_the_first_run_or_edit_and_not_before() {
    let changes: [fn(&mut Mirrored); 2] =
        [|it| it.partition.flush().unwrap(), |it| it.set_tag(ids(7..8), 9)];
    for change in changes {
        let mut mirrored = indexed(500);
        mirrored.upsert(points(1, 0..5));
        mirrored.check();
        assert_eq!(format(&mirrored.disk), 1);
        change(&mut mirrored);
        assert_eq!(format(&mirrored.disk), 2);
    }
}

#[test]
fn upkeep_keeps_format_1_in_a_folder_that_has_only_been_read() {
    let mut mirrored = Mirrored::indexed_in_format_1(20_000);
    mirrored.upsert(points(1, 19_000..30_000));
    mirrored.crash(Crash::Kill);
    mirrored.partition.maintain().unwrap();
    assert_eq!((mirrored.partition.info().buffered_points, format(&mirrored.disk)), (0, 1));
    mirrored.check();
}

#[test]
fn an_index_of_format_1_is_measured_at_its_next_rebuild() {
    let mirrored = Mirrored::indexed_in_format_1(2000);
    assert_eq!((mirrored.partition.recall(), format(&mirrored.disk)), (None, 1));
    mirrored.partition.rebuild().unwrap();
    assert!(mirrored.partition.recall() >= Some(0.95) && format(&mirrored.disk) == 2);
    mirrored.check();
}
