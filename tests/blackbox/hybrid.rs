//! The command line on collections with text, several vectors, or none, and on string ids.

use dvs_shared::{
    Client, CollectionConfig, Datatype, Distance, Fields, NamedVector, PayloadEdit, Record,
    ScrollRequest, Security, Selection, SparseConfig, SparseVector, Vector, VectorConfig,
    VectorKind,
};
use serde_json::{Value, json};

use crate::binary::{Outcome, Scratch};
use crate::process::{Process, own_loopback};

const BOOKS: &str = r#"
{"id": 1, "embedding": [0, 0], "text": "A desert planet and its giant worms", "year": 1965}
{"id": 2, "embedding": [1, 0], "text": "The desert fox, a desert animal", "year": 1990}
{"id": 3, "embedding": [5, 5], "text": "Foxes of the northern forests", "year": 2001}
{"id": 4, "embedding": [0, 2], "year": 2010}
"#;

struct Server {
    url: String,
    client: Client,
    _process: Process,
}

async fn serve(dir: &Scratch) -> Server {
    let host = own_loopback();
    let address = format!("{host}:7000");
    let line = format!("serve --data data --listen {address} --http {host}:7001");
    let process = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
    let _process = process.listening_on(&address).await;
    let client = Client::connect(&address, Security::default()).await.unwrap();
    Server { url: format!("dvs://{address}"), client, _process }
}

fn ids(dir: &Scratch, line: &str) -> Value {
    dir.ok(line).json()["ids"].take()
}

fn exported(dir: &Scratch, target: &str) -> String {
    dir.ok(&format!("export {target} -")).stdout
}

