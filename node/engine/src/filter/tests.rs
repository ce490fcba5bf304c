use std::sync::Arc;

use dvs_shared::Filter;
use serde_json::{Value, json};

use super::*;
use crate::io::{Disk, FileKind, Output};
use crate::job::JobContext;
use crate::segment::{Payloads, write_payloads};

/// Checks the index in a file, and the one in memory, against the test of each value.
fn assert_indexes_agree(values: &[Value], tests: &[Value]) {
    let directory = tempfile::tempdir().unwrap();
    let (folder, job) =
        (Folder::open(Arc::new(Disk), directory.path()).unwrap(), JobContext::default());
    let payload = |value| json!({"a": 1, "k": value, "z": "a"}).to_string().into_bytes();
    let (payloads, rows): (Vec<_>, _) = (values.iter().map(payload).collect(), values.len() as u32);
    let id = folder.allocate(FileKind::Payloads);
    write_payloads((&folder, id), rows, job.phase("writing", 0.0, 1.0), |rows| {
        Ok(rows.iter().map(|&row| Some(payloads[row as usize].clone())).collect())
    })
    .unwrap();
    let paths: [PayloadPath; 3] = ["a", "k", "z"].map(|path| path.parse().unwrap());
    let stored = Payloads::open(&folder, id, rows).unwrap();
    let file = build_index(&mut Output::new(&folder), &stored, &paths, &job).unwrap().unwrap();
    file.verify().unwrap();
    assert!(file.ram_bytes() < 1000 + values.len() / 10, "{}", file.ram_bytes());
    let mut in_memory = RowIndex::default();
    for end in [rows / 2, rows] {
        in_memory.extend(&[&paths[1]], end, |row| Some(&payloads[row as usize]));
    }

    for mut condition in tests.iter().cloned() {
        condition["key"] = json!("k");
        let filter = Filter::from_json(&json!({"must": condition}).to_string()).unwrap();
        let field = filter.condition().fields()[0];
        let expected: RoaringBitmap =
            (0..rows).filter(|&row| field.test.passes(&values[row as usize])).collect();
        let found = file.rows(&field.path, &keys::ranges(&field.test)).unwrap().unwrap();
        assert!(found == expected && in_memory.look_up(field) == expected, "{condition}");
    }
}

#[test]
fn indexes_agree_with_the_test_of_every_kind_of_value() {
    let kinds = json!([
        null,
        [],
        [null],
        true,
        false,
        0,
        1,
        -3,
        u64::MAX,
        i64::MIN,
        1.0,
        -0.0,
        2.5,
        f64::MAX,
        f64::MIN,
        "a",
        "a\0",
        "b",
        "",
        {},
        [[1]],
        [1, "a"],
        [2.5, null, 7],
        ["b", "b"]
    ]);
    let values: Vec<Value> = kinds.as_array().unwrap().iter().cycle().take(8000).cloned().collect();
    let tests = json!([
        {"match": {"value": 1}}, {"match": {"value": true}}, {"match": {"any": ["a", "", "z"]}},
        {"match": {"any": []}}, {"match": {"except": ["a", 1, 5, "zz"]}},
        {"match": {"except": []}}, {"range": {}}, {"range": {"gte": 0, "lt": 2.5}},
        {"range": {"gt": 0.0}}, {"range": {"gt": 5, "lt": 1}}, {"range": {"lte": -0.0}},
        {"range": {"gte": u64::MAX}}, {"range": {"lte": i64::MIN}}, {"range": {"gt": 1e308}},
        {"is_null": true}, {"is_empty": false}
    ]);
    assert_indexes_agree(&values, tests.as_array().unwrap());
}

#[test]
fn keys_are_found_across_leaves_and_directories_also_when_they_share_a_long_start() {
    let long = |number: u64| format!("{}{number}", "x".repeat(100));
    let value =
        |number: u64| json!([number * 7919 % 30_000, format!("k{number}"), long(number % 900)]);
    let values: Vec<Value> = (0..30_000).map(value).collect();
    let mut tests = vec![json!({"match": {"except": [7, "k77", long(5)]}})];
    for number in (0..30_000).step_by(2999) {
        tests.push(json!({"range": {"gte": number, "lt": number + 4000}}));
        tests.push(json!({"match": {"any": [format!("k{number}"), long(number % 1000)]}}));
    }
    assert_indexes_agree(&values, &tests);
}
