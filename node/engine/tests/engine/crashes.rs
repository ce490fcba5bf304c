//! A crash, and an error, at every file operation of a write, a merge, a GC and a rebuild.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dvs_engine::Partition;
use dvs_shared::{ErrorKind, IndexOptions, Result};
use parking_lot::Mutex;

use crate::fixture::{FOLDER, Map, Mirrored, SPACE, contents, ids, open, points, settings};
use crate::simulated_disk::{Crash, SimulatedDisk};

/// It has an index of two segments with garbage in them, and unmerged upserts and deletes.
fn busy_partition() -> Mirrored {
    let mut mirrored = Mirrored::indexed(300);
    mirrored.delete(ids(0..80));
    mirrored.partition.merge().unwrap();
    mirrored.upsert(points(1, 290..320));
    mirrored.delete(ids(100..110));
    mirrored
}

type Operation = fn(&Partition) -> Result<()>;

const OPERATIONS: [(&str, Operation); 5] = [
    ("upsert", |partition| partition.upsert(points(2, 250..350))),
    ("delete", |partition| partition.delete(ids(200..310))),
    ("merge", Partition::merge),
    ("GC", Partition::collect_garbage),
    ("rebuild", Partition::rebuild),
];

/// Gives what each kind of crash would leave before each file operation, and after the last.
fn crashes_during(disk: &SimulatedDisk, work: impl FnOnce()) -> [Vec<(String, SimulatedDisk)>; 2] {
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
    let start = busy_partition();
    for (name, operation) in OPERATIONS {
        let disk = start.disk.after(Crash::Kill);
        let partition = open(&disk).unwrap();
        let [during, after] = crashes_during(&disk, || operation(&partition).unwrap());
        assert!(!during.is_empty(), "the {name} did nothing");
        let done = contents(&partition).unwrap();
        assert_eq!(done == start.map, !matches!(name, "upsert" | "delete"));
        during.into_iter().for_each(|(at, disk)| check_recovery(&at, disk, &[&start.map, &done]));
        after.into_iter().for_each(|(at, disk)| check_recovery(&at, disk, &[&done]));
    }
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
    let start = busy_partition();
    for (name, operation) in OPERATIONS {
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
    }
}
