//! Stored payload indexes: when they are built, and that losing one loses nothing.

use std::sync::Arc;

use dvs_engine::Partition;
use dvs_shared::{
    ErrorKind, Filter, PayloadIndex, PayloadType, Point, Scroll, Search, SearchParams,
};
use parking_lot::Mutex;
use serde_json::{Value, json};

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

fn described(seed: u64, numbers: std::ops::Range<u64>) -> Vec<Point> {
    let describe = |(point, number): (Point, u64)| {
        let n = number * 31 + seed;
        let word = |every: u64| ["red", "fox", "北京市", "京都", "Dog"][(n / every % 5) as usize];
        let payload = json!({
            "text": ([format!("{} {}", word(1), word(5)), word(25).into()][..1 + n as usize % 2]),
            "day": format!("2024-02-{:02}", 1 + n % 29),
            "place": {"lat": n % 80, "lon": n % 170},
            "path": {"0": "src", "1": format!("d{}", n % 40), "2": format!("f{}", n % 900)},
        });
        Point { payload: Some(payload.to_string().into()), ..point }
    };
    points(seed, numbers.clone()).into_iter().zip(numbers).map(describe).collect()
}

#[test]
fn every_kind_of_condition_finds_the_same_points_in_segments_runs_and_the_buffer() {
    let segment =
        |at: u32, name: String| json!({"key": format!("path.{at}"), "match": {"value": name}});
    let file = |n: u64| {
        let names = ["src".into(), format!("d{}", n % 40), format!("f{}", n % 900)];
        json!({"must": Value::from_iter((0..).zip(names).map(|(at, name)| segment(at, name)))})
    };
    let filters = [
        json!({"key": "text", "match": {"text": "fox red"}}),
        json!({"key": "text", "match": {"text": "北京市"}}),
        json!({"key": "text", "match": {"phrase": "dog 京"}}),
        json!({"key": "text", "match": {"text_any": "dog 北京市"}}),
        json!({"key": "text", "match": {"substring": "og f"}}),
        json!({"key": "text", "values_count": {"lt": 2}}),
        json!({"key": "day", "range": {"gt": "2024-02-20T00:00:00Z"}}),
        json!({"key": "day", "match": {"prefix": "2024-02-1"}}),
        json!({"key": "place", "geo_radius": {"center": {"lat": 40, "lon": 80}, "radius": 2e6}}),
        json!({"slice": {"index": 1, "total": 3}}),
        json!({"should": Value::from_iter((0..400).map(file))}),
    ]
    .map(|condition| Filter::from_json(&json!({"must": condition}).to_string()).unwrap());
    let kinds = [
        ("text", PayloadType::Text),
        ("day", PayloadType::Datetime),
        ("place", PayloadType::Geo),
        ("path.0", PayloadType::Keyword),
        ("path.1", PayloadType::Keyword),
    ];
    let indexes = kinds.map(|(field, kind)| PayloadIndex { field: field.parse().unwrap(), kind });
    for indexes in [Vec::new(), indexes.to_vec()] {
        let mut mirrored = Mirrored::new();
        mirrored.partition.set_payload_indexes(indexes.clone());
        mirrored.load(described(0, 0..600));
        mirrored.upsert(described(1, 500..700));
        mirrored.set_tag(ids(0..30), 1);
        mirrored.partition.flush().unwrap();
        mirrored.crash(Crash::Kill);
        mirrored.partition.set_payload_indexes(indexes);
        mirrored.upsert(described(2, 650..800));
        for filter in &filters {
            let scroll = Scroll { limit: 800, filter: Some(filter.clone()), ..Scroll::default() };
            let found = mirrored.partition.view().scroll(&scroll).unwrap().points;
            let matches = |it: &&Point| filter.matches(it.id, it.payload.as_deref());
            let expected = mirrored.map.values().filter(matches).map(|it| it.id);
            assert!(found.iter().map(|it| it.id).eq(expected), "{:.99}", filter.as_json());
            assert!((1..700).contains(&found.len()), "{:.99}", filter.as_json());
        }
    }
}
