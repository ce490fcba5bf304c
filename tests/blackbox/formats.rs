//! Files that NumPy, PyArrow, h5py and DiskANN wrote (see `tests/fixtures/make_files.py`), and
//! exports that are built again.

use serde_json::{Value, json};

use crate::binary::Scratch;
use crate::vectors::{encode, ids};

/// A scratch folder in which `files/` holds the fixtures.
fn with_files() -> Scratch {
    let dir = Scratch::new();
    let files = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/files");
    std::os::unix::fs::symlink(files, dir.path("files")).unwrap();
    dir
}

fn values(scale: f32) -> Vec<Vec<f32>> {
    let value = |row: i32, column: i32| scale * ((7 * row + 3 * column) % 23 - 11) as f32 / 4.0;
    (0..12).map(|row| (0..5).map(|column| value(row, column)).collect()).collect()
}

/// Builds `c` from a file, and answers its points as JSON.
fn points(dir: &Scratch, arguments: &str) -> Vec<Value> {
    let _ = std::fs::remove_dir_all(dir.path("c"));
    dir.ok(&format!("build {arguments} --out c"));
    dir.ok("export c out.jsonl");
    let text = String::from_utf8(dir.read("out.jsonl")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn vectors(points: &[Value]) -> Vec<Vec<f32>> {
    points.iter().map(|point| serde_json::from_value(point["vector"].clone()).unwrap()).collect()
}

#[test]
fn npy_is_read_in_either_byte_order_and_memory_order_and_written_as_numpy_does() {
    let dir = with_files();
    assert_eq!(vectors(&points(&dir, "files/i16-big-endian.npy")), values(4.0));
    for (name, same) in [("f16", "f16"), ("f32-fortran", "f32"), ("f64-big-endian-fortran", "f32")]
    {
        let notes = dir.ok(&format!("build files/{name}.npy --out {name}")).stderr;
        assert_eq!(notes.matches("narrowed to f32").count(), usize::from(name.starts_with("f64")));
        dir.ok(&format!("export {name} out.NPY"));
        assert_eq!(dir.read("out.NPY"), dir.read(&format!("files/{same}.npy")), "{name}");
    }
    dir.write("cut.npy", &dir.read("files/f32.npy")[..200]);
    dir.fails("build cut.npy --out cut", &["cut.npy", "row 3", "12 rows"]);
}

#[test]
fn parquet_gives_vectors_ids_and_payloads() {
    let dir = with_files();
    let documents = points(&dir, "files/documents.parquet");
    assert_eq!(vectors(&documents), values(1.0));
    let payload = json!({
        "title": "Käse 7", "score": 0.7, "pages": [7, 8], "author": { "name": "N", "age": 7 },
        "seen": "2024-02-29T12:00:00Z",
    });
    assert_eq!((&documents[7]["id"], &documents[7]["payload"]), (&107.into(), &payload));
    assert_eq!(documents[1]["payload"].get("title"), None);
    assert_eq!(ids(&dir.ok("search c files/documents.parquet -k 1").json_lines()[4]), [104]);

    let uuids = points(&dir, "files/uuids.parquet");
    assert_eq!(vectors(&uuids), values(1.0));
    assert_eq!(uuids[10]["id"], "00000000-0000-0000-0000-00000000000b");

    assert_eq!(vectors(&points(&dir, "files/brotli.parquet")), values(1.0));

    let parts = points(&dir, "files/parts");
    assert_eq!(vectors(&parts), values(1.0));
    assert_eq!((&parts[11]["id"], &parts[11]["payload"]), (&11.into(), &json!({ "lang": "en" })));
    let two =
        points(&dir, "files/parts/lang=de/part-2.parquet files/parts/lang=de/part-10.parquet");
    assert_eq!(vectors(&two), values(1.0)[..8]);

    dir.fails("build files/null-vector.parquet --out x", &["row 2", "null"]);
    dir.fails("build files/documents.parquet --id-column title --out x", &["null", "--no-ids"]);
    dir.fails("build files/documents.parquet --vector-column score --out x", &["not a list"]);
    dir.fails(
        "build files/parts files/null-vector.parquet --out x",
        &["null-vector", "dimension 2"],
    );
}

#[test]
fn hdf5_serves_as_base_queries_and_truth() {
    let dir = with_files();
    assert_eq!(vectors(&points(&dir, "files/angular.hdf5")), values(1.0));
    assert_eq!(dir.ok("info c --json").json()["metric"], "cosine");
    let bench = "bench c files/angular.hdf5 --truth files/angular.hdf5 -k 1 --lists 10 --json";
    assert_eq!(dir.ok(bench).json()["recall"], 1.0);
}

#[test]
fn a_diskann_index_keeps_its_vectors_and_is_searchable() {
    let dir = with_files();
    for (name, extension) in [("bytes", "u8bin"), ("floats", "fbin")] {
        dir.ok(&format!("build files/{name}_disk.index --out {name}"));
        dir.ok(&format!("verify {name}"));
        dir.ok(&format!("export {name} out.{extension}"));
        assert!(
            dir.read(&format!("out.{extension}")) == dir.read(&format!("files/{name}.{extension}"))
        );
        let search = format!("search {name} files/{name}.{extension} -k 1 --list 40 --no-scan");
        let found: Vec<u64> = dir.ok(&search).json_lines().iter().flat_map(ids).collect();
        assert_eq!(found, (0..300).collect::<Vec<_>>());
        assert!(dir.ok(&format!("info {name}")).stdout.contains("degree 12"));
    }
    let index = dir.read("files/bytes_disk.index");
    dir.write("alone_disk.index", &index);
    dir.fails("build alone_disk.index --out x", &["--element u8 or i8"]);
    dir.fails("build alone_disk.index --element f32 --out x", &["row 0", "not f32"]);
    assert!(
        dir.ok("build alone_disk.index --element u8 --shards 2 --out y").stderr.contains("new one")
    );
    dir.write("cut_disk.index", &index[..9000]);
    dir.fails("build cut_disk.index --out x", &["cut off in row 81"]);
}

#[test]
fn building_from_an_export_gives_the_same_collection() {
    let dir = Scratch::new();
    let lines = [
        r#"{"id":7,"vector":[1,2,100],"payload":{"z":1.50,"a":[{"é":null}],"n":123456789012345678901}}"#,
        r#"{"id":8,"vector":[0,0,1]}"#,
        r#"{"id":"123e4567-e89b-12d3-a456-426614174000","vector":[3,4,5],"payload":{}}"#,
    ];
    dir.write("base.jsonl", lines.join("\n"));
    for (element, metric) in [("f32", "dot"), ("f16", "l2"), ("u8", "cosine"), ("i8", "l2")] {
        let first = points(&dir, &format!("base.jsonl --element {element} --metric {metric}"));
        assert_eq!((&first[0]["_dvs"]["element"], first.len()), (&element.into(), 3));
        dir.ok("export c saved.parquet");
        dir.ok("export c saved.jsonl");
        for file in ["saved.parquet", "saved.jsonl"] {
            points(&dir, file);
            assert_eq!(dir.read("out.jsonl"), dir.read("saved.jsonl"), "{element} {file}");
        }
    }
    assert!(
        String::from_utf8(dir.read("out.jsonl"))
            .unwrap()
            .contains(&lines[0][27..lines[0].len() - 1])
    );
}

#[test]
fn every_bit_of_a_float_survives_text() {
    let dir = Scratch::new();
    let row = vec![-0.0, 1e-45, f32::MIN_POSITIVE, 0.1, 16_777_216.0, 9.999_999e15, 7.038_531e-26];
    dir.write("base.fbin", encode("fbin", &[row]));
    points(&dir, "base.fbin");
    dir.ok("build out.jsonl --out again");
    dir.ok("export again out.fbin");
    assert_eq!(dir.read("out.fbin"), dir.read("base.fbin"));
}

#[test]
fn an_export_has_each_point_once_where_payloads_suddenly_grow() {
    let dir = Scratch::new();
    let line = |id: usize| {
        let text = "x".repeat(if (300..324).contains(&id) { 1_000_000 } else { 1 });
        format!("{{\"id\":{id},\"vector\":[1.0],\"payload\":{{\"t\":\"{text}\"}}}}\n")
    };
    dir.write("base.jsonl", (0..400).map(line).collect::<String>());
    dir.ok("build base.jsonl --out c --shards 2");
    for memory in ["1GiB", "96MiB"] {
        dir.ok(&format!("export c out.jsonl --memory {memory}"));
        assert!(dir.read("out.jsonl") == dir.read("base.jsonl"), "{memory}");
    }
}
