//! `dvs list`, `get`, `drop` and `upsert --append`, and what can be typed in place of a file.

use std::fs;

use dvs_shared::{AliasChange, Client, Security};
use serde_json::{Value, json};

use crate::binary::{Outcome, Scratch};
use crate::process::{Process, own_loopback};
use crate::vectors::{encode, ids, random};

const UUID: &str = "123e4567-e89b-12d3-a456-426614174000";

fn points() -> [Value; 4] {
    [
        json!({ "id": 1, "vector": [0.0, 1.0], "payload": { "lang": "de" } }),
        json!({ "id": 2, "vector": [0.0, 2.0] }),
        json!({ "id": 5_000_000_000u64, "vector": [-3.0, 0.5] }),
        json!({ "id": UUID, "vector": [4.0, 0.0] }),
    ]
}

/// A scratch folder in which `target` holds [`points`].
fn built(target: &str) -> Scratch {
    let dir = Scratch::new();
    dir.write("base.jsonl", points().map(|point| format!("{point}\n")).concat());
    dir.ok(&format!("build base.jsonl --out {target} --shards 2"));
    dir
}

#[test]
fn get_prints_points_in_the_order_asked_and_tells_of_those_that_are_missing() {
    let (dir, [one, two, _, uuid]) = (built("c"), points());
    let got = dir.ok(&format!("get c {UUID} 7 2,1 2"));
    assert_eq!(got.json_lines(), [uuid, two.clone(), one.clone(), two.clone()]);
    assert!(got.stderr.contains("no point has the id 7"), "{}", got.stderr);

    dir.write("ids.txt", (0..40).map(|id| format!("{id}\n")).collect::<String>());
    let got = dir.ok("get c --ids ids.txt");
    assert_eq!(got.json_lines(), [one, two]);
    assert!(got.stderr.contains("id 0, or 37 other ids"), "{}", got.stderr);
    for line in ["get c", "get c 1 --ids ids.txt"] {
        assert_eq!(dir.run(line).code, Some(2), "dvs {line}");
    }
}

#[test]
fn delete_takes_ids_inline_but_prefers_a_file_of_that_name() {
    let dir = built("c");
    dir.write("1", "2\n");
    dir.ok("delete c --ids 1");
    assert_eq!(dir.ok("get c 1 2").json()["id"], 1);
    assert!(dir.ok("delete c --ids 1,9").stderr.contains("has 2 now"));
    assert!(dir.ok(&format!("delete c 5000000000 {UUID}")).stderr.contains("has 0 now"));
    dir.fails("delete c --ids gone.txt", &["gone.txt"]);
    for line in ["delete c", "delete c 1 --filter {}"] {
        assert_eq!(dir.run(line).code, Some(2), "dvs {line}");
    }
}

#[test]
fn append_numbers_rows_after_the_highest_integer_id() {
    let dir = built("c");
    dir.write("more.jsonl", "[7,7]\n[8,8]\n");
    assert!(dir.ok("upsert c more.jsonl --append").stderr.contains("5000000001 to 5000000002"));
    assert_eq!(dir.ok("get c 5000000002").json()["vector"], json!([8.0, 8.0]));
    dir.fails("upsert c base.jsonl --append", &["ids of their own", "--no-ids"]);
    assert_eq!(dir.run("upsert c more.jsonl --append --first-id 3").code, Some(2));

    dir.ok("delete c 1 2 5000000000 5000000001 5000000002");
    assert!(dir.ok("upsert c more.jsonl --append").stderr.contains("ids 0 to 1"));
    dir.ok(&format!("upsert c more.jsonl --first-id {}", u64::MAX - 2));
    dir.fails("upsert c more.jsonl --append", &["too few ids"]);
    assert_eq!(dir.ok("info c --json").json()["points"], 5);
}

#[test]
fn a_query_can_be_typed_in_place_of_a_file() {
    let dir = built("c");
    assert_eq!(ids(&dir.ok("search c [-3,0.5] -k 1").json()), [5_000_000_000]);
    assert_eq!(dir.ok("search c [[0,1],[0,2]] -k 1").json_lines().len(), 2);
    dir.fails("search c [1,2,3]", &["the query", "dimension 3"]);
    dir.write("[q].jsonl", "[0,2]");
    assert_eq!(ids(&dir.ok("search c [q].jsonl -k 1").json()), [2]);
}

#[test]
fn a_bad_filter_is_refused_with_a_good_one() {
    let dir = built("c");
    for command in ["search c [0,2]", "delete c"] {
        for filter in ["lang=de", r#"{"lang":"de"}"#] {
            let refused = dir.run(&format!("{command} --filter {filter}"));
            assert_eq!(refused.code, Some(2));
            let (_, shown) = refused.stderr.split_once("a filter looks like '").unwrap();
            dir.ok(&format!("{command} --filter {}", shown.split_once('\'').unwrap().0));
        }
    }
}

