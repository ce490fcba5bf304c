//! Replicas that fall behind, lose their data, or are being copied.

use std::fs;

use dvs_shared::{ConfigChange, PointId, ReplicaStatus, Selection};

use super::rig::{NAME, Plan, Rig, has, replicas};
use super::traffic::{Traffic, config, exact, load, points};
use crate::process::eventually;

/// Stops the backup, deletes and compacts without it, and starts it. Says whether it was kept.
async fn returns_after_deletes(node_flags: &'static str) -> bool {
    let mut rig = Rig::start(Plan { node_flags, ..Plan::of(2) }).await;
    load(&rig.client, config(1, 2), 1000).await;
    let (primary, backup) = rig.pair().await;
    assert!(rig.node(&backup.node).terminate().await.success());
    for first in [0, 250] {
        let ids = (first..first + 250).map(PointId::from).collect();
        rig.client.delete(NAME, Selection::Ids(ids)).await.unwrap();
        // Long enough for the primary to notice the silence.
        tokio::time::sleep(std::time::Duration::from_millis(600)).await;
        rig.client.compact(NAME).await.unwrap();
    }
    let none_is_back = async |rig: &Rig| {
        let found = rig.client.search(NAME, exact(0, 1000)).await.unwrap().hits.remove(0);
        assert!(found.len() == 500 && found.iter().all(|hit| hit.id >= 500.into()));
    };
    rig.start_node(&backup.node).await;
    let status = eventually("it has caught up", async || {
        none_is_back(&rig).await;
        rig.client.status().await.ok().filter(|status| status.settled)
    })
    .await;
    assert!(rig.node(&primary.node).terminate().await.success());
    none_is_back(&rig).await;
    has(&status, &backup)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_was_away_catches_up_from_the_log() {
    assert!(returns_after_deletes("").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_behind_the_trimmed_log_is_replaced_and_brings_nothing_back() {
    assert!(!returns_after_deletes("--retain-log 0").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_returns_with_a_wiped_disk_does_not_count_as_in_sync() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 200).await;
    let traffic = Traffic::start(&rig.client).await;
    let (primary, _) = rig.pair().await;
    rig.node(&primary.node).kill();
    fs::remove_dir_all(rig.folder(&primary)).unwrap();
    rig.start_node(&primary.node).await;
    rig.until("it is replaced", |status| status.settled && !has(status, &primary)).await;
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_under_writes_finishes_although_either_end_is_killed() {
    let mut rig = Rig::start(Plan { node_flags: "--copy-rate 150KiB", ..Plan::of(3) }).await;
    load(&rig.client, config(1, 1), 3000).await;
    let traffic = Traffic::start(&rig.client).await;
    for (wanted, kill_source) in [(2, false), (3, true)] {
        let more = ConfigChange::Replication { replicas: Some(wanted), min_in_sync: None };
        rig.client.configure(NAME, more).await.unwrap();
        let copying =
            |it: &&ReplicaStatus| !it.in_sync && it.work.as_ref().is_some_and(|w| w.fraction > 0.0);
        let status = rig.until("a copy is under way", |it| replicas(it).any(|r| copying(&r))).await;
        let victim =
            replicas(&status).find(|it| if kill_source { it.primary } else { copying(it) });
        let victim = &victim.unwrap().node;
        rig.node(victim).kill();
        rig.start_node(victim).await;
        assert_eq!(replicas(&rig.settled().await).count(), wanted as usize);
    }
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_collection_made_again_while_a_node_is_down_shows_no_old_point() {
    let mut rig = Rig::start(Plan::of(3)).await;
    load(&rig.client, config(3, 2), 300).await;
    rig.node("n0").kill();
    assert_eq!(rig.client.drop_collection(NAME).await, Ok(true));
    rig.until("its lease has ended", |status| status.nodes.len() == 2).await;
    rig.client.create(NAME, config(3, 2)).await.unwrap();
    rig.client.upsert(NAME, points(1000..1010)).await.unwrap();
    rig.start_node("n0").await;
    let status = rig.until("it has its share", |it| it.settled && it.nodes[0].replicas == 2).await;
    for _ in 0..20 {
        assert_eq!(rig.client.search(NAME, exact(0, 100)).await.unwrap().hits[0].len(), 10);
    }
    for folder in fs::read_dir(rig.site.dir.path("n0/replicas")).unwrap() {
        let folder = folder.unwrap().path();
        assert!(
            replicas(&status).any(|replica| rig.folder(replica) == folder),
            "{folder:?} is left"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_returns_empty_to_an_idle_shard_is_copied_anew() {
    let mut rig = Rig::start(Plan { node_flags: "--copy-rate 150KiB", ..Plan::of(2) }).await;
    load(&rig.client, config(1, 2), 2000).await;
    let (_, backup) = rig.pair().await;
    assert!(rig.node(&backup.node).terminate().await.success());
    fs::remove_dir_all(rig.folder(&backup)).unwrap();
    rig.start_node(&backup.node).await;
    let joined = rig.until("it is replaced", |it| it.settled && !has(it, &backup)).await;
    assert!(replicas(&joined).all(|replica| replica.points == Some(2000)), "{joined:?}");
}
