//! Replicas whose files are damaged.

use std::fs;

use dvs_shared::{ConfigChange, ReplicaStatus};

use super::rig::{NAME, Plan, Rig, has};
use super::traffic::{config, exact, load};
use crate::process::eventually;

/// Loads a shard of two replicas, and flips a bit in each page of the primary's vectors.
async fn load_and_damage_primary(rig: &Rig) -> ReplicaStatus {
    load(&rig.client, config(1, 2), 2000).await;
    let (primary, _) = rig.pair().await;
    let mut files = fs::read_dir(rig.folder(&primary)).unwrap().map(|entry| entry.unwrap().path());
    let path = files.find(|path| path.extension().is_some_and(|it| it == "vectors")).unwrap();
    let mut bytes = fs::read(&path).unwrap();
    bytes.iter_mut().skip(100).step_by(4096).for_each(|byte| *byte ^= 1);
    fs::write(&path, bytes).unwrap();
    primary
}

/// Searches until a damaged primary has been replaced.
async fn heals_damage(node_flags: &'static str, searches: u64) {
    let rig = Rig::start(Plan { node_flags, ..Plan::of(2) }).await;
    let primary = load_and_damage_primary(&rig).await;
    eventually("the damaged copy is replaced", async || {
        for id in 0..searches {
            assert_eq!(
                rig.client.search(NAME, exact(id, 1)).await.unwrap().hits[0][0].id,
                id.into()
            );
        }
        rig.client.status().await.ok().filter(|status| status.settled && !has(status, &primary))
    })
    .await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((2000, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_that_a_read_finds_is_covered_by_another_replica_and_repaired() {
    heals_damage("--scrub-interval 0", 10).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_that_nobody_reads_is_found_by_the_scrub_and_repaired() {
    heals_damage("--scrub-interval 1", 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_that_a_copy_finds_gets_its_source_replaced() {
    let rig = Rig::start(Plan { node_flags: "--scrub-interval 0", ..Plan::of(3) }).await;
    let primary = load_and_damage_primary(&rig).await;
    let more = ConfigChange::Replication { replicas: Some(3), min_in_sync: None };
    rig.client.configure(NAME, more).await.unwrap();
    rig.until("it is replaced", |status| status.settled && !has(status, &primary)).await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((2000, 3)));
}
