//! Stored payload indexes: when they are built, and that losing one loses nothing.

use std::sync::Arc;

use dvs_engine::Partition;
use dvs_shared::{ErrorKind, Point, Search, SearchParams};
use parking_lot::Mutex;

use crate::fixture::{Mirrored, files_of, format, ids, index_tags, points, with_tag};
use crate::simulated_disk::Crash;

/// Whether a search with a new filter needs no scan of payloads.
fn is_ready(partition: &Partition, tag: i32) -> bool {
    let search = Search::new(vec![vec![0.0; 8]], SearchParams::top(3));
    partition.can_submit(&Search { filter: Some(with_tag(tag)), with_payload: true, ..search })
}

fn with_stored_indexes() -> Mirrored {
    let mut mirrored = Mirrored::new();
    index_tags(&mirrored.partition);
    mirrored.load(points(0, 0..2000));
    mirrored
}

#[test]
fn indexes_are_ready_after_a_load_a_write_a_flush_and_a_restart() {
    let mut mirrored = with_stored_indexes();
    assert!(is_ready(&mirrored.partition, 2));
    mirrored.upsert(points(1, 1900..2100));
    mirrored.set_tag(ids(0..100), 1);
    assert!(is_ready(&mirrored.partition, 2));
    mirrored.partition.flush().unwrap();
    assert!(is_ready(&mirrored.partition, 2));

    mirrored.crash(Crash::LoseAll);
    let operations = Arc::new(Mutex::new(Vec::new()));
    let noted = operations.clone();
    mirrored.disk.set_hook(move |_, operation| {
        noted.lock().push(operation.to_owned());
        Ok(())
    });
    index_tags(&mirrored.partition);
    assert!(is_ready(&mirrored.partition, 2));
    mirrored.check();
    assert_eq!(*operations.lock(), [""; 0]);
}

#[test]
fn upkeep_builds_a_new_index_and_removes_a_dropped_one() {
    let mirrored = Mirrored::indexed(2000);
    mirrored.partition.set_payload_indexes(Vec::new());
    index_tags(&mirrored.partition);
    assert!(!is_ready(&mirrored.partition, 2) && mirrored.partition.info().busy);
    mirrored.partition.maintain().unwrap();
    assert!(is_ready(&mirrored.partition, 2) && !mirrored.partition.info().busy);
    assert_eq!(files_of(&mirrored.disk, "index").len(), files_of(&mirrored.disk, "payloads").len());
    mirrored.check();
    mirrored.partition.set_payload_indexes(Vec::new());
    mirrored.partition.maintain().unwrap();
    assert!(files_of(&mirrored.disk, "index").is_empty());
    assert_eq!(mirrored.partition.info().bytes.total(), mirrored.disk.size_bytes());
}

#[test]
fn reading_a_folder_of_format_1_indexes_it_without_changing_it() {
    let mut mirrored = Mirrored::indexed_in_format_1(2000);
    let before = mirrored.disk.files();
    index_tags(&mirrored.partition);
    mirrored.partition.maintain().unwrap();
    mirrored.check();
    assert!(is_ready(&mirrored.partition, 2) && mirrored.disk.files() == before);
    mirrored.delete(ids(0..1));
    mirrored.partition.maintain().unwrap();
    assert!(format(&mirrored.disk) == 2 && !files_of(&mirrored.disk, "index").is_empty());
}

#[test]
fn a_damaged_index_changes_no_answer_and_is_built_again() {
    for offset in [20, 4096 + 20] {
        let mut mirrored = with_stored_indexes();
        let path = files_of(&mirrored.disk, "index").remove(0);
        let mut bytes = mirrored.disk.files().remove(&path).unwrap();
        bytes[offset] ^= 1;
        mirrored.disk.put(&path, bytes);
        assert_eq!(mirrored.partition.verify().unwrap_err().kind(), ErrorKind::Damaged);
        mirrored.crash(Crash::Kill);
        index_tags(&mirrored.partition);
        mirrored.check();
        mirrored.partition.maintain().unwrap();
        assert!(
            !files_of(&mirrored.disk, "index").contains(&path) && is_ready(&mirrored.partition, 2)
        );
        mirrored.partition.verify().unwrap();
    }
}

#[test]
fn hits_bring_payloads_that_are_larger_than_a_query_s_memory() {
    let mut mirrored = Mirrored::new();
    let noise = |point: Point, copies: u64| {
        let vectors = points(copies, 0..copies).into_iter().flat_map(|it| it.vector);
        let payload = format!(r#"{{"noise":{:?}}}"#, vectors.collect::<Vec<_>>());
        Point { payload: Some(payload.into()), ..point }
    };
    let sizes = [7000, 1, 1500, 1500, 1500, 1500, 1500, 40];
    mirrored
        .load(points(0, 0..8).into_iter().zip(sizes).map(|(it, size)| noise(it, size)).collect());
    let search = Search::new(vec![vec![0.0; 8]], SearchParams::top(8));
    let search = Search { with_payload: true, with_vector: true, ..search };
    let answer = mirrored.partition.search(search).unwrap().remove(0);
    assert_eq!(answer.points.len(), 8);
    assert!(answer.hits.iter().map(|hit| &mirrored.map[&hit.id]).eq(&answer.points));
}
