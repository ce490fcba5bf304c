//! Partitions that use every part of format 2: as they were kept, and as this build writes them.
//!
//! `KEEP_STORED` in the environment names a folder to keep new ones in.

use std::fs;
use std::path::Path;

use dvs_engine::{MaintenanceTask, Snapshot};
use dvs_shared::{IndexOptions, Point, Space};

use crate::fixture::{FOLDER, Mirrored, SPACE, files_of, format, id, ids, index_tags, open, point};
use crate::simulated_disk::SimulatedDisk;

const KEPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/partitions");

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

/// Half of its vectors are tiny, and so have a frame. With `is_rotated`, all lie near a plane.
fn framed(is_rotated: bool) -> Mirrored {
    let options = IndexOptions { code_bytes: Some(2), ..IndexOptions::default() };
    let space = Space { dimension: if is_rotated { 32 } else { 8 }, ..SPACE };
    let mut mirrored = Mirrored::with(space, options, |settings| settings.segment_bytes = 1 << 20);
    let make = |number: u64| {
        let noise =
            |at: u64| ((number + 1) * (at * 2 + 37).pow(3) % 10_007) as f32 / 10_007.0 - 0.5;
        let scale = if number.is_multiple_of(2) { 30_000.0 } else { 100.0 };
        let value = |at: u64| match is_rotated {
            true => scale * (noise(0) + (at % 3) as f32 * noise(1) + 0.01 * noise(at)),
            false => f32::from((scale * noise(at)).round() as i16),
        };
        let values: Vec<_> = (0..space.dimension as u64).map(value).collect();
        point(number, &values)
    };
    mirrored.load((0..if is_rotated { 2100 } else { 6000 }).map(make).collect());
    mirrored
}

/// Each kept folder's name, what its layout must mention, and the same points written now.
fn all() -> [(&'static str, &'static str, Mirrored); 3] {
    [
        ("format-2", "2 runs", written()),
        ("format-2-frames", "frames, vectors as i16 given the code", framed(false)),
        ("format-2-rotated", "frames, vectors as f32 with coded exponents", framed(true)),
    ]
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

/// A disk with the kept partition of this name.
pub fn kept(name: &str) -> SimulatedDisk {
    let files = fs::read_dir(Path::new(KEPT).join(name)).unwrap().map(Result::unwrap);
    disk_with(files.map(|it| (it.file_name().into_string().unwrap(), fs::read(it.path()).unwrap())))
}

pub fn keep_if_asked(name: &str, snapshot: &Snapshot) {
    if let Some(folder) = std::env::var_os("KEEP_STORED").map(|it| Path::new(&it).join(name)) {
        fs::create_dir(&folder).unwrap();
        files_in(snapshot).for_each(|(name, bytes)| fs::write(folder.join(name), bytes).unwrap());
    }
}

#[test]
fn the_kept_partitions_of_format_2_open_whole() {
    for (name, part, expected) in all() {
        let disk = kept(name);
        let layout = open(&disk).unwrap().info().layout;
        assert!(format(&disk) == 2 && layout.contains(part), "{layout}");
        assert_eq!(files_of(&disk, "index").is_empty(), name != "format-2");
        assert_opens(disk, &expected);
    }
}

#[test]
fn a_snapshot_carries_runs_gaps_edits_indexes_and_frames() {
    for (name, part, mirrored) in all() {
        let (layout, snapshot) =
            (mirrored.partition.info().layout, mirrored.partition.snapshot().unwrap());
        assert!(layout.contains(part), "{layout}");
        keep_if_asked(name, &snapshot);
        assert_opens(disk_with(files_in(&snapshot)), &mirrored);
    }
}

#[test]
fn a_snapshot_for_the_first_release_has_format_1_and_leaves_the_partition_as_it_is() {
    for (_, _, mirrored) in all() {
        let before = mirrored.disk.files();
        let snapshot = mirrored.partition.snapshot_in_format_1().unwrap();
        assert!(mirrored.disk.files() == before);
        assert!(files_in(&snapshot).all(|(_, bytes)| bytes[4] == 1));
        let disk = disk_with(files_in(&snapshot));
        assert!(!open(&disk).unwrap().info().layout.contains("frames"));
        assert_opens(disk, &mirrored);
    }
}
