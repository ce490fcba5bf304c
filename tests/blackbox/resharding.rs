//! `dvs reshard` in a folder and on `dvs serve`, and the split that nobody asks for.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dvs_cluster::snapshot::check_same_shards;
use dvs_shared::{
    Client, CollectionConfig, Element, ErrorKind, Fields, Filter, Metric, PayloadEdit, Point,
    PointId, RebuildState, ScrollRequest, SearchParams, SearchRequest, Security, Selection, Space,
};
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::binary::Scratch;
use crate::process::{Process, eventually, own_loopback};
use crate::vectors::{encode, ids, nearest, random};

const NAME: &str = "c";
const SPACE: Space = Space { dimension: 8, element: Element::U8, metric: Metric::L2 };

/// No writer touches the ids below this.
const STEADY_IDS: u64 = 1500;
const IDS_PER_WRITER: u64 = 60;

fn names(dir: &Scratch, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(dir.path(folder)).unwrap();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_folder_keeps_every_point_through_any_number_of_shards() {
    let (dir, base) = (Scratch::new(), random(3000, 12, 1));
    dir.write("base.fbin", encode("fbin", &base));
    dir.ok("build base.fbin --out c --shards 2");
    // These are still in the logs.
    dir.write(
        "more.jsonl",
        json!({"id": 9000, "vector": vec![500; 12], "note": "new"}).to_string(),
    );
    dir.ok("upsert c more.jsonl");
    dir.ok("delete c 2999");
    let before = dir.ok("export c -").stdout;
    dir.ok("backup c saved");
    for (layout, shards) in [(1, 5), (2, 3), (3, 1)] {
        dir.ok(&format!("reshard c --shards {shards}"));
        assert!(dir.ok("backup c saved").stderr.contains("kept 0 B"));
        assert_eq!(dir.ok("info saved --json").json()["shards"], shards);
        assert_eq!(dir.ok("info c --json").json()["shards"], shards);
        let folders = (0..shards).map(|shard| format!("shard-{shard}-r{layout}"));
        assert_eq!(names(&dir, "c")[1..], Vec::from_iter(folders));
        assert!(dir.ok("export c -").stdout == before);
        dir.ok("verify c");
        let query = json!(base[7]);
        assert_eq!(
            ids(&dir.ok(&format!("search c {query} -k 3")).json()),
            nearest(&base, &base[7], 3).0
        );
    }
    assert!(dir.ok("reshard c --shards 1").stderr.contains("has 1 shard already"));
    dir.fails("reshard c --cancel", &["is not being resharded"]);
    dir.fails("reshard c --shards 2 --memory 10MiB", &["too small", "--memory"]);
    dir.fails("reshard missing --shards 2", &["does not exist"]);
    assert_eq!(dir.run("reshard c --shards 0").code, Some(2));

    dir.ok("restore saved again");
    dir.ok("reshard again --shards 2");
    dir.fails("backup again saved", &["another collection"]);
    assert!(dir.ok("export again -").stdout == before);
    dir.ok("drop c");
    assert!(!dir.path("c").exists());
}

#[test]
fn several_vectors_text_and_string_ids_outlive_a_resharding() {
    let dir = Scratch::new();
    let row = |n: u32| json!({"id": format!("doc {n}"), "v": [n, 1], "text": format!("word{} all", n % 7)});
    dir.write("rows.jsonl", (0..200).map(|n| format!("{}\n", row(n))).collect::<String>());
    dir.ok("build rows.jsonl --out c --text-column text");
    let answers = || ["export c -", "search c --text word3 -k 100"].map(|line| dir.ok(line).stdout);
    let before = answers();
    dir.ok("reshard c --shards 3");
    assert_eq!(answers(), before);
}

#[test]
fn what_a_resharding_leaves_is_removed_but_only_beside_whole_shards() {
    let dir = Scratch::new();
    dir.write("base.fbin", encode("fbin", &random(50, 4, 1)));
    dir.ok("build base.fbin --out c");
    let old_settings = dir.read("c/collection.json");
    dir.ok("reshard c --shards 2");
    let (whole, settings) = (names(&dir, "c"), dir.read("c/collection.json"));

    dir.write("c/collection.json", old_settings);
    dir.fails("info c", &["shard-0"]);
    assert_eq!(names(&dir, "c"), whole);

    dir.write("c/collection.json", settings);
    for left in ["shard-0", "shard-0.partial", "shard-4-r2", "shard-0-mine"] {
        fs::create_dir(dir.path("c").join(left)).unwrap();
    }
    assert_eq!(dir.ok("info c --json").json()["points"], 50);
    assert_eq!(names(&dir, "c"), ["collection.json", "shard-0-mine", "shard-0-r1", "shard-1-r1"]);
}

async fn serve(dir: &Scratch, flags: &str) -> (Process, Client) {
    let host = own_loopback();
    let address = format!("{host}:7000");
    let line = format!("serve --data data --listen {address} --http {host}:7001 {flags}");
    let process = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
    let process = process.listening_on(&address).await;
    (process, Client::connect(&address, Security::default()).await.unwrap())
}

fn point(id: u64, value: u32) -> Point {
    let vector = [(id as u32).to_le_bytes(), value.to_le_bytes()].concat();
    let payload = json!({ "owner": id.checked_sub(STEADY_IDS).map(|at| at / IDS_PER_WRITER) });
    Point { id: id.into(), vector, payload: Some(payload.to_string().into_bytes()) }
}

pub async fn fill(client: &Client, shards: u32, replicas: u32) {
    let mut config = CollectionConfig::new(SPACE);
    (config.shards, config.replicas) = (shards, replicas);
    client.create(NAME, config).await.unwrap();
    client.upsert(NAME, (0..STEADY_IDS).map(|id| point(id, 0)).collect()).await.unwrap();
}

/// Makes every kind of write to ids of its own, and reads each back. No call may fail.
async fn write(client: &Client, number: u64, stop: &AtomicBool) {
    let (mut random, mut model) =
        (StdRng::seed_from_u64(number), BTreeMap::<PointId, Point>::new());
    let own = STEADY_IDS + number * IDS_PER_WRITER..STEADY_IDS + (number + 1) * IDS_PER_WRITER;
    let filter = json!({"must": {"key": "owner", "match": {"value": number}}});
    let filter = Filter::from_json(&filter.to_string()).unwrap();
    while !stop.load(Relaxed) {
        let some: Vec<_> = own.clone().filter(|_| random.random_ratio(1, 6)).collect();
        let value = random.random();
        match random.random_range(0..12) {
            0..6 => {
                let points: Vec<_> = some.iter().map(|id| point(*id, value)).collect();
                model.extend(points.iter().map(|point| (point.id, point.clone())));
                client.upsert(NAME, points).await
            }
            6..8 => {
                let ids: Vec<_> = some.into_iter().map(PointId::from).collect();
                model.retain(|id, _| !ids.contains(id));
                client.delete(NAME, Selection::Ids(ids)).await
            }
            8 => {
                model.clear();
                client.delete(NAME, Selection::Filter(filter.clone())).await
            }
            kind => {
                let payload = json!({"owner": number, "value": value}).to_string();
                model.values_mut().for_each(|point| point.payload = Some(payload.clone().into()));
                let selection = match kind {
                    9 => Selection::Filter(filter.clone()),
                    _ => Selection::Ids(model.keys().copied().collect()),
                };
                client.edit_payloads(NAME, selection, PayloadEdit::Overwrite(payload)).await
            }
        }
        .unwrap();
        let found = client.get(NAME, own.clone().map(PointId::from).collect(), Fields::ALL).await;
        assert_eq!(found.unwrap(), Vec::from_iter(model.values().cloned()));
    }
}

/// Every search, scroll and count must see each steady point once.
async fn read(client: &Client, stop: &AtomicBool) {
    let steady = Filter::from_json(r#"{"must": {"is_null": {"key": "owner"}}}"#).unwrap();
    let all = Vec::from_iter((0..STEADY_IDS).map(PointId::from));
    while !stop.load(Relaxed) {
        assert_eq!(client.count(NAME, Some(steady.clone())).await, Ok(STEADY_IDS));
        let page = client.scroll(NAME, ScrollRequest::new(all.len(), Fields::NONE)).await.unwrap();
        assert!(page.points.iter().map(|point| &point.id).eq(&all));
        let params = SearchParams::top(300).with_exact(true);
        let mut request = SearchRequest::new(vec![vec![0.0; SPACE.dimension]], params);
        (request.filter, request.allow_partial) = (Some(steady.clone()), true);
        let distance = |id: &u64| ((id % 256).pow(2) + (id / 256).pow(2), *id);
        let mut expected = Vec::from_iter(0..STEADY_IDS);
        expected.sort_by_key(distance);
        let hits = client.search(NAME, request).await.unwrap().hits.remove(0);
        assert!(
            hits.iter().map(|hit| hit.id).eq(expected[..300].iter().map(|id| PointId::from(*id)))
        );
    }
}

/// Runs `work` among readers and writers that check every answer.
pub async fn under_load(client: &Client, work: impl Future<Output = ()>) {
    let stop = AtomicBool::new(false);
    let writers = join_all((0..3).map(|number| write(client, number, &stop)));
    tokio::join!(writers, read(client, &stop), async {
        work.await;
        stop.store(true, Relaxed);
    });
    client.verify(NAME).await.unwrap();
}

#[tokio::test]
async fn a_server_is_resharded_under_every_kind_of_call() {
    let dir = Scratch::new();
    let (mut process, client) = serve(&dir, "--buffer 64KiB").await;
    fill(&client, 1, 1).await;
    under_load(&client, async {
        for shards in [4, 3, 7, 1, 2] {
            client.reshard(NAME, shards, |_| ()).await.unwrap();
            assert_eq!(client.info(NAME).await.unwrap().shards.len(), shards as usize);
        }
    })
    .await;
    let all = ScrollRequest::new(2000, Fields::ALL);
    let before = client.scroll(NAME, all.clone()).await.unwrap();

    client.start_reshard(NAME, 40).await.unwrap();
    let refusal = client.start_reshard(NAME, 5).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Conflict && refusal.to_string().contains("--cancel"));
    assert_eq!(client.start_rebuild(NAME, 1).await.unwrap_err().kind(), ErrorKind::Conflict);
    process.kill();
    let (_process, client) = serve(&dir, "").await;
    assert_eq!(client.scroll(NAME, all).await.unwrap(), before);
    assert_eq!(names(&dir, "data/c"), ["collection.json", "shard-0-r5", "shard-1-r5"]);

    client.start_reshard(NAME, 40).await.unwrap();
    assert_eq!(client.cancel_reshard(NAME).await, Ok(true));
    eventually("the new shards are gone", async || {
        (names(&dir, "data/c").len() == 3).then_some(())
    })
    .await;
    assert_eq!(client.reshard_status(NAME).await.unwrap().unwrap().state, RebuildState::Cancelled);
}

#[tokio::test]
async fn shards_that_were_read_one_by_one_are_known_to_be_of_two_layouts() {
    let dir = Scratch::new();
    let (_process, client) = serve(&dir, "").await;
    fill(&client, 2, 1).await;
    let config = client.describe(NAME).await.unwrap().config;
    assert_eq!(check_same_shards(&client, NAME, &config).await, Ok(()));
    for shards in [3, 2] {
        client.reshard(NAME, shards, |_| ()).await.unwrap();
        let refusal = check_same_shards(&client, NAME, &config).await.unwrap_err();
        assert!(refusal.to_string().contains("resharded"), "{refusal}");
    }
}

#[tokio::test]
async fn a_collection_splits_by_itself_unless_that_is_turned_off() {
    let dir = Scratch::new();
    let (mut process, client) = serve(&dir, "--split-at 0").await;
    fill(&client, 1, 1).await;
    eventually("it is at rest", async || client.status().await.ok().filter(|it| it.settled)).await;
    assert_eq!(client.reshard_status(NAME).await, Ok(None));
    assert!(process.terminate().await.success());

    let (_process, client) = serve(&dir, "--split-at 600").await;
    under_load(&client, async {
        let is_split = async || client.info(NAME).await.ok().filter(|it| it.shards.len() > 1);
        assert_eq!(eventually("it has split", is_split).await.shards.len(), 4);
    })
    .await;
}

#[tokio::test]
async fn a_disk_without_room_for_the_new_shards_is_refused_before_anything_is_written() {
    let dir = Scratch::new();
    dir.write("base.fbin", encode("fbin", &random(8000, 64, 1)));
    fs::create_dir(dir.path("data")).unwrap();
    dir.ok("build base.fbin --out data/c");
    let size_bytes = dir.ok("info data/c --json").json()["disk_bytes"].as_u64().unwrap();
    let (_process, client) = serve(&dir, &format!("--max-disk {}", 2 * size_bytes)).await;
    let refusal = client.start_reshard(NAME, 2).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::OutOfSpace && refusal.to_string().contains("no room"));
    assert_eq!(names(&dir, "data/c"), ["collection.json", "shard-0"]);
}
