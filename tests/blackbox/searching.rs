//! `dvs search` and `dvs bench`.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::json;

use crate::binary::Scratch;
use crate::vectors::{encode, ids, nearest, random};

#[test]
fn search_and_bench_agree_with_brute_force() {
    let dir = Scratch::new();
    let (base, queries) = (random(8000, 12, 1), random(70, 12, 2));
    let truth: Vec<_> = queries.iter().map(|query| nearest(&base, query, 10)).collect();
    dir.write("base.u8bin", encode("u8bin", &base));
    dir.write("q.fvecs", encode("fvecs", &queries));
    dir.ok("build base.u8bin --out c --shards 2");

    let exact = dir.ok("search c q.fvecs --exact");
    let lines = truth.iter().map(|(ids, distances)| json!({ "ids": ids, "distances": distances }));
    assert_eq!(exact.json_lines(), lines.collect::<Vec<_>>());
    let flags = ["", "--concurrency 1 --threads 1", "--rerank paper --no-scan --cache 0"];
    for flags in flags {
        let lines = dir.ok(&format!("search c q.fvecs --list 100 {flags}")).json_lines();
        let shared = |(line, (truth, _)): (_, &(Vec<u64>, _))| {
            ids(line).iter().filter(|id| truth.contains(id)).count()
        };
        assert!(lines.iter().zip(&truth).map(shared).sum::<usize>() >= 680, "{flags}");
    }

    let as_floats = |ids: &[u64]| ids.iter().map(|id| *id as f32).collect();
    let mut rows: Vec<Vec<f32>> = truth.iter().map(|(ids, _)| as_floats(ids)).collect();
    let distances: Vec<_> = truth.iter().map(|(_, distances)| distances.clone()).collect();
    dir.write("gt.ibin", [encode("ibin", &rows), encode("fbin", &distances).split_off(8)].concat());
    dir.write("gt.jsonl", exact.stdout);
    for row in &mut rows {
        row[9] = 99_999.0;
    }
    dir.write("wrong.ivecs", encode("ivecs", &rows));
    for (file, recall) in [("gt.ibin", 1.0), ("gt.jsonl", 1.0), ("wrong.ivecs", 0.9)] {
        let line = dir.ok(&format!("bench c q.fvecs --truth {file} --exact --json")).json();
        assert_eq!(line["recall"], recall, "{file}");
    }

    let sweep =
        "bench c q.fvecs --truth gt.ibin --lists 100 10 100 --no-scan --concurrency 1 --cache 8MiB";
    let lines = dir.ok(&format!("{sweep} --json")).json_lines();
    let figure = |line: usize, key: &str| lines[line][key].as_f64().unwrap();
    assert_eq!([0, 1, 2].map(|line| figure(line, "list")), [100.0, 10.0, 100.0]);
    assert!(figure(0, "recall") >= 0.97 && figure(0, "qps") > 0.0);
    assert!(0.0 < figure(0, "p50_ms") && figure(0, "p50_ms") <= figure(0, "p99_ms"));
    // A cache that had seen the queries would hold every list that they need.
    let graph_pages = [0, 2].map(|line| figure(line, "graph_pages_per_query"));
    assert!(graph_pages[0] > 0.0 && graph_pages[1] > 0.7 * graph_pages[0], "{lines:?}");
    assert_eq!(dir.ok(sweep).stdout.lines().count(), 4);

    let by_recall = "bench c q.fvecs --truth gt.ibin --recall 0.6 0.9";
    let lines = dir.ok(&format!("{by_recall} --json")).json_lines();
    assert_eq!(lines.iter().map(|line| &line["wanted_recall"]).collect::<Vec<_>>(), [0.6, 0.9]);
    assert!(lines[1]["recall"].as_f64().unwrap() >= 0.85, "{lines:?}");
    assert!(dir.ok(by_recall).stdout.starts_with("wanted"));
    assert_eq!(dir.ok("search c q.fvecs --recall 0.9").json_lines().len(), queries.len());
    for flags in ["--recall 95", "--recall nan", "--recall 0.9 --list 40"] {
        assert_eq!(dir.run(&format!("search c q.fvecs {flags}")).code, Some(2), "{flags}");
    }

    dir.write("warm.fvecs", encode("fvecs", &random(500, 12, 99)));
    let warmed = dir.ok(&format!("{sweep} --json --warm warm.fvecs"));
    assert!(!warmed.stderr.contains("timed queries"));
    let cold_lines = dir.ok(&format!("{sweep} --json")).json_lines();
    for (warm, cold) in warmed.json_lines().iter().zip(&cold_lines) {
        let of = |key: &str| [warm, cold].map(|line| line[key].as_f64().unwrap());
        let (pages, hits) = (of("pages_per_query"), of("cache_hits_per_query"));
        assert!(pages[0] < pages[1] / 4.0, "{pages:?}");
        assert!((pages[0] + hits[0] - pages[1] - hits[1]).abs() < 0.03, "{pages:?} {hits:?}");
        assert!(warm["recall"] == cold["recall"] && of("cpu_ms_per_query")[0] > 0.0);
    }
    assert!(dir.ok(&format!("{sweep} --warm q.fvecs")).stderr.contains("70 of the timed queries"));

    dir.write("few.fvecs", encode("fvecs", &queries[..3]));
    dir.fails("bench c few.fvecs --truth gt.ibin", &["70 queries", "3 queries"]);
    dir.fails("bench c q.fvecs --truth gt.ibin -k 11", &["gt.ibin", "10 neighbours"]);
    dir.write("wide.fbin", encode("fbin", &random(1, 13, 3)));
    dir.fails("search c wide.fbin", &["wide.fbin", "row 0", "dimension 13", "dimension 12"]);
    assert_eq!(dir.run("search c q.fvecs -k 0").code, Some(2));
}

#[test]
fn a_query_from_a_pipe_is_filtered_and_shows_payloads() {
    let dir = Scratch::new();
    dir.write("base.csv", "id,x,y,lang\n1,0,0,en\n2,1,0,de\n3,5,0,de\n");
    dir.ok("build base.csv --out c --payload-index lang:keyword");
    let line = r#"search c - --payloads --filter {"must":[{"key":"lang","match":{"value":"de"}}]}"#;
    let mut search =
        dir.command(line).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    search.stdin.take().unwrap().write_all(b"[0, 0]\n").unwrap();
    assert_eq!(
        String::from_utf8(search.wait_with_output().unwrap().stdout).unwrap().trim_end(),
        r#"{"ids":[2,3],"distances":[1.0,25.0],"payloads":[{"lang":"de"},{"lang":"de"}]}"#
    );
}

#[test]
fn a_reader_that_stops_early_is_no_error() {
    let dir = Scratch::new();
    dir.write("base.fbin", encode("fbin", &random(100, 2, 4)));
    dir.write("q.fbin", encode("fbin", &random(5000, 2, 5)));
    dir.ok("build base.fbin --out c");
    let mut command = dir.command("search c q.fbin -k 100");
    let mut search = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let first = BufReader::new(search.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(first.starts_with(r#"{"ids":["#));
    let output = search.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn fewer_points_than_shards_give_exact_answers() {
    let dir = Scratch::new();
    let (base, query) = (random(3, 4, 6), random(1, 4, 7));
    dir.write("base.fbin", encode("fbin", &base));
    dir.write("q.fbin", encode("fbin", &query));
    dir.ok("build base.fbin --out c --shards 8");
    let (ids, distances) = nearest(&base, &query[0], 10);
    assert_eq!(dir.ok("search c q.fbin").json(), json!({ "ids": ids, "distances": distances }));
}