#[test]
fn an_export_to_standard_output_is_json_lines_and_ends_with_its_reader() {
    let dir = built("c");
    assert_eq!(dir.ok("export c -").json_lines(), points());
    assert_eq!(dir.ok("export c - --skip-damaged").json_lines(), points());
    assert_eq!(dir.names(), ["base.jsonl", "c"]);

    // More than is buffered, so that the closed pipe is met in the middle of a vector.
    dir.write("wide.fbin", encode("fbin", &random(600, 128, 1)));
    dir.ok("build wide.fbin --out wide");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ended = Outcome::of(dir.command("export wide -").stdout(writer));
    assert_eq!((ended.code, ended.stderr.contains("error")), (Some(0), false), "{ended:?}");
}

#[test]
fn metrics_go_by_their_other_usual_names() {
    let dir = built("c");
    for (name, metric) in [("euclidean", "l2"), ("IP", "dot"), ("Cosine", "cosine")] {
        dir.ok(&format!("build base.jsonl --out {name} --metric {name}"));
        assert_eq!(dir.ok(&format!("info {name} --json")).json()["metric"], metric);
    }
    assert!(dir.run("build base.jsonl --out x --metric l3").stderr.contains("dot or manhattan"));
}

#[test]
fn a_folder_lists_its_collections_and_those_that_cannot_be_opened() {
    let dir = built("data/b");
    dir.ok("build base.jsonl --out data/a");
    dir.write("data/a/collection.json", "damaged");
    dir.write("data/notes.txt", "");
    let listed = dir.ok("list data --json").json();
    assert_eq!(listed.as_array().unwrap().len(), 2);
    assert!(listed[0]["error"].as_str().unwrap().contains("collection.json"), "{listed}");
    let info = dir.ok("info data/b --json").json();
    for key in ["points", "dimension", "element", "metric", "shards", "replicas", "disk_bytes"] {
        assert_eq!(listed[1][key], info[key], "{key}");
    }
    assert_eq!(dir.ok("list data/b --json").json(), json!([listed[1]]));
    assert!(dir.ok("list data").stdout.contains("4  2 × f32, l2"));
    assert_eq!(dir.ok("list --json").json(), json!([]));
    dir.fails("list nowhere", &["nowhere"]);
    assert_eq!(dir.names(), ["base.jsonl", "data"]);
}

#[test]
fn drop_removes_a_collection_folder_and_nothing_else() {
    let dir = built("data/c");
    dir.fails("drop data", &["not a collection"]);
    dir.write("data/c/notes.txt", "mine");
    dir.fails("drop data/c", &["notes.txt"]);
    assert_eq!(dir.ok("get data/c 2").json(), points()[1]);

    fs::remove_file(dir.path("data/c/notes.txt")).unwrap();
    dir.write("data/c/collection.json", "damaged");
    dir.ok("drop data/c/");
    assert_eq!(fs::read_dir(dir.path("data")).unwrap().count(), 0);
    dir.fails("drop data/c", &["does not exist"]);

    // Other programs have a file of this name too.
    dir.write("data/collection.json", "{}");
    dir.fails("drop data", &["not a collection"]);
    assert_eq!(dir.read("data/collection.json"), b"{}");
}

#[tokio::test]
async fn a_server_lists_and_drops_its_collections() {
    let (dir, host) = (built("data/c"), own_loopback());
    let (address, url) = (format!("{host}:7000"), format!("dvs://{host}:7000"));
    let mut serve =
        dir.command(&format!("serve --data data --listen {address} --http {host}:7001"));
    let _server = Process::spawn(&mut serve, dir.path("serve.log")).listening_on(&address).await;
    let client = Client::connect(&address, Security::default()).await.unwrap();
    let alias = AliasChange::Set { alias: "live".into(), collection: "c".into() };
    client.change_aliases(vec![alias]).await.unwrap();

    let listed = dir.ok(&format!("list {url} --json")).json();
    assert_eq!((&listed[0]["aliases"], &listed[0]["points"]), (&json!(["live"]), &json!(4)));
    assert!(dir.ok("list data").stdout.contains("in use"));
    assert_eq!(dir.ok(&format!("get {url}/live 1")).json(), points()[0]);

    dir.fails("drop data/c", &["in use"]);
    dir.fails(&format!("drop {url}/live"), &["alias of \"c\""]);
    dir.ok(&format!("drop {url}/c"));
    dir.fails(&format!("drop {url}/c"), &["does not exist"]);
    assert_eq!(dir.ok(&format!("list {url} --json")).json(), json!([]));
}
