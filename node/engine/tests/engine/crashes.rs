//! A crash, and an error, at every file operation of a write and of each kind of upkeep.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dvs_engine::{MaintenanceTask, Partition};
use dvs_shared::{ErrorKind, IndexOptions, Result, Version};
use parking_lot::Mutex;

use crate::fixture::{
    FOLDER, Map, Mirrored, SPACE, contents, format, ids, index_tags, points, set_tag, settings,
};
use crate::simulated_disk::{Crash, SimulatedDisk};

/// As a replica of an upgraded cluster, whose upkeep brings format 2 without waiting for a write.
fn open(disk: &SimulatedDisk) -> Result<Partition> {
    let mut settings = settings(disk);
    settings.cluster_version = Some(Arc::new(|| Version::NEWEST));
    Partition::open(FOLDER, settings)
}

/// It has an index of two segments with garbage in them, and unflushed upserts and deletes. It is
/// of format 1, so that what follows changes the format too.
fn busy_partition() -> Mirrored {
    let mut mirrored = Mirrored::with(SPACE, IndexOptions::default(), |settings| {
        settings.cluster_version = Some(Arc::new(|| Version::V1));
    });
    mirrored.load(points(0, 0..300));
    mirrored.delete(ids(0..80));
    mirrored.partition.merge().unwrap();
    mirrored.upsert(points(1, 290..320));
    mirrored.delete(ids(100..110));
    assert_eq!(format(&mirrored.disk), 1);
    mirrored.crash(Crash::Kill);
    mirrored
}

/// It has edits that wait for GC, four runs that add, delete and edit, and more of that in its log.
fn partition_with_runs() -> Mirrored {
    let mut mirrored = Mirrored::indexed(300);
    mirrored.set_tag(ids(0..60), 1);
    mirrored.partition.merge().unwrap();
    for run in 0..5 {
        mirrored.partition.flush().unwrap();
        mirrored.upsert(points(run, 298 + run..301 + run));
        mirrored.delete(ids(run..run + 1));
        mirrored.set_tag(ids(58 + run..61 + run), 2 + run as i32);
    }
    assert_eq!(mirrored.runs(), 4);
    mirrored
}

type Operation = fn(&Partition) -> Result<()>;

const OPERATIONS: [(&str, Operation); 8] = [
    ("upsert", |partition| partition.upsert(points(2, 250..350))),
    ("delete", |partition| partition.delete(ids(200..310))),
    ("edit", |partition| set_tag(partition, ids(280..295), 7)),
    ("flush", Partition::flush),
    ("merge", Partition::merge),
    ("GC", Partition::collect_garbage),
    ("rebuild", Partition::rebuild),
    ("indexing", |partition| {
        partition.set_payload_indexes(Vec::new());
        index_tags(partition);
        partition.do_if_due(MaintenanceTask::Index)
    }),
];

const OPERATIONS_ON_RUNS: [(&str, Operation); 3] = [
    ("join", |partition| partition.do_if_due(MaintenanceTask::Join)),
    ("GC of edits", |partition| partition.do_if_due(MaintenanceTask::Gc)),
    ("merge with indexes", |partition| {
        index_tags(partition);
        partition.merge()
    }),
];

/// Calls `test` with each operation, and the partition that it starts from.
fn for_each_operation(test: impl Fn(&Mirrored, &str, Operation)) {
    let start = busy_partition();
    OPERATIONS.into_iter().for_each(|(name, operation)| test(&start, name, operation));
    let start = partition_with_runs();
    OPERATIONS_ON_RUNS.into_iter().for_each(|(name, operation)| test(&start, name, operation));
}

/// Gives what each kind of crash would leave before each file operation, and after the last.
pub fn crashes_during(
    disk: &SimulatedDisk,
    work: impl FnOnce(),
) -> [Vec<(String, SimulatedDisk)>; 2] {
    let left = Arc::new(Mutex::new(Vec::new()));
    let noted = left.clone();
    let note = move |disk: &SimulatedDisk, moment: &str| {
        let mut noted = noted.lock();
        let seed = noted.len() as u64;
        for crash in [Crash::LoseAll, Crash::LoseSome(seed), Crash::LoseSome(seed + 1), Crash::Kill]
        {
            noted.push((format!("{crash:?} before {moment}"), disk.after(crash)));
        }
        Ok(())
    };
    disk.set_hook(note.clone());
    work();
    disk.clear_hook();
    let during = std::mem::take(&mut *left.lock());
    note(disk, "nothing").unwrap();
    [during, std::mem::take(&mut *left.lock())]
}

