//! Replicas whose files are damaged.

use std::fs;

use dvs_shared::{Fields, ReplicaStatus, ScrollRequest};

use super::rig::{NAME, Plan, Rig, has, replicas};
use super::traffic::{config, exact, load, points};
use crate::process::eventually;
use crate::updating::{damage, exported_ids, swap};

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
async fn damage_that_a_merge_finds_gets_the_replica_replaced() {
    let rig = Rig::start(Plan { node_flags: "--scrub-interval 0", ..Plan::of(2) }).await;
    let primary = load_and_damage_primary(&rig).await;
    // So many that their merge builds the index again, which reads every vector.
    rig.client.upsert(NAME, points(2000..3500)).await.unwrap();
    rig.until("it is replaced", |status| status.settled && !has(status, &primary)).await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((3500, 2)));
}

/// Waits until `verify` passes on this many replicas, and checks the points that were loaded.
async fn becomes_sound(rig: &Rig, copies: u32) {
    let passes = async || rig.client.verify(NAME).await.ok().filter(|it| it.replicas == copies);
    eventually("every replica is sound", passes).await;
    let page = rig.client.scroll(NAME, ScrollRequest::new(5000, Fields::ALL)).await.unwrap();
    assert!(page.points == points(0..2000), "the points differ");
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_that_are_damaged_in_different_places_mend_each_other() {
    let rig = Rig::start(Plan { node_flags: "--scrub-interval 1", ..Plan::of(2) }).await;
    load(&rig.client, config(1, 2), 2000).await;
    let (primary, backup) = rig.pair().await;
    damage(&rig.folder(&primary), "vectors", 3);
    damage(&rig.folder(&backup), "vectors", 9);
    becomes_sound(&rig, 2).await;
    assert!(rig.nodes.values().any(|node| node.log().contains("a damaged replica is mended")));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_overdue_scrub_runs_after_a_restart_and_a_lone_replica_mends_its_graph_and_id_map() {
    let mut rig = Rig::start(Plan::of(1)).await;
    load(&rig.client, config(1, 1), 2000).await;
    // The last scrub was long ago, or seems to be in the future.
    for (round, (extension, time)) in [("graph", "1000"), ("ids", "99999999999")].iter().enumerate()
    {
        let folder = rig.folder(replicas(&rig.settled().await).next().unwrap());
        let scrubbed = folder.join("scrubbed");
        eventually("the time is noted", async || scrubbed.exists().then_some(())).await;
        rig.node("n0").kill();
        damage(&folder, extension, 1);
        fs::write(&scrubbed, time).unwrap();
        rig.start_node("n0").await;
        let mended = || rig.nodes["n0"].log().matches("a damaged replica is mended").count();
        eventually("it is mended", async || (mended() > round).then_some(())).await;
        becomes_sound(&rig, 1).await;
        assert_ne!(fs::read_to_string(&scrubbed).unwrap(), *time);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_takes_each_point_from_the_replica_that_can_read_it() {
    let rig = Rig::start(Plan { node_flags: "--scrub-interval 0", ..Plan::of(2) }).await;
    load(&rig.client, config(1, 2), 2000).await;
    let (primary, backup) = rig.pair().await;
    // The backup is a copy of the primary's files, so both lose the points of page 1.
    for (replica, pages) in [(&primary, [1, 3, 4, 5]), (&backup, [1, 7, 8, 9])] {
        pages.into_iter().for_each(|page| damage(&rig.folder(replica), "vectors", page));
    }
    let (dir, target) = (&rig.site.dir, format!("{}/{NAME}", rig.url()));
    let said = dir.ok(&format!("export {target} out.jsonl --skip-damaged")).stderr;
    let ids = exported_ids(&dir.read("out.jsonl"));
    assert!(ids.is_sorted() && (1900..2000).contains(&ids.len()), "{said}");
    assert!(said.contains(&format!("Skipped {} damaged points", 2000 - ids.len())), "{said}");

    let names_a_node = async || {
        let error = rig.client.verify(NAME).await.unwrap_err();
        error.to_string().contains("shard 0 on node n").then_some(())
    };
    eventually("verify tells of the recorded damage", names_a_node).await;
    let status = rig.client.status().await.unwrap();
    assert!(has(&status, &primary) && has(&status, &backup));
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_notices_replicas_whose_folders_have_changed_places() {
    let mut rig = Rig::start(Plan::of(1)).await;
    load(&rig.client, config(2, 1), 200).await;
    let folders: Vec<_> = replicas(&rig.settled().await).map(|it| rig.folder(it)).collect();
    rig.node("n0").kill();
    swap(&folders[0], &folders[1]);
    rig.start_node("n0").await;
    let line = format!("verify {}/{NAME}", rig.url());
    rig.site.dir.fails(&line, &["on node n0 should hold shard"]);

    // Neither has served the other's points, nor been removed.
    rig.node("n0").kill();
    swap(&folders[0], &folders[1]);
    rig.start_node("n0").await;
    rig.settled().await;
    assert_eq!(rig.client.verify(NAME).await.unwrap().points, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_names_a_replica_that_it_cannot_read_because_its_node_is_down() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 200).await;
    let (_, backup) = rig.pair().await;
    rig.node(&backup.node).terminate().await;
    rig.until("it is down", |status| status.nodes.iter().any(|node| !node.alive)).await;
    let outcome = rig.site.dir.ok(&format!("verify {}/{NAME}", rig.url()));
    let note = format!("on node {} was not read", backup.node);
    assert!(outcome.stderr.contains(&note) && outcome.stdout.contains("1 replica"), "{outcome:?}");
}
