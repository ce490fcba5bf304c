//! What operators do to a running cluster.

use std::collections::BTreeSet;
use std::net::TcpStream;
use std::process::Command;

use dvs_shared::{Client, ClusterStatus, RebuildState, Security, Source};
use rustix::process::Signal;

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{Traffic, config, load, points};
use crate::binary::{Scratch, program};
use crate::process::{Process, eventually, own_loopback};

fn ids(status: &ClusterStatus) -> BTreeSet<String> {
    replicas(status).map(|replica| replica.id.clone()).collect()
}

fn rebuild_state(status: &ClusterStatus) -> Option<&RebuildState> {
    status.collections[0].rebuild.as_ref().map(|rebuild| &rebuild.state)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rebuild_a_restart_a_join_and_a_drain_fail_no_search_and_lose_no_write() {
    let mut rig = Rig::start(Plan::of(3)).await;
    load(&rig.client, config(4, 2), 3000).await;
    let (traffic, url) = (Traffic::start(&rig.client).await, rig.url());

    let before = rig.settled().await;
    rig.site.dir.ok(&format!("rebuild {url}/{NAME}"));
    let after = rig.settled().await;
    assert_eq!(ids(&before).intersection(&ids(&after)).count(), 4, "one builds, the other copies");
    assert!(rig.client.info(NAME).await.unwrap().shards.iter().all(|it| it.upkeep.builds >= 1));

    for name in ["n0", "n1", "n2"] {
        assert!(rig.node(name).terminate().await.success());
        let status = rig.client.status().await.unwrap();
        assert!(
            replicas(&status).all(|it| it.node != name || !it.primary),
            "it handed over: {status:?}"
        );
        traffic.flows().await;
        rig.start_node(name).await;
        rig.settled().await;
    }

    rig.start_node("n3").await;
    let shares =
        |status: &ClusterStatus| status.nodes.iter().map(|it| it.replicas).collect::<Vec<_>>();
    rig.until("the new node has its share", |it| it.settled && shares(it) == [2; 4]).await;

    rig.site.dir.ok(&format!("cluster drain {url} n1"));
    assert_eq!(shares(&rig.settled().await)[1], 0);
    assert!(rig.site.dir.ok(&format!("cluster status {url}")).stdout.contains("up, draining"));
    rig.site.dir.ok(&format!("cluster drain {url} n2 --no-wait"));
    rig.site.dir.fails(&format!("cluster drain {url} n3"), &["needs 2 nodes"]);
    rig.site.dir.fails(&format!("cluster drain {url} n9"), &["no node"]);
    rig.settled().await;
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rebuild_can_be_cancelled_and_survives_its_controller_and_its_builder() {
    // Slow copies keep each rebuild running for long enough to be disturbed.
    let mut rig = Rig::start(Plan { node_flags: "--copy-rate 200KiB", ..Plan::of(3) }).await;
    load(&rig.client, config(3, 2), 3000).await;
    let (second, client) = rig.site.start_coordinator(1).await;
    rig.coordinators.push(second);
    rig.client = client;
    let traffic = Traffic::start(&rig.client).await;

    rig.client.start_rebuild(NAME, 1).await.unwrap();
    assert_eq!(rig.client.cancel_rebuild(NAME).await, Ok(true));
    assert_eq!(rebuild_state(&rig.settled().await), Some(&RebuildState::Cancelled));

    let before = rig.settled().await;
    let builder = replicas(&before).find(|replica| replica.primary).unwrap().node.clone();
    rig.client.start_rebuild(NAME, 1).await.unwrap();
    rig.until("the first shard is under way", |it| {
        ids(it) != ids(&before) || replicas(it).any(|r| r.work.is_some())
    })
    .await;
    rig.coordinators[0].kill();
    rig.node(&builder).kill();
    let status = rig.client.status().await.unwrap();
    assert_eq!(rebuild_state(&status), Some(&RebuildState::Running));
    assert_eq!(status.controller, before.controller);

    let done =
        rig.until("the rebuild is done", |it| rebuild_state(it) == Some(&RebuildState::Done)).await;
    assert_ne!(done.controller, before.controller);
    assert!(done.collections[0].rebuild.as_ref().unwrap().progress.fraction > 0.99);
    rig.start_node(&builder).await;
    rig.settled().await;
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_whose_client_dies_leaves_nothing_and_frees_its_name() {
    let rig = Rig::start(Plan::of(2)).await;
    let address = format!("{}:7000", rig.site.host);
    // The end of its runtime closes the connection, and lets the load say no farewell.
    let client = std::thread::spawn(move || {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let client = Client::connect(&address, Security::default()).await.unwrap();
            let source = Source::Points { memory_bytes: None };
            let mut load = client.load(NAME, config(2, 2), source).await.unwrap();
            load.push(points(0..500)).await.unwrap();
            std::mem::forget(load);
        });
    });
    client.join().unwrap();
    let folders = || {
        let on = |node| rig.site.dir.path(node).join("replicas").read_dir().unwrap().count();
        on("n0") + on("n1")
    };
    assert_eq!(folders(), 2);
    rig.until("it is given up", |status| status.collections.is_empty() && folders() == 0).await;
    rig.client.create(NAME, config(2, 2)).await.unwrap();
    assert_eq!(rig.client.count(NAME, None).await, Ok(0));
}

#[tokio::test]
async fn the_local_cluster_script_starts_three_nodes_and_stops_them_on_ctrl_c() {
    let (dir, host) = (Scratch::new(), own_loopback());
    // A background job inherits an ignored SIGINT, which a shell cannot trap.
    let mut command = Command::new("env");
    command
        .args([
            "--default-signal=INT",
            concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/local-cluster"),
        ])
        .arg(dir.path("cluster"))
        .env("DVS", program())
        .env("LOOPBACK", host.to_string());
    let mut script = Process::spawn(&mut command, dir.path("script.log"));
    eventually("three nodes are up", async || {
        let client = Client::connect(&format!("{host}:7000"), Security::default()).await.ok()?;
        client.create(NAME, config(3, 3)).await.ok()
    })
    .await;
    script.signal(Signal::INT);
    eventually("the script ends", async || (!script.is_running()).then_some(())).await;
    for port in [6333, 6334, 7000, 7101, 7102, 7103, 7200] {
        assert!(TcpStream::connect((host, port)).is_err(), "port {port} is still open");
    }
}
