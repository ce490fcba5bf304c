//! Disks and memory that run short, and work that must take turns.

use std::fs;
use std::path::Path;

use dvs_shared::{
    Client, ClusterStatus, ConfigChange, ErrorKind, PointId, RebuildState, Security, Selection,
};

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{config, exact, load, points};
use crate::binary::Scratch;
use crate::process::{Process, eventually, own_loopback};

const KIB: usize = 1 << 10;

/// Takes room in a data folder, which counts against `--max-disk`.
fn fill(folder: &Path, bytes: usize) {
    fs::write(folder.join("filler"), vec![1; bytes]).unwrap();
}

async fn start_node_with(rig: &mut Rig, name: &str, flags: &str) {
    let mut command = rig.site.dir.command(&format!("{} {flags}", rig.site.node_line(name)));
    let node = Process::spawn(&mut command, rig.site.dir.path(format!("{name}.log")));
    eventually("it serves", async || node.log().contains("serving the cluster").then_some(()))
        .await;
    rig.nodes.insert(name.into(), node);
}

async fn want_two_replicas(rig: &Rig) {
    let two = ConfigChange::Replication { replicas: Some(2), min_in_sync: None };
    rig.client.configure(NAME, two).await.unwrap();
}

/// Whether there are two replicas, both in sync, and neither of them on `node`.
fn is_whole_without(status: &ClusterStatus, node: &str) -> bool {
    replicas(status).count() == 2 && replicas(status).all(|it| it.in_sync && it.node != node)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_waits_for_a_node_that_has_room_for_it() {
    let mut rig = Rig::start(Plan::of(1)).await;
    load(&rig.client, config(1, 1), 3000).await;
    start_node_with(&mut rig, "n1", "--max-disk 2MiB").await;
    fill(&rig.site.dir.path("n1"), 1500 * KIB);
    let is_filled = |it: &ClusterStatus| it.nodes[1].disk_free_bytes.is_some_and(|it| it < 1 << 20);
    rig.until("it has little room", is_filled).await;
    // A controller that starts now knows of the filler before it places anything.
    assert!(rig.coordinators[0].terminate().await.success());
    (rig.coordinators[0], rig.client) = rig.site.start_coordinator(0).await;
    want_two_replicas(&rig).await;
    rig.until("status says so", |it| it.problems.iter().any(|it| it.contains("make room"))).await;
    rig.start_node("n2").await;
    assert!(is_whole_without(&rig.settled().await, "n1"));
    let log = rig.coordinators[0].log();
    assert!(log.contains(r#"["n2"]"#) && !log.contains(r#"["n1"]"#), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_whose_disk_fills_up_goes_elsewhere_and_leaves_nothing() {
    let mut rig = Rig::start(Plan::of(1)).await;
    load(&rig.client, config(1, 1), 3000).await;
    start_node_with(&mut rig, "n1", "--max-disk 4MiB --copy-rate 1KiB").await;
    want_two_replicas(&rig).await;
    rig.until("it is copying", |it| replicas(it).any(|it| it.node == "n1" && it.work.is_some()))
        .await;
    rig.start_node("n2").await;
    fill(&rig.site.dir.path("n1"), 4096 * KIB);
    rig.until("the copy is elsewhere", |status| is_whole_without(status, "n1")).await;
    let left = || fs::read_dir(rig.site.dir.path("n1/replicas")).unwrap().count();
    eventually("its files are gone", async || (left() == 0).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_with_a_full_disk_gives_up_the_lead_and_then_its_replica() {
    let rig = Rig::start(Plan { node_flags: "--max-disk 4MiB", ..Plan::of(3) }).await;
    load(&rig.client, config(1, 2), 500).await;
    let (primary, _) = rig.pair().await;
    fill(&rig.site.dir.path(&primary.node), 4096 * KIB);
    rig.client.upsert(NAME, points(500..600)).await.unwrap();
    let status = rig.until("it has moved", |status| is_whole_without(status, &primary.node)).await;
    let names_it = |it: &String| it.contains(&primary.node) && it.contains("is full");
    assert!(!status.healthy && status.problems.iter().any(names_it), "{status:?}");
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((600, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_server_refuses_points_and_rebuilds_while_there_is_room_to_delete_and_compact() {
    let (dir, host) = (Scratch::new(), own_loopback());
    let address = format!("{host}:7000");
    let line = format!("serve --data data --listen {address} --http {host}:7001 --max-disk 2MiB");
    let server = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
    let _server = server.listening_on(&address).await;
    let client = Client::connect(&address, Security::default()).await.unwrap();
    load(&client, config(1, 1), 3000).await;
    let index_bytes = client.info(NAME).await.unwrap().bytes().total() as usize;
    // What stays free would do for the deletes alone, but not for their garbage collection.
    fill(&dir.path("data"), 2048 * KIB - index_bytes - 300 * KIB);
    let refusal =
        eventually("it is full", async || client.upsert(NAME, points(0..1)).await.err()).await;
    assert_eq!(refusal.kind(), ErrorKind::OutOfSpace, "{refusal}");
    let refusal = client.rebuild(NAME, 1, |_| ()).await.unwrap_err();
    assert!(refusal.to_string().contains("no room for a build"), "{refusal}");

    client.delete(NAME, Selection::Ids((0..2500).map(PointId::from).collect())).await.unwrap();
    client.compact(NAME).await.unwrap();
    eventually("it takes points", async || client.upsert(NAME, points(0..1)).await.ok()).await;
    assert_eq!(client.search(NAME, exact(0, 1000)).await.unwrap().hits[0].len(), 501);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_collection_whose_only_node_is_lost_does_not_stop_the_balancing_of_others() {
    let mut rig = Rig::start(Plan { coordinator_flags: "--grace 1", ..Plan::of(1) }).await;
    rig.client.create("lost", config(1, 1)).await.unwrap();
    assert!(rig.node("n0").terminate().await.success());
    rig.start_node("n1").await;
    load(&rig.client, config(4, 1), 100).await;
    rig.start_node("n2").await;
    let shares = |it: &ClusterStatus| it.nodes.iter().map(|it| it.replicas).collect::<Vec<_>>();
    rig.until("the new node has its share", |status| shares(status) == [1, 2, 2]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_that_has_doubled_is_rebuilt_once_and_copied_to_its_other_replica() {
    // Beside so small a buffer, consolidations never build afresh. The last twelfth may stay in runs.
    let rig = Rig::start(Plan { node_flags: "--buffer 48KiB", ..Plan::of(2) }).await;
    load(&rig.client, config(1, 2), 5000).await;
    rig.settled().await;
    let builds = || -> usize {
        rig.nodes.values().map(|node| node.log().matches("a build has ended").count()).sum()
    };
    let before = builds();
    for first in (5000..11_000).step_by(60) {
        let upsert = async || rig.client.upsert(NAME, points(first..first + 60)).await.ok();
        eventually("the buffer has room", upsert).await;
    }
    let is_rebuilt = |it: &ClusterStatus| it.settled && it.collections[0].rebuild.is_some();
    let status = rig.until("it has been rebuilt", is_rebuilt).await;
    let rebuild = status.collections[0].rebuild.as_ref().unwrap();
    assert_eq!((rebuild.number, &rebuild.state, builds() - before), (1, &RebuildState::Done, 1));
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((11_000, 2)));
}
