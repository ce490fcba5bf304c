//! Bulk loads that are interrupted.

use std::ops::Range;
use std::time::Duration;

use dvs_shared::service::{LoadBatch, LoadId, ShardBatch};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{Client, ErrorKind, Fields, Result, Source};
use rustix::process::Signal;
use tokio::time::sleep;

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{config, load, point, points};
use crate::process::{PATIENCE, Process, eventually};
use crate::vectors::{encode, random};

const FROM_POINTS: Source = Source::Points { memory_bytes: None };

/// Starts `dvs build` on two nodes, and writes a point once the collection shows. `node_flags` must
/// make the copy to the second replica slow.
async fn build_until_published(node_flags: &'static str) -> (Rig, Process) {
    let rig = Rig::start(Plan { node_flags, ..Plan::of(2) }).await;
    let dir = &rig.site.dir;
    dir.write("base.fbin", encode("fbin", &random(3000, 16, 1)));
    let line = format!("build base.fbin --out {}/{NAME} --replicas 2", rig.url());
    let mut build = Process::spawn(&mut dir.command(&line), dir.path("build.log"));
    let write = async || rig.client.upsert(NAME, points(5000..5001)).await.ok();
    eventually("the collection takes a write", write).await;
    build.assert_running();
    (rig, build)
}

async fn last_words(mut process: Process) -> String {
    eventually("the command ends", async || (!process.is_running()).then(|| process.log())).await
}

#[tokio::test(flavor = "multi_thread")]
async fn ctrl_c_during_the_copies_keeps_the_collection_and_says_so() {
    let (rig, build) = build_until_published("--copy-rate 1KiB").await;
    build.signal(Signal::INT);
    let said = last_words(build).await;
    assert!(said.contains("exists") && said.contains("still being copied"), "{said}");
    assert_eq!(rig.client.count(NAME, None).await, Ok(3001));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_of_the_primary_during_the_copies_does_not_fail_the_build() {
    let (mut rig, build) = build_until_published("--copy-rate 40KiB").await;
    let status = rig.client.status().await.unwrap();
    let node = replicas(&status).find(|replica| replica.primary).unwrap().node.clone();
    rig.node(&node).kill();
    rig.until("the node is missed", |it| it.nodes.iter().any(|node| !node.alive)).await;
    rig.start_node(&node).await;
    let said = last_words(build).await;
    assert!(said.contains("Built"), "{said}");
    assert_eq!(rig.client.count(NAME, None).await, Ok(3001));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_outlasts_a_restart_of_its_coordinator_and_of_etcd() {
    let mut rig = Rig::start(Plan::of(2)).await;
    let mut load = rig.client.load(NAME, config(2, 2), FROM_POINTS).await.unwrap();
    load.push(points(0..300)).await.unwrap();

    rig.coordinators[0].kill();
    let (pushed, (coordinator, _)) = tokio::join!(load.push(points(300..600)), async {
        sleep(Duration::from_millis(200)).await;
        rig.site.start_coordinator(0).await
    });
    rig.coordinators[0] = coordinator;
    pushed.unwrap();

    rig.etcd[0].kill();
    let (finished, etcd) = tokio::join!(load.finish(|_| ()), async {
        sleep(Duration::from_secs(5)).await;
        rig.site.start_etcd(0)
    });
    rig.etcd[0] = etcd;
    finished.unwrap();
    assert_eq!(rig.client.count(NAME, None).await, Ok(600));
}

/// A load made call by call, as a client's retries would make them.
struct Calls<'a>(&'a Client, LoadId);

impl<'a> Calls<'a> {
    async fn begin(client: &'a Client, name: &str, shards: u32, source: Source) -> Self {
        let (service, config) = (client.service(), config(shards, 1));
        let id = service.begin_load(within(PATIENCE), name.into(), config, source).await;
        Self(client, flatten(id).unwrap())
    }

    async fn push(&self, number: u64, batch: &LoadBatch) {
        let (id, batch) = (self.1.clone(), batch.clone());
        let pushed = self.0.service().push_load(within(PATIENCE), id, batch, Some(number)).await;
        flatten(pushed).unwrap();
    }

    async fn finish(&self) -> Result<()> {
        let poll = || self.0.service().finish_load(within(PATIENCE), self.1.clone());
        while flatten(poll().await)?.is_some() {}
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_that_comes_twice_or_late_is_loaded_once() {
    let rig = Rig::start(Plan::of(1)).await;
    let client = &rig.client;

    let calls = Calls::begin(client, "points", 2, FROM_POINTS).await;
    let newer: Vec<_> = (0..100).map(|id| point(id, id + 1000)).collect();
    let batches = [points(0..100), newer.clone()].map(LoadBatch::Points);
    for number in [0, 0, 1, 0] {
        calls.push(number, &batches[number as usize]).await;
    }
    calls.finish().await.unwrap();
    let ids = newer.iter().map(|point| point.id).collect();
    assert_eq!(client.get("points", ids, Fields::ALL).await, Ok(newer));

    let calls = Calls::begin(client, "graph", 1, FROM_POINTS).await;
    let ring = |ids: Range<u64>| {
        let linked = |id| (point(id, id), vec![(id as u32 + 1) % 100]);
        LoadBatch::Shard(0, ShardBatch::Graph(ids.map(linked).collect()))
    };
    for (number, ids) in [(0, 0..50), (0, 0..50), (1, 50..100), (0, 0..50)] {
        calls.push(number, &ring(ids)).await;
    }
    calls.finish().await.unwrap();
    assert_eq!(client.count("graph", None).await, Ok(100));

    load(client, config(2, 1), 500).await;
    let calls = Calls::begin(client, "pieces", 2, Source::Snapshots).await;
    // The shard with the higher numbers goes first.
    for shard in [1, 0] {
        let (mut snapshot, mut number) =
            (client.snapshot(NAME, shard).await.unwrap(), shard.into());
        while let Some(piece) = snapshot.next_piece().await.unwrap() {
            let batch = LoadBatch::Shard(shard, ShardBatch::Piece(piece));
            tokio::join!(calls.push(number, &batch), calls.push(number, &batch));
            number += 2;
        }
    }
    calls.finish().await.unwrap();
    assert_eq!(client.count("pieces", None).await, Ok(500));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_of_the_node_keeps_a_finished_build_and_ends_any_other_load() {
    let mut rig = Rig::start(Plan::of(1)).await;
    let client = rig.client.clone();
    let mut pushing = client.load("pushing", config(1, 1), FROM_POINTS).await.unwrap();
    let mut unbuilt = client.load("unbuilt", config(1, 1), FROM_POINTS).await.unwrap();
    pushing.push(points(0..100)).await.unwrap();
    unbuilt.push(points(0..100)).await.unwrap();
    let built = Calls::begin(&client, NAME, 1, FROM_POINTS).await;
    built.push(0, &LoadBatch::Points(points(0..100))).await;

    // Without etcd the build ends, but cannot be published.
    rig.etcd[0].kill();
    assert!(built.finish().await.unwrap_err().to_string().contains("etcd"));
    rig.node("n0").kill();
    rig.etcd[0] = rig.site.start_etcd(0);
    rig.start_node("n0").await;

    eventually("the build is published", async || built.finish().await.ok()).await;
    assert_eq!(client.count(NAME, None).await, Ok(100));
    for outcome in [pushing.push(points(100..200)).await, unbuilt.finish(|_| ()).await] {
        let error = outcome.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        assert!(error.to_string().contains("n0 has no such load under way"), "{error}");
    }
    assert_eq!(client.status().await.unwrap().collections.len(), 1);
}