fn check_text_search(dir: &Scratch, target: &str) {
    dir.write("books.jsonl", BOOKS);
    dir.ok(&format!("build books.jsonl --out {target} --text-column text --shards 2"));
    let search = |flags: &str| ids(dir, &format!("search {target} {flags}"));
    assert_eq!(search("--text deserts"), json!([2, 1]));
    assert_eq!(search("--text the"), json!([]));
    assert_eq!(search("[0,0] -k 3"), json!([1, 2, 4]));
    // 3 is the nearest and has one of the words, and 2 has both.
    let mut fused = dir.command(&format!("search {target} [5,5] -k 2 --payloads --text"));
    let fused = Outcome::of(fused.arg("desert fox")).json();
    assert_eq!(fused["ids"], json!([3, 2]));
    assert_eq!(fused["scores"], json!([0.8333333, 0.75]));
    assert_eq!(fused["payloads"][0]["year"], 2001);
    let by_scores = "[5,5] --text forest --fusion dbsf -k 1";
    dir.fails(&format!("search {target} {by_scores}"), &["has distances; use rrf"]);
    dir.ok(&format!("build books.jsonl --out {target}-dot --text-column text --metric dot"));
    assert_eq!(ids(dir, &format!("search {target}-dot {by_scores}")), json!([3]));
    let filter = r#"--filter {"must":[{"key":"year","range":{"lt":1980}}]}"#;
    assert_eq!(search(&format!("[5,5] --text desert {filter}")), json!([1]));

    dir.write("more.csv", "id,x0,x1,text\n9,3,3,Worms in the garden soil\n");
    dir.ok(&format!("upsert {target} more.csv"));
    dir.write("bare.jsonl", r#"{"id": 10, "text": "worms"}"#);
    dir.fails(&format!("upsert {target} bare.jsonl"), &["no list of numbers"]);
    dir.ok(&format!("upsert {target} bare.jsonl --no-vectors"));
    for command in ["compact", "rebuild", "verify"] {
        dir.ok(&format!("{command} {target}"));
        assert_eq!(search("--text worm"), json!([10, 9, 1]), "after {command}");
    }
    let got = dir.ok(&format!("get {target} 4 10")).json_lines();
    assert_eq!(got[0]["vector"], json!({ "": [0.0, 2.0] }));
    assert_eq!(got[1]["vector"]["text"]["indices"].as_array().unwrap().len(), 1);

    dir.ok(&format!("backup {target} saved"));
    dir.ok(&format!("restore saved {target}2"));
    assert_eq!(exported(dir, &format!("{target}2")), exported(dir, target));
    assert_eq!(ids(dir, &format!("search {target}2 --text worm")), json!([10, 9, 1]));
}

#[test]
fn text_is_searched_alone_and_fused_in_a_folder() {
    let dir = Scratch::new();
    check_text_search(&dir, "books");
    let info = dir.ok("info books --json").json();
    assert_eq!((&info["dimension"], &info["raw_bytes"]), (&json!(2), &Value::Null));
    let words = json!({ "name": "text", "kind": "sparse", "idf": true, "text_field": "text" });
    assert_eq!(info["vectors"][1], words);
    assert!(!dir.ok("info books").stdout.contains("raw"));
    dir.fails("build books.jsonl --out x --text-column body", &["no row has text", "\"year\""]);
    dir.ok("build books.jsonl --out plain");
    dir.fails("search plain --text fox", &["--text-column"]);
    assert!(!dir.path("x").exists());
}

#[tokio::test]
async fn text_is_searched_alone_and_fused_on_a_server() {
    let dir = Scratch::new();
    let server = serve(&dir).await;
    check_text_search(&dir, &format!("{}/books", server.url));
}

#[test]
fn rows_of_text_need_no_vector() {
    let dir = Scratch::new();
    let files = [
        ("a.jsonl", "{\"text\":\"red fox\",\"tags\":[1,2]}\n{\"text\":\"grey wolf\"}\n"),
        ("b.csv", "title,text\nA,\"red fox, asleep\"\nB,grey wolf\n"),
        ("c.tsv", "year\ttext\n1999\tred fox, asleep\n2000\tgrey wolf, awake\n"),
        ("d.csv", "text\nred fox\ngrey wolf\n"),
        ("e.csv", "price;text\n1,5;red fox, asleep\n2,5;grey wolf, awake\n"),
    ];
    for (at, (name, rows)) in files.into_iter().enumerate() {
        dir.write(name, rows);
        let built = dir.ok(&format!("build {name} --out c{at} --text-column text"));
        assert!(built.stderr.contains("no column is taken as a vector"), "{}", built.stderr);
        dir.ok(&format!("upsert c{at} {name} --append"));
        assert_eq!(ids(&dir, &format!("search c{at} --text wolf")), json!([1, 3]), "{name}");
    }
    dir.fails("search c0 [1]", &["no dense vector", "--text"]);
    dir.fails("export c0 x.npy", &["no dense vector"]);
    assert_eq!(dir.ok("list c0 --json").json()[0]["dimension"], Value::Null);
    dir.ok("export c0 x.parquet");
    dir.ok("build x.parquet --out again");
    assert_eq!(exported(&dir, "again"), exported(&dir, "c0"));
}

/// Each vector is missing from some of the points, and point 0 has none.
fn mixed() -> (CollectionConfig, Vec<Record>) {
    let dense = |dimension, datatype, distance| VectorConfig::new(dimension, datatype, distance);
    let mut config = CollectionConfig::of_vectors(vec![
        NamedVector::new("a b", VectorKind::Dense(dense(2, Datatype::F32, Distance::Cosine))),
        NamedVector::new("small", VectorKind::Dense(dense(3, Datatype::I8, Distance::Manhattan))),
        NamedVector::new("terms", VectorKind::Sparse(SparseConfig::default())),
        NamedVector::new("tokens", VectorKind::Multi(dense(2, Datatype::F16, Distance::Dot))),
    ]);
    config.shards = 2;
    let record = |id: u8| {
        let floats = [f32::from(id) / 7.0, -1e-40].map(f32::to_le_bytes).concat();
        let terms = [(u32::MAX, -0.0), (id.into(), 0.1)][..usize::from(id % 3)].to_vec();
        let vectors = [
            ("a b", Vector::Dense(floats)),
            ("small", Vector::Dense(vec![id, 200, 0])),
            ("terms", Vector::Sparse(SparseVector::new(terms).unwrap())),
            ("tokens", Vector::Multi([id, 0x3c].repeat(2 * usize::from(1 + id % 3)))),
        ];
        let had = (0..).zip(vectors).filter(|(bit, _)| id >> bit & 1 == 1);
        let record = had.fold(Record::new(u64::from(id).into()), |record, (_, (name, vector))| {
            record.with_named_vector(name, vector)
        });
        if id % 5 == 1 { record.with_payload(br#"{"scores":[1,2]}"#.into()) } else { record }
    };
    (config, (0..48).map(record).collect())
}

#[tokio::test]
async fn an_export_of_any_vectors_is_built_into_an_equal_collection() {
    let (dir, (config, records)) = (Scratch::new(), mixed());
    let Server { url, client, _process } = serve(&dir).await;
    client.create("mixed", config.clone()).await.unwrap();
    client.upsert_records("mixed", records.clone()).await.unwrap();
    dir.ok(&format!("backup {url}/mixed folder"));
    let sources = [format!("{url}/mixed"), "folder".into(), "folder --skip-damaged".into()];
    for (at, source) in sources.iter().enumerate() {
        for format in ["jsonl", "parquet"] {
            let (file, built, filled) =
                (format!("x.{format}"), format!("b{at}{format}"), format!("f{at}{format}"));
            dir.ok(&format!("export {source} {file}"));
            dir.ok(&format!("build {file} --out {url}/{built}"));
            assert_eq!(client.describe(&built).await.unwrap().config.vectors(), config.vectors());
            client.create(&filled, config.clone()).await.unwrap();
            dir.ok(&format!("upsert {url}/{filled} {file}"));
            for name in [built, filled] {
                let page = client.scroll_records(&name, ScrollRequest::new(99, Fields::ALL)).await;
                assert_eq!(page.unwrap().records, records, "{name}");
                assert_eq!(exported(&dir, &format!("{url}/{name}")), exported(&dir, "folder"));
            }
        }
    }

    dir.fails("export folder x.npy", &["--using", "small"]);
    dir.fails("export folder x.npy --using terms", &["sparse"]);
    dir.fails("export folder x.jsonl --using small", &["every vector"]);
    let notes = dir.ok("export folder x.i8bin --using small").stderr;
    for words in ["24 points without the vector", "\"tokens\"", "Exported 24 points"] {
        assert!(notes.contains(words), "{notes}");
    }
    let matrix = dir.read("x.i8bin");
    assert_eq!((matrix.len(), &matrix[..11]), (80, &[24, 0, 0, 0, 3, 0, 0, 0, 2, 200, 0][..]));

    let small = dir.ok("search folder [7,-56,2] --using small -k 2").json();
    assert_eq!(small, json!({ "ids": [7, 6], "distances": [2.0, 3.0] }));
    let sparse = r#"search folder {"vector":{"indices":[5],"values":[10]}} --using terms"#;
    assert_eq!(dir.ok(sparse).json(), json!({ "ids": [5], "scores": [1.0] }));
    assert_eq!(
        ids(&dir, r#"search folder {"vector":[[1,0],[0,1]]} --using tokens -k 1"#),
        json!([47])
    );
    dir.write("q.jsonl", dir.ok("get folder 7 15").stdout);
    dir.write("truth.jsonl", dir.ok("search folder q.jsonl --using small --exact").stdout);
    let bench = "bench folder q.jsonl --truth truth.jsonl --lists 50 --json --using";
    assert_eq!(dir.ok(&format!("{bench} small")).json()["recall"], 1.0);
    dir.fails(&format!("{bench} terms"), &["dense"]);
    dir.fails("search folder q.jsonl --using tokens", &["line 1", "no vector \"tokens\""]);
    dir.fails("search folder [1] --using big", &["no vector named \"big\""]);
}

#[test]
fn a_plain_collection_keeps_its_points_without_a_vector() {
    let dir = Scratch::new();
    dir.write("v.jsonl", r#"{"id":1,"vector":[1,2]} {"id":2,"vector":{}} {"id":3,"vector":[3,4]}"#);
    dir.write("first.jsonl", r#"{"id":0,"scores":[5,6]}"#);
    dir.ok("build v.jsonl --out c --element u8 --metric dot");
    dir.ok("upsert c first.jsonl --no-vectors");
    assert_eq!(dir.ok("get c 2").json(), json!({ "id": 2, "vector": {} }));
    for format in ["jsonl", "parquet"] {
        dir.ok(&format!("export c x.{format}"));
        dir.ok(&format!("build x.{format} --out {format}"));
        assert_eq!(exported(&dir, format), exported(&dir, "c"));
    }
    dir.ok("export c x.u8bin");
    assert_eq!(dir.read("x.u8bin"), [2, 0, 0, 0, 2, 0, 0, 0, 1, 2, 3, 4]);
}

#[test]
fn another_stores_named_vectors_are_read() {
    let dir = Scratch::new();
    let rows = r#"
        {"id":1,"payload":{"a":1},"vector":{"title":[1,0],"bm25":{"indices":[7],"values":[2]}}}
        {"id":2,"payload":null,"vector":null}
        {"id":3,"payload":{},"vector":{"title":[0,1],"tokens":[[1,2],[3,4]]}}"#;
    dir.write("dump.jsonl", rows);
    dir.ok("build dump.jsonl --out c --metric manhattan");
    let vectors = dir.ok("info c --json").json()["vectors"].take();
    let kinds: Vec<_> = vectors.as_array().unwrap().iter().map(|it| &it["kind"]).collect();
    assert_eq!(kinds, ["dense", "sparse", "multi"]);
    assert_eq!(dir.ok("search c [3,3]").json(), json!({ "ids": [1, 3], "distances": [5.0, 5.0] }));
    dir.write("bad.jsonl", format!("{rows}\n{}", r#"{"id":4,"vector":{"bm25":[1]}}"#));
    dir.fails("build bad.jsonl --out x", &["line 5", "\"bm25\" is dense"]);
    dir.fails("upsert c bad.jsonl", &["line 5", "\"bm25\"", "sparse"]);

    dir.write("one.jsonl", r#"{"vector":{"dense":[1],"sparse":{"indices":[],"values":[]}}}"#);
    assert!(dir.ok("build one.jsonl --out one").stderr.contains("--vector-column vector"));
    dir.ok("build one.jsonl --out both --vector-column vector");
    assert_eq!(dir.ok("info both --json").json()["vectors"][1]["name"], "sparse");
}

#[test]
fn a_plan_measures_the_words_of_a_sample() {
    let dir = Scratch::new();
    let row = |n: u32| {
        format!(
            "{}\n",
            json!({ "vector": [n % 61, n % 67], "text": format!("w{n} x{} y{}", n % 7, n * 31) })
        )
    };
    dir.write("sample.jsonl", (0..4000).map(row).collect::<String>());
    let plan = |flags: &str| {
        let plan = dir.ok(&format!("plan --points 1M --sample sample.jsonl --json {flags}")).json();
        plan["disk_bytes"].as_u64().unwrap()
    };
    assert!(plan("--text-column text") > plan("") + 10_000_000);
    dir.fails("plan --points 1M --dimension 8 --text-column text", &["--sample"]);
}

#[tokio::test]
async fn string_ids_come_back_as_they_were_stored() {
    let dir = Scratch::new();
    let Server { url, client, _process } = serve(&dir).await;
    let all = ["20231101.en_17_0", "007", "7", "Käse, \"alt\"", "123E4567E89B12D3A456426614174000"];
    let row = |(at, id): (usize, &&str)| format!("{}\n", json!({ "id": id, "vector": [at] }));
    dir.write("v.jsonl", all.iter().enumerate().map(row).collect::<String>());
    for target in ["c".into(), format!("{url}/c")] {
        dir.ok(&format!("build v.jsonl --out {target} --shards 2"));
        assert_eq!(ids(&dir, &format!("search {target} [0]")), json!(all));
        dir.write("new.csv", "id,d0,n\n007,9,1\n");
        dir.ok(&format!("upsert {target} new.csv --vector-column d0"));
        let got = dir.ok(&format!("get {target} 007 7 gone"));
        let expected = [
            json!({ "id": "007", "vector": [9.0], "payload": { "n": 1 } }),
            json!({ "id": "7", "vector": [2.0] }),
        ];
        assert_eq!(got.json_lines(), expected);
        assert!(got.stderr.contains("no point has the id \"gone\""), "{}", got.stderr);
        let nearest = dir.ok(&format!("search {target} [9] -k 1 --payloads")).json();
        assert_eq!(nearest["payloads"], json!([{ "n": 1 }]));
        dir.write("truth.jsonl", dir.ok(&format!("search {target} [9] --exact")).stdout);
        let bench = format!("bench {target} [9] --truth truth.jsonl --lists 10 --json");
        assert_eq!(dir.ok(&bench).json()["recall"], 1.0);
        for format in ["jsonl", "parquet"] {
            dir.ok(&format!("export {target} x.{format}"));
            dir.ok(&format!("build x.{format} --out {target}{format}"));
            assert_eq!(exported(&dir, &format!("{target}{format}")), exported(&dir, &target));
        }
        assert!(!exported(&dir, &target).contains("_dvs_id"));
        dir.write("ids.txt", format!("{}\n007\n", json!(all[3])));
        assert!(dir.ok(&format!("delete {target} --ids ids.txt")).stderr.contains("has 3 now"));
    }

    let page = client.scroll("c", ScrollRequest::new(9, Fields::NONE)).await.unwrap();
    let every = Selection::Ids(page.points.iter().map(|point| point.id).collect());
    client.edit_payloads("c", every, PayloadEdit::Clear).await.unwrap();
    assert_eq!(ids(&dir, &format!("search {url}/c [0]")), json!([all[0], all[2], all[4]]));
    dir.write("taken.jsonl", r#"{"id":"a","vector":[1],"_dvs_id":"b"}"#);
    dir.fails("upsert c taken.jsonl", &["line 1", "_dvs_id"]);
}

#[test]
fn ids_that_all_look_like_numbers_are_numbers_unless_asked() {
    let dir = Scratch::new();
    dir.write("v.csv", "id,d0,d1\n007,0,0\n8,1,1\n");
    assert!(dir.ok("build v.csv --out numbers").stderr.contains("--string-ids"));
    assert_eq!(ids(&dir, "search numbers [0,0]"), json!([7, 8]));
    dir.fails("delete numbers ids.txt", &["neither an unsigned integer nor a UUID"]);
    dir.ok("build v.csv --out strings --string-ids");
    assert_eq!(ids(&dir, "search strings [0,0]"), json!(["007", "8"]));
    dir.write("word.csv", "id,d0,d1\nnine,2,2\n");
    dir.ok("upsert numbers word.csv");
    assert_eq!(ids(&dir, "search numbers [0,0]"), json!([7, 8, "nine"]));
    assert_eq!(dir.ok("get numbers nine").json()["id"], "nine");
}
