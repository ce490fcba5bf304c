//! What users have stored must open in every later version.
//!
//! Each folder of `tests/fixtures/stored` was written by a released format, and is never changed.
//! It has a node's data folder, etcd's records, and a collection folder. `KEEP_STORED` in the
//! environment names a new one to write.

mod contents;

use std::fs;
use std::path::Path;
use std::process::Command;

use dvs_shared::{
    AliasChange, Client, Fields, Filter, PayloadEdit, Point, ScrollRequest, SearchParams,
    SearchRequest, Security, Selection, Source,
};

use self::contents::{ALIAS, COLLECTIONS, STEPS, config, id, point, points};
use super::rig::{Plan, Rig, Site};
use crate::binary::Scratch;
use crate::process::{Process, eventually, own_loopback};

const KEPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/stored");

#[tokio::test(flavor = "multi_thread")]
async fn what_each_released_format_stored_opens_whole_and_takes_writes() {
    let kept: Vec<_> = fs::read_dir(KEPT).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!kept.is_empty());
    for stored in kept {
        open(&stored).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_this_version_stores_opens_in_the_same_way() {
    let dir = Scratch::new();
    let stored = std::env::var_os("KEEP_STORED").map_or(dir.path("stored"), Into::into);
    store(&stored).await;
    open(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_released_data_folder_that_this_version_has_run_on_can_bring_etcd_back() {
    let mut rig = start_on(&Path::new(KEPT).join("format-1")).await;
    assert!(rig.node("n0").terminate().await.success());
    rig.replace_etcd(None);
    rig.start_node("n0").await;
    rig.until("the node waits", |status| status.problems.concat().contains("node n0 says")).await;
    rig.site.dir.ok(&format!("cluster recover {}", rig.url()));
    assert_eq!(rig.settled().await.version, Some(1));
    assert_eq!(rig.client.describe(ALIAS.0).await.unwrap().name, ALIAS.1);
    for (name, _) in COLLECTIONS {
        check(&rig.client, name).await;
    }
}

#[test]
fn each_file_of_a_newer_format_is_refused_by_name() {
    let dir = Scratch::new();
    copy(&Path::new(KEPT).join("format-1/folder"), &dir.path("c"));
    let settings = String::from_utf8(dir.read("c/collection.json")).unwrap();
    dir.write("c/collection.json", settings.replace(r#""format":1"#, r#""format":99"#));
    dir.fails("info c", &["collection.json", "99"]);
    dir.write("c/collection.json", settings);

    let files = fs::read_dir(dir.path("c/shard-0")).unwrap().map(|it| it.unwrap().file_name());
    for name in files.map(|name| name.into_string().unwrap()).filter(|name| name != "lock") {
        let path = format!("c/shard-0/{name}");
        let (old, mut new) = (dir.read(&path), dir.read(&path));
        new[4] = 99;
        let checksum = crc_fast::crc32_iscsi(&new[..8]);
        new[8..12].copy_from_slice(&checksum.to_le_bytes());
        dir.write(&path, new);
        dir.fails("verify c", &[&name, "version 99"]);
        dir.write(&path, old);
    }
    dir.ok("verify c");
}

async fn store(to: &Path) {
    let mut rig = Rig::start(Plan::of(1)).await;
    let client = &rig.client;
    for (name, codec) in COLLECTIONS {
        let space = config(name).space;
        for (step, (upserted, deleted)) in STEPS.into_iter().enumerate() {
            let points = upserted.map(|row| point(space, step, row)).collect();
            if step == 0 {
                let source = Source::Points { memory_bytes: None };
                let mut load = client.load(name, config(name), source).await.unwrap();
                load.push(points).await.unwrap();
                load.finish(|_| ()).await.unwrap();
                client.rebuild(name, 1, |_| ()).await.unwrap();
                continue;
            }
            client.delete(name, Selection::Ids(deleted.map(id).collect())).await.unwrap();
            client.upsert(name, points).await.unwrap();
            eventually("the second step is merged", async || {
                let shards = client.info(name).await.unwrap().shards;
                assert!(shards[0].layout.contains(codec), "{}", shards[0].layout);
                shards.iter().all(|shard| shard.garbage_points > 0 && !shard.busy).then_some(())
            })
            .await;
        }
    }
    // Two edits that undo each other stay in the log.
    let edited = || Selection::Ids(vec![id(200)]);
    let original = point(config(ALIAS.1).space, 0, 200).payload.unwrap();
    for edit in [PayloadEdit::Clear, PayloadEdit::Overwrite(String::from_utf8(original).unwrap())] {
        client.edit_payloads(ALIAS.1, edited(), edit).await.unwrap();
    }
    let alias = AliasChange::Set { alias: ALIAS.0.into(), collection: ALIAS.1.into() };
    client.change_aliases(vec![alias]).await.unwrap();
    rig.site.dir.ok(&format!("backup {}/{} folder", rig.url(), ALIAS.1));
    assert!(rig.node("n0").terminate().await.success());
    assert!(rig.coordinators[0].terminate().await.success());

    fs::create_dir(to).unwrap();
    let records = rig.site.etcdctl(&["get", "--prefix", "/dvs"]);
    fs::write(to.join("etcd.txt"), records.stdout).unwrap();
    copy(&rig.site.dir.path("n0"), &to.join("node"));
    copy(&rig.site.dir.path("folder"), &to.join("folder"));
}

async fn start_on(stored: &Path) -> Rig {
    let site = Site::new(Plan::of(1));
    let etcd = site.start_etcd(0);
    let records = fs::read_to_string(stored.join("etcd.txt")).unwrap();
    for [key, value] in records.lines().collect::<Vec<_>>().as_chunks().0 {
        let put = async || site.etcdctl(&["put", key, value]).code.filter(|code| *code == 0);
        eventually("etcd has the record", put).await;
    }
    copy(&stored.join("node"), &site.dir.path("n0"));
    let rig = Rig::on(site, vec![etcd]).await;
    rig.settled().await;
    rig
}

async fn open(stored: &Path) {
    let rig = start_on(stored).await;
    assert_eq!(rig.client.describe(ALIAS.0).await.unwrap().name, ALIAS.1);
    for (name, _) in COLLECTIONS {
        check(&rig.client, name).await;
    }

    let (dir, address) = (&rig.site.dir, format!("{}:7000", own_loopback()));
    fs::create_dir(dir.path("data")).unwrap();
    copy(&stored.join("folder"), &dir.path("data").join(ALIAS.1));
    let line = format!("serve --data data --listen {address} --http 127.0.0.1:0");
    let server = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
    let _server = server.listening_on(&address).await;
    check(&Client::connect(&address, Security::default()).await.unwrap(), ALIAS.1).await;
}

async fn check(client: &Client, name: &str) {
    let (space, mut expected) = (config(name).space, points(config(name).space));
    assert_eq!(client.describe(name).await.unwrap().config, config(name));
    for shard in client.info(name).await.unwrap().shards {
        assert!(shard.buffered_points > 0 && shard.garbage_points > 0, "{shard:?}");
    }
    holds(client, name, &expected).await;
    let gone = Selection::Ids(vec![expected.remove(0).id]);
    client.delete(name, gone).await.unwrap();
    expected.insert(0, point(space, 9, 1));
    client.upsert(name, expected[..1].to_vec()).await.unwrap();
    client.compact(name).await.unwrap();
    holds(client, name, &expected).await;
}

async fn holds(client: &Client, name: &str, expected: &[Point]) {
    assert_eq!(client.verify(name).await.unwrap().points, expected.len() as u64);
    let page = client.scroll(name, ScrollRequest::new(10_000, Fields::ALL)).await.unwrap();
    assert!(page.points == expected, "{name} has other points");

    let filter = Filter::from_json(r#"{"must": {"key": "group", "match": {"value": 2}}}"#).unwrap();
    let matching = expected.iter().filter(|it| filter.matches(it.id, it.payload.as_deref()));
    let matching = matching.count() as u64;
    assert_eq!(client.count(name, Some(filter)).await.unwrap(), matching);

    let space = config(name).space;
    let queries: Vec<_> = expected.iter().step_by(100).map(|it| space.widen(&it.vector)).collect();
    let search = async |exact| {
        let params = SearchParams::top(1).with_list(400).with_exact(exact);
        client.search(name, SearchRequest::new(queries.clone(), params)).await.unwrap().hits
    };
    assert_eq!(search(false).await, search(true).await);
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-r").args([from, to]).status().unwrap().success());
}
