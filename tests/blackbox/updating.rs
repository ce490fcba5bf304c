//! `dvs upsert`, `delete`, `compact`, `rebuild`, `backup` and `restore` on a folder, and what
//! `verify` and `export` make of a damaged one.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::binary::Scratch;
use crate::vectors::{encode, ids, random};

#[test]
fn updates_outlast_compaction_a_rebuild_and_a_backup() {
    let dir = Scratch::new();
    let (base, new) = (random(3000, 8, 1), random(400, 8, 2));
    dir.write("base.fbin", encode("fbin", &base));
    dir.write("new.u8bin", encode("u8bin", &new));
    let doomed: String = (0..1500).chain([9999]).map(|id| format!("{id}\r\n")).collect();
    dir.write("ids.txt", format!("\u{feff}id\r\n{doomed}\r\n"));
    dir.ok("build base.fbin --out c --shards 2");
    dir.ok("upsert c new.u8bin --first-id 2900 --batch 150");
    assert!(dir.ok("delete c --ids ids.txt").stderr.contains("3,300 points, and has 1,800"));

    let expected = encode("fbin", &[&base[1500..2900], &new].concat());
    let check = |target: &str| {
        dir.ok(&format!("export {target} out.fbin"));
        assert!(dir.read("out.fbin") == expected, "{target}");
        let hits = dir.ok(&format!("search {target} new.u8bin -k 1 --list 50")).json_lines();
        assert_eq!(ids(&hits[399]), [3299]);
    };
    dir.ok("backup c saved");
    dir.ok("compact c");
    let info = dir.ok("info c --json").json();
    assert_eq!((&info["buffered_points"], &info["garbage_points"]), (&0.into(), &0.into()));
    check("c");
    dir.ok("rebuild c --memory 128MiB");
    check("c");

    dir.ok(r#"delete c --filter {"must":[{"has_id":[2000,2001]}]}"#);
    assert_eq!(dir.ok("info c --json").json()["points"], 1798);
    dir.fails("restore saved c", &["exists"]);
    dir.ok("restore saved again");
    dir.ok("verify again");
    check("again");
    dir.fails("rebuild again --memory 8MiB", &["the least that works is --memory"]);
}

#[test]
fn a_bad_row_anywhere_changes_nothing() {
    let dir = Scratch::new();
    dir.write("base.u8bin", encode("u8bin", &random(10, 8, 3)));
    dir.ok("build base.u8bin --out c");
    let mut rows = random(15_000, 8, 4);
    rows[14_999][2] = 0.5;
    dir.write("late.fbin", encode("fbin", &rows));
    dir.write("own.jsonl", r#"{"id": 50, "vector": [1, 2, 3, 4, 5, 6, 7, 8]}"#);
    dir.write("ids.txt", "1\n2\nthree\n");
    dir.fails("upsert c late.fbin", &["late.fbin", "row 14999", "0.5", "u8"]);
    dir.fails("upsert c own.jsonl --first-id 7", &["line 1", "--first-id"]);
    dir.fails("upsert c base.u8bin --first-id 18446744073709551610", &["row 6", "its id"]);
    dir.fails("delete c --ids ids.txt", &["ids.txt", "line 3", "three"]);
    dir.ok("export c out.u8bin");
    assert_eq!(dir.read("out.u8bin"), dir.read("base.u8bin"));
}

#[test]
fn ids_beyond_a_hundred_billion_are_kept() {
    let dir = Scratch::new();
    dir.write("one.csv", "1.5\n");
    dir.ok("build one.csv --out c --shards 3");
    assert!(dir.ok("upsert c one.csv").stderr.contains("replace any points from 0 to 0"));
    assert!(!dir.ok("upsert c one.csv --first-id 100000000000").stderr.contains("replace"));
    dir.ok("upsert c one.csv --first-id 18446744073709551615");
    dir.ok("compact c");
    dir.ok("export c out.parquet");
    dir.ok("build out.parquet --out again");
    assert_eq!(ids(&dir.ok("search again one.csv").json()), [0, 100_000_000_000, u64::MAX]);
}

/// Overwrites a few bytes in one page of the file with this extension.
pub fn damage(folder: &Path, extension: &str, page: u64) {
    let mut paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let path = paths.find(|path| path.extension().is_some_and(|it| it == extension)).unwrap();
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(b"damage", page * 4096 + 100).unwrap();
}

pub fn swap(a: &Path, b: &Path) {
    let aside = a.with_extension("aside");
    for (from, to) in [(a, aside.as_path()), (b, a), (aside.as_path(), b)] {
        fs::rename(from, to).unwrap();
    }
}

/// The ids of an export to JSON lines.
pub fn exported_ids(file: &[u8]) -> Vec<u64> {
    let lines = serde_json::Deserializer::from_slice(file).into_iter::<serde_json::Value>();
    lines.map(|line| line.unwrap()["id"].as_u64().unwrap()).collect()
}

#[test]
fn an_export_can_skip_damaged_points_and_a_shard_that_does_not_open() {
    let dir = Scratch::new();
    dir.write("base.u8bin", encode("u8bin", &random(3000, 32, 5)));
    dir.ok("build base.u8bin --out c --shards 3");
    damage(&dir.path("c/shard-0"), "ids", 1);
    dir.fails("export c out.u8bin", &[".ids is damaged", "--skip-damaged"]);
    assert!(dir.ok("export c out.u8bin --skip-damaged").stderr.contains("Skipped 0 damaged"));
    assert!(dir.read("out.u8bin") == dir.read("base.u8bin"));

    damage(&dir.path("c/shard-1"), "vectors", 2);
    let said = dir.ok("export c out.jsonl --skip-damaged").stderr;
    let most = exported_ids(&dir.read("out.jsonl"));
    assert!(most.is_sorted() && (2700..3000).contains(&most.len()), "{said}");
    assert!(said.contains(&format!("Skipped {} damaged points", 3000 - most.len())), "{said}");

    dir.write("c/shard-2/manifest", "");
    let said = dir.ok("export c out.jsonl --skip-damaged").stderr;
    assert!(said.contains("of shard 2") && said.contains("manifest is damaged"), "{said}");
    assert!((1600..2100).contains(&exported_ids(&dir.read("out.jsonl")).len()), "{said}");

    dir.write("c/shard-0/manifest", "");
    dir.write("c/shard-1/manifest", "");
    let before = dir.read("out.jsonl");
    dir.fails("export c out.jsonl --skip-damaged", &["no point can be read"]);
    assert!(dir.read("out.jsonl") == before);
}

#[test]
fn verify_notices_shards_that_have_changed_places() {
    let dir = Scratch::new();
    dir.write("base.u8bin", encode("u8bin", &random(100, 8, 6)));
    dir.ok("build base.u8bin --out c --shards 2");
    swap(&dir.path("c/shard-0"), &dir.path("c/shard-1"));
    dir.fails("verify c", &["should hold shard", "points of shard"]);
    swap(&dir.path("c/shard-0"), &dir.path("c/shard-1"));
    dir.ok("verify c");
}

#[test]
fn older_files_copied_over_a_shard_do_not_get_its_newer_ones_removed() {
    let dir = Scratch::new();
    dir.write("base.u8bin", encode("u8bin", &random(100, 8, 7)));
    dir.ok("build base.u8bin --out c --shards 1");
    let files = || -> Vec<_> {
        let paths = fs::read_dir(dir.path("c/shard-0")).unwrap().map(|it| it.unwrap().path());
        paths.map(|path| (fs::read(&path).unwrap(), path)).collect()
    };
    let put_back = |files: &[(Vec<u8>, PathBuf)]| {
        files.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    };
    let older = files();
    dir.ok("upsert c base.u8bin --first-id 100");
    dir.ok("compact c");
    let manifest = dir.read("c/shard-0/manifest");
    put_back(&older);
    dir.fails("info c", &["its manifest is older than", ".log"]);
    dir.write("c/shard-0/manifest", manifest);
    assert!(dir.ok("verify c").stdout.contains("200 points"));
}
