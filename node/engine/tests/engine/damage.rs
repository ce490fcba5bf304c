//! Files that were cut, zeroed or changed.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dvs_engine::Partition;
use dvs_shared::{Error, ErrorKind, IndexOptions, SearchParams};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixture::{
    FOLDER, Mirrored, SPACE, contents, exact, ids, open, points, search, settings,
};
use crate::simulated_disk::{Crash, SimulatedDisk};

fn log_of(disk: &SimulatedDisk) -> (PathBuf, Vec<u8>) {
    disk.files().into_iter().rfind(|(path, _)| path.extension() == Some("log".as_ref())).unwrap()
}

fn with_file(disk: &SimulatedDisk, path: &Path, bytes: Vec<u8>) -> SimulatedDisk {
    let copy = disk.after(Crash::Kill);
    copy.put(path, bytes);
    copy
}

#[track_caller]
fn assert_names(error: &Error, path: &Path) {
    assert_eq!(error.kind(), ErrorKind::Damaged, "{error}");
    assert!(error.to_string().contains(path.to_str().unwrap()), "{error} should name {path:?}");
}

#[test]
fn an_unsynced_tail_may_be_cut_or_zeroed_anywhere_but_nothing_before_it() {
    let mut mirrored = Mirrored::new();
    mirrored.upsert(points(0, 0..3));
    mirrored.delete(ids(1..2));
    let synced_bytes = log_of(&mirrored.disk).1.len();
    let unsynced = Arc::new(Mutex::new(None));
    let noted = unsynced.clone();
    mirrored.disk.set_hook(move |disk, operation| {
        if operation.starts_with("sync") {
            *noted.lock() = Some(log_of(disk));
        }
        Ok(())
    });
    mirrored.partition.upsert(points(1, 2..6)).unwrap();
    let (path, log) = unsynced.lock().take().unwrap();
    assert!(log.len() > synced_bytes);

    for offset in 0..log.len() {
        let zeroed = [&log[..offset], &vec![0; log.len() - offset]].concat();
        for bytes in [log[..offset].to_vec(), zeroed].into_iter().filter(|bytes| *bytes != log) {
            let harmless = bytes.get(..synced_bytes) == Some(&log[..synced_bytes]);
            let disk = with_file(&mirrored.disk, &path, bytes);
            if !harmless {
                assert_names(&open(&disk).err().unwrap(), &path);
                continue;
            }
            let mut recovered =
                Mirrored { partition: open(&disk).unwrap(), disk, map: mirrored.map.clone() };
            recovered.upsert(points(2, 9..10));
            recovered.crash(Crash::LoseAll);
            recovered.check();
        }
    }
}

#[test]
fn a_file_that_is_emptied_cut_or_flipped_is_named_and_gives_no_wrong_answer() {
    let mut mirrored = Mirrored::indexed(600);
    mirrored.delete(ids(0..20));
    mirrored.upsert(points(1, 590..650));
    mirrored.partition.merge().unwrap();
    mirrored.upsert(points(2, 630..645));
    mirrored.set_tag(ids(30..35), 1);
    mirrored.partition.flush().unwrap();
    mirrored.upsert(points(2, 640..660));
    let (query, mut random) = ([0.2; 8], StdRng::seed_from_u64(0));
    let searches = [exact(50), SearchParams::top(50)];
    let right = searches.map(|params| search(&mirrored.partition, &query, params).unwrap());

    for (path, bytes) in mirrored.disk.files() {
        let cuts = [0, bytes.len() / 2, bytes.len() - 1, bytes.len().saturating_sub(4096)];
        let mut variants: Vec<_> = cuts.into_iter().map(|size| bytes[..size].to_vec()).collect();
        let anywhere = (0..12).map(|_| random.random_range(0..bytes.len()));
        for at in [0, 13, bytes.len() - 1].into_iter().chain(anywhere) {
            variants.push(bytes.clone());
            variants.last_mut().unwrap()[at] ^= 1 << (at % 8);
        }
        for variant in variants {
            let partition = match open(&with_file(&mirrored.disk, &path, variant)) {
                Ok(partition) => partition,
                Err(error) => {
                    assert_names(&error, &path);
                    continue;
                }
            };
            assert_names(&partition.verify().expect_err(path.to_str().unwrap()), &path);
            for (params, right) in searches.iter().zip(&right) {
                let hits = search(&partition, &query, *params);
                hits.map_or_else(
                    |error| assert_names(&error, &path),
                    |hits| assert_eq!(&hits, right),
                );
            }
            // A merge or a rebuild must not pass the damage on under fresh checksums.
            for outcome in [partition.merge(), partition.collect_garbage(), partition.rebuild()] {
                outcome.unwrap_or_else(|error| assert_names(&error, &path));
            }
            let found = contents(&partition);
            found.map_or_else(
                |error| assert_names(&error, &path),
                |map| assert!(map == mirrored.map),
            );
        }
    }
}

#[test]
fn verify_finds_damage_that_came_after_the_opening() {
    let mut mirrored = Mirrored::indexed(100);
    mirrored.upsert(points(1, 0..5));
    for (path, bytes) in mirrored.disk.files() {
        let mut flipped = bytes.clone();
        flipped[bytes.len() / 2] ^= 4;
        mirrored.disk.put(&path, flipped);
        assert_names(&mirrored.partition.verify().expect_err(path.to_str().unwrap()), &path);
        mirrored.disk.put(&path, bytes);
    }
    mirrored.partition.verify().unwrap();
}

#[test]
fn a_missing_file_is_named_and_the_others_are_left_alone() {
    let files = Mirrored::indexed(100).disk.files();
    for missing in files.keys() {
        let disk = SimulatedDisk::default();
        let others = files.iter().filter(|(path, _)| *path != missing);
        others.for_each(|(path, bytes)| disk.put(path, bytes.clone()));
        assert_names(&open(&disk).err().unwrap(), missing);
        let created = Partition::create(FOLDER, SPACE, IndexOptions::default(), settings(&disk));
        assert_eq!(created.err().unwrap().kind(), ErrorKind::Conflict);
        assert_eq!(disk.files().len(), files.len() - 1);
    }
}

#[test]
fn a_file_of_a_newer_format_is_refused_with_its_name_and_both_versions() {
    let mirrored = Mirrored::indexed(100);
    let mut kinds = BTreeSet::new();
    for (path, mut bytes) in mirrored.disk.files() {
        assert_eq!(bytes[..6], *b"dvs\0\x01\0", "{path:?}");
        kinds.insert(bytes[6]);
        bytes[4] = 3;
        let sum = crc_fast::crc32_iscsi(&bytes[..8]);
        bytes[8..12].copy_from_slice(&sum.to_le_bytes());
        let disk = with_file(&mirrored.disk, &path, bytes);
        let before = disk.files();
        let error = open(&disk).err().unwrap();
        let wanted = format!("{} has format version 3, but this dvs reads up to 2", path.display());
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.to_string().starts_with(&wanted), "{error}");
        assert!(disk.files() == before, "refusing {path:?} changed the folder");
    }
    assert_eq!(kinds.len(), 9, "a kind of file was left out");
}
