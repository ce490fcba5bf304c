//! A change in the number of shards, while processes come and go.

use std::fs;

use dvs_shared::{ClusterStatus, RebuildState, ShardStatus};

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{Traffic, config, load, points};
use crate::process::{Process, eventually};
use crate::resharding::{fill, under_load};

fn targets(status: &ClusterStatus) -> &[ShardStatus] {
    status.collections[0].reshard.as_ref().map_or(&[], |reshard| &reshard.targets)
}

/// Waits until the nodes hold just the replicas that serve.
async fn until_nothing_is_left(rig: &Rig) {
    let listed = replicas(&rig.settled().await).count();
    let held =
        |node: &String| fs::read_dir(rig.site.dir.path(node).join("replicas")).unwrap().count();
    let is_clean = async || (rig.nodes.keys().map(held).sum::<usize>() == listed).then_some(());
    eventually("the other folders are gone", is_clean).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn shards_are_split_and_joined_under_every_kind_of_call() {
    let rig = Rig::start(Plan { node_flags: "--buffer 64KiB", ..Plan::of(3) }).await;
    fill(&rig.client, 2, 2).await;
    under_load(&rig.client, async {
        for shards in [5, 2] {
            rig.client.reshard(NAME, shards, |_| ()).await.unwrap();
            assert_eq!(rig.client.verify(NAME).await.unwrap().shards, shards);
        }
    })
    .await;
    until_nothing_is_left(&rig).await;
    let said = rig.site.dir.ok(&format!("reshard {}/{NAME} --shards 3", rig.url())).stderr;
    assert!(said.contains("from 2 to 3 shards"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resharding_carries_on_under_a_new_controller_and_without_a_lost_node() {
    let plan = Plan { coordinator_flags: "--grace 3", ..Plan::of(3) };
    let mut rig = Rig::start(plan).await;
    load(&rig.client, config(2, 2), 3000).await;
    let (second, client) = rig.site.start_coordinator(1).await;
    let traffic = Traffic::start(&client).await;
    // A frozen node holds the cutover back, since it has replicas of the new shards.
    let number = rig.client.start_reshard(NAME, 6).await.unwrap().unwrap();
    rig.node("n2").freeze();
    rig.coordinators[0].kill();
    (rig.coordinators[0], rig.client) = (second, client);
    assert_eq!(rig.client.start_reshard(NAME, 6).await, Ok(Some(number)));
    let shown =
        rig.site.dir.ok(&format!("cluster status {}", rig.url().replace(":7000", ":7001"))).stdout;
    assert!(shown.contains("resharding to 6 shards"), "{shown}");
    rig.node("n2").kill();
    let done = rig.until("it has ended", |status| targets(status).is_empty()).await;
    assert_eq!(done.collections[0].reshard.as_ref().unwrap().state, RebuildState::Done);
    assert_eq!(replicas(&done).filter(|it| it.in_sync && it.node != "n2").count(), 12);
    traffic.finish().await;
    rig.start_node("n2").await;
    until_nothing_is_left(&rig).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_that_a_new_shard_needs_outlives_flushes_and_a_restart_and_a_cancel_frees_it() {
    let mut rig =
        Rig::start(Plan { node_flags: "--buffer 64KiB --retain-log 0", ..Plan::of(1) }).await;
    load(&rig.client, config(1, 1), 3000).await;
    // The second new shard on this node takes long to read its points, and meanwhile the log is flushed.
    let line = format!("{} --copy-rate 1KiB", rig.site.node_line("n1"));
    let slow = Process::spawn(&mut rig.site.dir.command(&line), rig.site.dir.path("n1.log"));
    rig.nodes.insert("n1".into(), slow);
    rig.until("it has registered", |status| status.nodes.len() == 2).await;
    rig.client.start_reshard(NAME, 4).await.unwrap();
    let is_reading = |status: &ClusterStatus| {
        let replicas = targets(status).iter().flat_map(|shard| &shard.replicas);
        let mut own = replicas.filter(|it| it.node == "n1");
        own.clone().any(|it| it.points.is_some())
            && own.any(|it| it.work.as_ref().is_some_and(|it| it.phase.contains("reading")))
    };
    rig.until("a new shard is being read", is_reading).await;
    let log_bytes = async |rig: &Rig| Some(rig.client.info(NAME).await.ok()?.bytes().log);
    for first in (0..3000).step_by(100) {
        rig.client.upsert(NAME, points(first..first + 100)).await.unwrap();
    }
    rig.node("n0").kill();
    rig.start_node("n0").await;
    rig.client.compact(NAME).await.unwrap();
    assert!(log_bytes(&rig).await.unwrap() > 3000 * 64);

    rig.site.dir.ok(&format!("reshard {}/{NAME} --cancel", rig.url()));
    eventually("the log is trimmed", async || log_bytes(&rig).await.filter(|it| *it < 64 << 10))
        .await;
    until_nothing_is_left(&rig).await;
    assert_eq!(rig.client.verify(NAME).await.unwrap().shards, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_from_before_a_resharding_is_recovered_to_the_new_shards() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(2, 2), 500).await;
    rig.site.save_etcd("before");
    rig.client.reshard(NAME, 3, |_| ()).await.unwrap();
    rig.client.upsert(NAME, points(500..600)).await.unwrap();
    rig.replace_etcd(Some("before"));
    let is_waiting =
        |status: &ClusterStatus| status.problems.iter().any(|it| it.contains("cluster recover"));
    rig.until("the nodes have noticed", is_waiting).await;
    let is_recovered = async || {
        rig.client.recover(false).await.ok()?;
        rig.client.verify(NAME).await.ok()
    };
    let verified = eventually("it is recovered", is_recovered).await;
    assert_eq!((verified.shards, verified.points), (3, 600));
}
