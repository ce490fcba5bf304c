//! `dvs serve` over RPC: collection folders, loads, aliases, limits, the key and TLS.

#[path = "../../shared/examples/client.rs"]
#[allow(dead_code, reason = "its main function reads the command line")]
mod example;

use std::fs;
use std::process::Command;

use dvs_shared::{
    AliasChange, Client, CollectionConfig, Element, ErrorKind, Fields, Metric, Point,
    ScrollRequest, SearchParams, SearchRequest, Security, Source, Space,
};

use crate::binary::{Scratch, program};
use crate::certificate::write_certificate;
use crate::process::{Process, own_loopback};

const FROM_POINTS: Source = Source::Points { memory_bytes: None };

struct Server {
    process: Process,
    client: Client,
}

impl Server {
    async fn start(dir: &Scratch) -> Self {
        Self::start_as(dir, |line| dir.command(line)).await
    }

    async fn start_as(dir: &Scratch, command: impl Fn(&str) -> Command) -> Self {
        let host = own_loopback();
        let address = format!("{host}:7000");
        let line = format!("serve --data data --listen {address} --http {host}:7001");
        let process = Process::spawn(&mut command(&line), dir.path("serve.log"));
        let process = process.listening_on(&address).await;
        Self { process, client: Client::connect(&address, Security::default()).await.unwrap() }
    }
}

fn config(shards: u32) -> CollectionConfig {
    let space = Space { dimension: 2, element: Element::U8, metric: Metric::L2 };
    let mut config = CollectionConfig::new(space);
    config.shards = shards;
    config
}

fn points(ids: std::ops::Range<u64>) -> Vec<Point> {
    let point =
        |id: u64| Point { id: id.into(), vector: vec![id as u8, (id >> 8) as u8], payload: None };
    ids.map(point).collect()
}

#[tokio::test]
async fn the_client_example_runs() {
    let dir = Scratch::new();
    let server = Server::start(&dir).await;
    let expected =
        [r#"id 40 at distance 2.25: {"even":true}"#, r#"id 44 at distance 6.25: {"even":true}"#];
    assert_eq!(example::tour(&server.client).await.unwrap(), expected);
    assert_eq!(fs::read_dir(dir.path("data")).unwrap().count(), 0);
}

#[tokio::test]
async fn a_collection_folder_can_be_copied_and_renamed_and_aliases_outlive_a_restart() {
    let dir = Scratch::new();
    let mut server = Server::start(&dir).await;
    let set =
        |collection: &str| AliasChange::Set { alias: "live".into(), collection: collection.into() };
    for name in ["a", "b"] {
        server.client.create(name, config(3)).await.unwrap();
    }
    server.client.upsert("a", points(0..50)).await.unwrap();
    server.client.change_aliases(vec![set("a")]).await.unwrap();
    let refused = server.client.change_aliases(vec![set("b"), set("missing")]).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::NotFound);
    dir.fails("info data/a", &["in use by another process"]);
    assert!(server.process.terminate().await.success());

    assert!(
        Command::new("cp")
            .arg("-r")
            .arg(dir.path("data/a"))
            .arg(dir.path("data/copy"))
            .status()
            .unwrap()
            .success()
    );
    fs::rename(dir.path("data/b"), dir.path("data/moved")).unwrap();
    let Server { client, process: _process } = Server::start(&dir).await;
    assert_eq!(client.collections().await.unwrap(), ["a", "copy", "moved"]);
    client.upsert("copy", points(50..60)).await.unwrap();
    for (name, count) in [("live", 50), ("copy", 60), ("moved", 0)] {
        assert_eq!(client.count(name, None).await, Ok(count));
    }
    assert_eq!(client.drop_collection("a").await, Ok(true));
    assert!(client.aliases().await.unwrap().is_empty() && !dir.path("data/a").exists());
}

#[tokio::test]
async fn a_folder_that_is_built_beside_a_running_server_is_served() {
    let dir = Scratch::new();
    let Server { client, process: _process } = Server::start(&dir).await;
    dir.write("v.jsonl", "[1, 2]\n[3, 4]\n");
    for name in ["asked", ".hidden"] {
        dir.ok(&format!("build v.jsonl --out data/{name} --shards 2"));
    }
    let holder = dvs_cluster::lock_folder(&dir.path("data/asked")).unwrap();
    let refusal = client.count("asked", None).await.unwrap_err();
    assert!(refusal.to_string().contains("in use by another process"), "{refusal}");
    drop(holder);
    assert_eq!(client.count("asked", None).await, Ok(2));
    dir.fails(
        "search data/asked [1,2]",
        &["--listen 127.0.0.1:7000", "dvs://127.0.0.1:7000/asked"],
    );

    dir.ok("build v.jsonl --out data/listed");
    assert_eq!(client.collections().await.unwrap(), ["asked", "listed"]);
    assert_eq!(client.drop_collection("listed").await, Ok(true));
    assert_eq!(client.collections().await.unwrap(), ["asked"]);
    dir.fails(&format!("info dvs://{}:7000/asked", own_loopback()), &["--listen"]);
}