/// The disk opens with one of the `allowed` contents, keeps them, and takes the next merge.
fn check_recovery(moment: &str, disk: SimulatedDisk, allowed: &[&Map]) {
    println!("{moment}");
    let partition = open(&disk).unwrap();
    // As the only replica would.
    partition.commit(partition.log_state().last.seq).unwrap();
    let map = contents(&partition).unwrap();
    assert!(allowed.contains(&&map), "the points differ");
    assert_eq!(partition.info().bytes.total(), disk.size_bytes(), "debris is left");
    let mut mirrored = Mirrored { disk, partition, map };
    mirrored.crash(Crash::LoseAll);
    mirrored.upsert(points(3, 400..402));
    mirrored.partition.merge().unwrap();
    mirrored.partition.verify().unwrap();
    mirrored.check();
}

#[test]
fn a_crash_at_any_file_operation_keeps_every_acknowledged_write() {
    for_each_operation(|start, name, operation| {
        let disk = start.disk.after(Crash::Kill);
        let partition = open(&disk).unwrap();
        let [during, after] = crashes_during(&disk, || operation(&partition).unwrap());
        assert!(!during.is_empty(), "the {name} did nothing");
        let done = contents(&partition).unwrap();
        assert_eq!(done == start.map, !matches!(name, "upsert" | "delete" | "edit"));
        during.into_iter().for_each(|(at, disk)| check_recovery(&at, disk, &[&start.map, &done]));
        after.into_iter().for_each(|(at, disk)| check_recovery(&at, disk, &[&done]));
    });
}

#[test]
fn a_crash_while_recovering_from_one_loses_nothing() {
    let start = busy_partition();
    let [torn, _] = crashes_during(&start.disk, || OPERATIONS[0].1(&start.partition).unwrap());
    let done = contents(&start.partition).unwrap();
    for (_, disk) in torn {
        let [during, _] = crashes_during(&disk, || drop(open(&disk).unwrap()));
        for (moment, disk) in during {
            let found = contents(&open(&disk).unwrap()).unwrap();
            assert!(found == start.map || found == done, "{moment}");
        }
    }
}

#[test]
fn a_crash_in_creation_or_a_bulk_load_leaves_all_or_nothing() {
    let (disk, loaded) = (SimulatedDisk::default(), points(0, 0..100));
    let create = |disk| Partition::create(FOLDER, SPACE, IndexOptions::default(), settings(&disk));
    let [during, after] = crashes_during(&disk, || {
        let mut loader = create(disk.clone()).unwrap().load().unwrap();
        loader.push(&loaded).unwrap();
        loader.finish().unwrap();
    });
    let all: Map = loaded.into_iter().map(|point| (point.id, point)).collect();
    for (moment, disk) in during {
        let partition = open(&disk).or_else(|error| {
            assert_eq!(error.kind(), ErrorKind::NotFound, "{moment}");
            create(disk)
        });
        let found = contents(&partition.unwrap()).unwrap();
        assert!(found.is_empty() || found == all, "{moment}");
    }
    after.into_iter().for_each(|(moment, disk)| check_recovery(&moment, disk, &[&all]));
}

#[test]
fn errors_from_any_file_operation_on_lose_nothing_and_pass() {
    for_each_operation(|start, name, operation| {
        for first_failing in 0.. {
            let disk = start.disk.after(Crash::Kill);
            let (partition, seen) = (open(&disk).unwrap(), Arc::new(AtomicUsize::new(0)));
            let count = seen.clone();
            disk.set_hook(move |_, _| {
                match count.fetch_add(1, Ordering::Relaxed) < first_failing {
                    true => Ok(()),
                    false => Err(io::Error::other("the device failed")),
                }
            });
            let outcome = operation(&partition);
            disk.clear_hook();
            if seen.load(Ordering::Relaxed) <= first_failing {
                break;
            }
            println!("{name} with errors from operation {first_failing} on: {outcome:?}");
            let map = contents(&partition).unwrap();
            if let Err(error) = outcome {
                assert!(error.to_string().contains("the device failed"), "{error}");
                assert!(map == start.map, "a failed {name} changed the points");
            }
            let mut mirrored = Mirrored { disk, partition, map };
            mirrored.upsert(points(3, 400..402));
            mirrored.crash(Crash::LoseSome(first_failing as u64));
            mirrored.check();
        }
    });
}
