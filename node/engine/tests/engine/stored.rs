//! A partition that uses every part of format 2: as it was kept, and as this build writes it.
//!
//! `KEEP_STORED` in the environment names a new folder to keep.

use std::fs;
use std::path::Path;

use dvs_engine::{MaintenanceTask, Snapshot};
use dvs_shared::Point;

use crate::fixture::{FOLDER, Mirrored, SPACE, files_of, format, id, ids, index_tags, open, point};
use crate::simulated_disk::SimulatedDisk;

const KEPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/partitions/format-2");

/// A library's generator might change between its versions, and these must not.
fn points(version: u64, numbers: std::ops::Range<u64>) -> Vec<Point> {
    let make = |number: u64| {
        let value =
            |at: u64| ((number * 31 + version) * (at * 2 + 37).pow(2) % 1009) as f32 / 1009.0;
        let values: Vec<_> = (0..SPACE.dimension as u64).map(value).collect();
        let payload = Some(format!(r#"{{"tag":{}}}"#, number % 4).into_bytes());
        Point { id: id(number), payload, ..point(0, &values) }
    };
    numbers.map(make).collect()
}

/// It has gaps, edits of which some are folded, two runs, payload indexes, and an edit in its log.
fn written() -> Mirrored {
    let mut mirrored = Mirrored::new();
    index_tags(&mirrored.partition);
    mirrored.load(points(0, 0..768));
    // The first steps choose points by their slots, and so must leave them as they were.
    let mut slots = Vec::new();
    let each = |point: &Point| {
        slots.push(point.id);
        Ok(())
    };
    mirrored.partition.view().for_each_point(each).unwrap();
    let touched: Vec<_> = slots[..60].iter().map(|id| mirrored.map[id].clone()).collect();
    mirrored.upsert(touched);
    for tag in 0..4 {
        let has_tag =
            |id: &&_| mirrored.map[*id].payload == Some(format!(r#"{{"tag":{tag}}}"#).into());
        let edited: Vec<_> =
            slots[300..360].iter().chain(&slots[600..605]).filter(has_tag).copied().collect();
        mirrored.set_tag(edited.clone(), 9);
        mirrored.set_tag(edited, tag);
    }
    mirrored.partition.merge().unwrap();
    mirrored.partition.do_if_due(MaintenanceTask::Gc).unwrap();
    assert_eq!(mirrored.partition.info().upkeep.collections, 2);
    for run in 1..4 {
        mirrored.partition.flush().unwrap();
        mirrored.upsert(points(run, 760 + 5 * run..768 + 5 * run));
        mirrored.delete(ids(run..run + 1));
        mirrored.set_tag(ids(100 * run..100 * run + 3), run as i32 - 2);
    }
    assert_eq!((mirrored.runs(), files_of(&mirrored.disk, "slots").len()), (2, 5));
    mirrored
}

/// The disk holds the points of `expected`, and can take them through a consolidation.
fn assert_opens(disk: SimulatedDisk, expected: &Mirrored) {
    let partition = open(&disk).unwrap();
    index_tags(&partition);
    let found = Mirrored { disk, partition, map: expected.map.clone() };
    for _ in 0..2 {
        found.partition.verify().unwrap();
        found.check();
        found.partition.merge().unwrap();
        found.partition.collect_garbage().unwrap();
    }
}

fn files_in(snapshot: &Snapshot) -> impl Iterator<Item = (String, Vec<u8>)> {
    let files = snapshot.files().iter().enumerate();
    files.map(|(at, file)| (file.name.clone(), snapshot.read(at, 0, usize::MAX).unwrap()))
}

fn disk_with(files: impl Iterator<Item = (String, Vec<u8>)>) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    files.for_each(|(name, bytes)| disk.put(&Path::new(FOLDER).join(name), bytes));
    disk
}

#[test]
fn the_kept_partition_of_format_2_opens_whole() {
    let files = fs::read_dir(KEPT).unwrap().map(Result::unwrap);
    let disk = disk_with(
        files.map(|it| (it.file_name().into_string().unwrap(), fs::read(it.path()).unwrap())),
    );
    assert!(format(&disk) == 2 && !files_of(&disk, "index").is_empty());
    assert_opens(disk, &written());
}

#[test]
fn a_snapshot_carries_runs_gaps_edits_and_indexes() {
    let mirrored = written();
    let snapshot = mirrored.partition.snapshot().unwrap();
    if let Some(folder) = std::env::var_os("KEEP_STORED") {
        fs::create_dir(&folder).unwrap();
        files_in(&snapshot)
            .for_each(|(name, bytes)| fs::write(Path::new(&folder).join(name), bytes).unwrap());
    }
    assert_opens(disk_with(files_in(&snapshot)), &mirrored);
}

#[test]
fn a_snapshot_for_the_first_release_has_format_1_and_leaves_the_partition_as_it_is() {
    let mirrored = written();
    let before = mirrored.disk.files();
    let snapshot = mirrored.partition.snapshot_in_format_1().unwrap();
    assert!(mirrored.disk.files() == before);
    assert!(files_in(&snapshot).all(|(_, bytes)| bytes[4] == 1));
    assert_opens(disk_with(files_in(&snapshot)), &mirrored);
}