#[tokio::test]
async fn a_load_is_invisible_until_it_ends_and_leaves_nothing_if_it_is_aborted() {
    let dir = Scratch::new();
    let Server { client, process: _process } = Server::start(&dir).await;
    let mut load = client.load("c", config(4), FROM_POINTS).await.unwrap();
    load.push(points(0..100)).await.unwrap();
    assert_eq!(client.describe("c").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(client.create("c", config(1)).await.unwrap_err().kind(), ErrorKind::Conflict);
    load.abort().await.unwrap();
    assert_eq!(fs::read_dir(dir.path("data")).unwrap().count(), 0);

    let mut load = client.load("c", config(4), FROM_POINTS).await.unwrap();
    load.push(points(0..3000)).await.unwrap();
    load.finish(|_| ()).await.unwrap();
    let mut scroll = ScrollRequest::new(700, Fields::ALL);
    scroll.from = Some(2000.into());
    let page = client.scroll("c", scroll).await.unwrap();
    assert_eq!((page.points, page.next), (points(2000..2700), Some(2700.into())));
    let all = SearchRequest::new(vec![vec![0.0, 0.0]], SearchParams::top(5000));
    assert_eq!(client.search("c", all).await.unwrap().hits[0].len(), 3000);
}

#[tokio::test]
async fn one_bad_row_stores_nothing_in_any_shard_and_a_name_cannot_leave_the_data_folder() {
    let dir = Scratch::new();
    let Server { client, process: _process } = Server::start(&dir).await;
    client.create("c", config(4)).await.unwrap();
    let mut batch = points(0..40);
    batch[39].vector.pop();
    assert!(client.upsert("c", batch).await.unwrap_err().to_string().contains("row 39"));
    assert_eq!(client.count("c", None).await, Ok(0));
    assert_eq!(client.create("../out", config(1)).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(dir.names(), ["data", "serve.log"]);
}

#[tokio::test]
async fn two_hundred_collections_under_256_open_files_are_refused_cleanly() {
    let dir = Scratch::new();
    let limited = |line: &str| {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"ulimit -n 256 && exec "$@""#, "sh"]).arg(program());
        shell.args(line.split_whitespace()).env_clear().current_dir(dir.path("."));
        shell
    };
    let Server { client, process: _process } = Server::start_as(&dir, limited).await;
    let mut made = Vec::new();
    for name in (0..200).map(|number| format!("c{number}")) {
        match client.create(&name, config(1)).await {
            Ok(()) => made.push(name),
            Err(error) => assert!(error.to_string().contains("256 open files"), "{error}"),
        }
    }
    assert_eq!(fs::read_dir(dir.path("data")).unwrap().count(), made.len());
    for name in &made {
        client.upsert(name, points(0..10)).await.unwrap();
        client.compact(name).await.unwrap();
        assert_eq!(client.count(name, None).await, Ok(10));
    }
    client.drop_collection(&made[0]).await.unwrap();
    client.create("after", config(1)).await.unwrap();
}

#[tokio::test]
async fn the_rpc_port_wants_the_key_and_a_trusted_certificate() {
    let (dir, host) = (Scratch::new(), own_loopback());
    write_certificate(&dir, "server", host);
    write_certificate(&dir, "stranger", host);
    let protection = "--api-key right --tls-cert server.pem --tls-key server.key";
    let line = format!("serve --data data --listen {host}:7000 --http {host}:7001 {protection}");
    let server = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
    let _server = server.listening_on(&format!("{host}:7000")).await;
    let status = format!("cluster status dvs://{host}:7000");
    dir.fails(&format!("{status} --tls-ca server.pem"), &["wants a key"]);
    dir.fails(
        &format!("{status} --tls-ca server.pem --api-key wrong"),
        &["key is not the server's"],
    );
    dir.fails(&format!("{status} --tls-ca stranger.pem --api-key right"), &["TLS", "certificate"]);
    let json = dir.ok(&format!("{status} --tls-ca server.pem --api-key right --json")).json();
    assert_eq!(
        (json["healthy"].as_bool(), json["nodes"].as_array().map(Vec::len)),
        (Some(true), Some(1))
    );
}

#[test]
fn no_server_listens_beyond_loopback_without_a_key() {
    let dir = Scratch::new();
    for line in [
        "serve --data data --http 0.0.0.0:0",
        "serve --data data --http 127.0.0.1:0 --listen 0.0.0.0:0",
        "node --data data --etcd http://127.0.0.1:0 --listen 0.0.0.0:0",
        "coordinator --etcd http://127.0.0.1:0 --listen 0.0.0.0:0",
    ] {
        dir.fails(line, &["without a key", "--insecure-no-key"]);
    }
    assert!(dir.names().is_empty());
}

#[tokio::test]
async fn a_damaged_shard_is_named_and_the_others_serve() {
    let dir = Scratch::new();
    let mut server = Server::start(&dir).await;
    server.client.create("c", config(2)).await.unwrap();
    server.client.upsert("c", points(0..50)).await.unwrap();
    assert!(server.process.terminate().await.success());
    dir.write("data/c/shard-1/manifest", "");

    let Server { client, process: _process } = Server::start(&dir).await;
    let mut search = SearchRequest::new(vec![vec![0.0, 0.0]], SearchParams::top(50));
    let error = client.search("c", search.clone()).await.unwrap_err();
    assert!(error.to_string().contains("shard-1/manifest is damaged"), "{error}");
    search.allow_partial = true;
    let found = client.search("c", search).await.unwrap();
    let mut sound: Vec<_> = points(0..50).into_iter().map(|point| point.id).collect();
    sound.retain(|id| config(2).shard_of(*id) == 0);
    assert_eq!(found.missing_shards, [1]);
    assert_eq!(found.hits[0].iter().map(|hit| hit.id).collect::<Vec<_>>(), sound);
}
