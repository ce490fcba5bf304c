//! Replicas that fall behind, lose their data, or are being copied.

use std::fs;

use dvs_shared::{ConfigChange, Point, PointId, ReplicaStatus, Selection};
use rustix::process::Signal;

use super::rig::{NAME, Plan, Rig, has, replicas};
use super::traffic::{Traffic, config, exact, load, point, points};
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
    let lost_the_lead = |it: &ReplicaStatus| it.primary && it.id != primary.id;
    rig.until("the other leads", |status| replicas(status).any(lost_the_lead)).await;
    assert_eq!(replicas(&rig.settled().await).count(), 2);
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

/// Asks for one more replica, and answers it once it has some of the files.
async fn add_replica(rig: &Rig, wanted: u32) -> ReplicaStatus {
    let more = ConfigChange::Replication { replicas: Some(wanted), min_in_sync: None };
    rig.client.configure(NAME, more).await.unwrap();
    let copying =
        |it: &&ReplicaStatus| !it.in_sync && it.work.as_ref().is_some_and(|w| w.fraction > 0.0);
    let status = rig.until("a copy is under way", |it| replicas(it).any(|r| copying(&r))).await;
    replicas(&status).find(copying).unwrap().clone()
}

/// The bytes that a node already had at each start of a copy, by its log.
fn kept_bytes(rig: &Rig, node: &str) -> Vec<u64> {
    let number = |rest: &str| rest.split_whitespace().next().unwrap().parse().unwrap();
    rig.nodes[node].log().split("kept_bytes=").skip(1).map(number).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_resumes_after_a_restart_of_either_end() {
    let mut rig = Rig::start(Plan { node_flags: "--copy-rate 40KiB", ..Plan::of(2) }).await;
    load(&rig.client, config(1, 1), 3000).await;
    let source = replicas(&rig.settled().await).next().unwrap().node.clone();
    let copy = add_replica(&rig, 2).await;
    let journal = rig.folder(&copy).with_extension("partial").join("copy.json");
    eventually("a file is durable", async || {
        let journal: serde_json::Value = serde_json::from_slice(&fs::read(&journal).ok()?).ok()?;
        journal["files"].as_object()?.values().any(|file| file["held_bytes"] != 0).then_some(())
    })
    .await;
    // While the source is frozen the copy cannot end, however slow this test is.
    rig.node(&source).signal(Signal::STOP);
    rig.node(&copy.node).kill();
    rig.node(&source).kill();
    rig.start_node(&source).await;
    rig.start_node(&copy.node).await;
    assert!(has(&rig.settled().await, &copy));
    let kept = kept_bytes(&rig, &copy.node);
    assert!(kept[0] == 0 && kept[1] > 0, "{kept:?}");
    rig.client.verify(NAME).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_comes_from_a_backup_and_outlives_the_logs_retention() {
    let node_flags = "--copy-rate 60KiB --retain-log 0";
    let mut rig = Rig::start(Plan { node_flags, ..Plan::of(3) }).await;
    load(&rig.client, config(1, 2), 3000).await;
    let (_, backup) = rig.pair().await;
    let copy = add_replica(&rig, 3).await;
    // The primary keeps no log of its own accord for a replica that is silent.
    rig.node(&copy.node).signal(Signal::STOP);
    assert_eq!(copy.work.as_ref().unwrap().phase, format!("copying from {}", backup.node));
    for first in [3000, 3100] {
        rig.client.upsert(NAME, points(first..first + 100)).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(800)).await;
        rig.client.compact(NAME).await.unwrap();
    }
    rig.node(&copy.node).signal(Signal::CONT);
    let status = rig.until("all are in sync", |it| it.settled && replicas(it).count() == 3).await;
    assert!(has(&status, &copy), "{status:?}");
    assert_eq!(kept_bytes(&rig, &copy.node), [0]);
    rig.client.verify(NAME).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_moves_to_another_source_when_its_own_is_damaged() {
    let rig = Rig::start(Plan::of(3)).await;
    load(&rig.client, config(1, 2), 1000).await;
    let (_, backup) = rig.pair().await;
    let files = fs::read_dir(rig.folder(&backup)).unwrap().map(|file| file.unwrap().path());
    for path in files.filter(|path| path.extension().is_some_and(|it| it == "vectors")) {
        let mut bytes = fs::read(&path).unwrap();
        bytes[4096 + 100] ^= 1;
        fs::write(&path, bytes).unwrap();
    }
    let more = ConfigChange::Replication { replicas: Some(3), min_in_sync: None };
    rig.client.configure(NAME, more).await.unwrap();
    rig.until("three are in sync", |it| it.settled && replicas(it).count() == 3).await;
    assert!(rig.nodes[&backup.node].log().contains("damaged"));
    rig.client.verify(NAME).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_copy_fetches_the_new_files_when_they_are_smaller_than_the_log() {
    let mut rig = Rig::start(Plan { node_flags: "--copy-rate 100KiB", ..Plan::of(2) }).await;
    // Random payloads make the first round long.
    let with_text = |id, text: String| Point {
        payload: Some(format!(r#"{{"text":"{text}"}}"#).into_bytes()),
        ..point(id, id)
    };
    let noise = || (0..2000).map(|_| format!("{:016x}", rand::random::<u64>())).collect();
    load(&rig.client, config(1, 1), 100).await;
    rig.client.upsert(NAME, (100..120).map(|id| with_text(id, noise())).collect()).await.unwrap();
    rig.client.compact(NAME).await.unwrap();
    let copy = add_replica(&rig, 2).await;
    rig.node(&copy.node).signal(Signal::STOP);
    for _ in 0..25 {
        let same = vec![with_text(500, "x".repeat(1_000_000))];
        rig.client.upsert(NAME, same.clone()).await.unwrap();
        rig.client.upsert(NAME, same).await.unwrap();
    }
    rig.client.delete(NAME, Selection::Ids((100..120).map(PointId::from).collect())).await.unwrap();
    rig.client.compact(NAME).await.unwrap();
    rig.node(&copy.node).signal(Signal::CONT);
    let status = rig.until("both are in sync", |it| it.settled && replicas(it).count() == 2).await;
    assert!(has(&status, &copy), "{status:?}");
    let kept = kept_bytes(&rig, &copy.node);
    assert!(kept.len() == 2 && kept[1] > 0, "{kept:?}");
    rig.client.verify(NAME).await.unwrap();
}
