//! Trouble with etcd itself.

use std::time::{Duration, Instant};

use dvs_shared::ClusterStatus;
use rustix::process::Signal;

use super::rig::{Plan, Rig, replicas};
use super::traffic::{Traffic, config, load};
use crate::process::eventually;

const LEASE: Duration = Duration::from_secs(4);

fn placement(status: &ClusterStatus) -> Vec<(&str, &str)> {
    replicas(status).map(|replica| (&*replica.id, &*replica.node)).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn while_etcd_is_frozen_or_down_everything_serves_and_afterwards_nothing_has_moved() {
    let mut rig = Rig::start(Plan { coordinator_flags: "--grace 1", ..Plan::of(3) }).await;
    load(&rig.client, config(4, 2), 500).await;
    let (before, traffic) = (rig.settled().await, Traffic::start(&rig.client).await);

    rig.etcd[0].signal(Signal::STOP);
    tokio::time::sleep(LEASE * 3).await;
    traffic.flows().await;
    rig.etcd[0].signal(Signal::CONT);
    traffic.flows().await;
    let registered = |it: &ClusterStatus| {
        it.settled && it.controller.is_some() && it.nodes.iter().all(|n| n.alive)
    };
    rig.until("all have registered again", registered).await;

    rig.etcd[0].kill();
    traffic.flows().await;
    rig.etcd[0] = rig.site.start_etcd(0);
    let made = async || rig.client.create("later", config(3, 3)).await.ok();
    eventually("every watch works again", made).await;
    rig.client.drop_collection("later").await.unwrap();
    assert_eq!(placement(&rig.until("all are registered", registered).await), placement(&before));
    assert!(
        rig.nodes.values_mut().chain(&mut rig.coordinators).all(|process| process.is_running())
    );
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn leases_are_kept_through_another_member_when_one_stops_answering() {
    let rig = Rig::start(Plan { etcd_members: 3, ..Plan::of(2) }).await;
    load(&rig.client, config(2, 2), 100).await;
    let before = rig.settled().await;
    // Every process starts with the first member.
    rig.etcd[0].signal(Signal::STOP);
    let frozen_at = Instant::now();
    while frozen_at.elapsed() < LEASE * 2 {
        let status = rig.client.status().await.unwrap();
        assert!(
            status.nodes.iter().all(|node| node.alive) && status.controller.is_some(),
            "{status:?}"
        );
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    rig.client.create("later", config(2, 2)).await.unwrap();
    assert_eq!(rig.settled().await.collections[0], before.collections[0]);
}
