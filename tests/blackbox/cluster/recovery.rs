//! An etcd that has lost records, and the copies that its map no longer lists.

use std::fs;
use std::time::Duration;

use dvs_shared::transport::{flatten, within};
use dvs_shared::{AliasChange, ClusterStatus, ConfigChange, ErrorKind, OrphanStatus, Source};

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{config, load, points};
use crate::process::{PATIENCE, eventually};

fn orphans(status: &ClusterStatus) -> Vec<&OrphanStatus> {
    status.nodes.iter().flat_map(|node| &node.orphans).collect()
}

fn asks_for_recovery(status: &ClusterStatus) -> bool {
    status.problems.iter().any(|problem| problem.contains("`dvs cluster recover`"))
}

/// Waits until each node has refused the store, and recovers it.
async fn recover(rig: &Rig) -> String {
    for node in rig.nodes.values() {
        let refuses = async || node.log().contains("changing nothing").then_some(());
        eventually("the node says why it does not follow etcd", refuses).await;
    }
    rig.until("every node is there, and waits", |status| {
        let alive = status.nodes.iter().filter(|node| node.alive).count();
        alive == rig.nodes.len() && asks_for_recovery(status) && !status.healthy
    })
    .await;
    let plan = rig.site.dir.ok(&format!("cluster recover {} --dry-run", rig.url())).stdout;
    assert!(asks_for_recovery(&rig.client.status().await.unwrap()), "a dry run changes nothing");
    rig.site.dir.ok(&format!("cluster recover {}", rig.url()));
    rig.settled().await;
    plan
}

#[tokio::test(flavor = "multi_thread")]
async fn an_etcd_restored_from_a_snapshot_destroys_nothing_and_is_brought_up_to_date() {
    let mut rig = Rig::start(Plan { coordinator_flags: "--grace 1", ..Plan::of(2) }).await;
    load(&rig.client, config(1, 1), 100).await;
    rig.client.create("dropped", config(1, 2)).await.unwrap();
    let first_home = replicas(&rig.settled().await).next().unwrap().node.clone();
    rig.site.save_etcd("snapshot");

    rig.client.drop_collection("dropped").await.unwrap();
    rig.site.dir.ok(&format!("cluster drain {} {first_home}", rig.url()));
    rig.client.set_draining(&first_home, false).await.unwrap();
    rig.client.create("later", config(2, 2)).await.unwrap();
    rig.client.upsert("later", points(0..50)).await.unwrap();
    rig.client.upsert(NAME, points(100..150)).await.unwrap();
    let alias = AliasChange::Set { alias: "alias".into(), collection: "later".into() };
    rig.client.change_aliases(vec![alias]).await.unwrap();
    let before = rig.settled().await;

    rig.replace_etcd(Some("snapshot"));
    rig.until("the loss is noticed", asks_for_recovery).await;
    // Long enough for a controller to give up the nodes, and for a node to remove its replicas.
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert!(replicas(&before).all(|replica| rig.folder(replica).join("manifest").exists()));
    assert_eq!(rig.client.count("later", None).await.unwrap_err().kind(), ErrorKind::Unavailable);

    let plan = recover(&rig).await;
    assert!(
        plan.contains("restore collection \"later\"") && plan.contains("\"dropped\""),
        "{plan}"
    );
    assert_eq!(rig.client.collections().await.unwrap(), [NAME, "later"]);
    rig.client.upsert("alias", points(50..60)).await.unwrap();
    assert_eq!(rig.client.verify(NAME).await.unwrap().points, 150);
    assert_eq!(rig.client.verify("later").await.map(|it| (it.points, it.replicas)), Ok((60, 4)));
    assert!(orphans(&rig.settled().await).is_empty());
    assert!(rig.site.dir.ok(&format!("cluster recover {}", rig.url())).stdout.contains("nothing"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_collection_outlasts_the_abort_of_its_load_in_an_etcd_that_was_restored_to_that_time() {
    let mut rig = Rig::start(Plan::of(2)).await;
    let (client, source) = (rig.client.clone(), Source::Points { memory_bytes: None });
    let (service, call) = (client.service(), || within(PATIENCE));
    let id = flatten(service.begin_load(call(), NAME.into(), config(1, 2), source).await).unwrap();
    rig.site.save_etcd("snapshot");
    while flatten(service.finish_load(call(), id.clone()).await).unwrap().is_some() {}
    client.upsert(NAME, points(0..50)).await.unwrap();
    rig.settled().await;

    rig.replace_etcd(Some("snapshot"));
    rig.until("the loss is noticed", asks_for_recovery).await;
    flatten(service.abort_load(call(), id).await).unwrap();
    assert!(rig.site.etcdctl(&["get", "--prefix", "/dvs/tombstones/"]).stdout.contains("true"));
    recover(&rig).await;
    assert_eq!(client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((50, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn after_etcd_is_lost_and_everything_restarted_every_setting_and_alias_comes_back() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(2, 2), 100).await;
    let strict = ConfigChange::Replication { replicas: None, min_in_sync: Some(2) };
    rig.client.configure(NAME, strict).await.unwrap();
    let alias = AliasChange::Set { alias: "alias".into(), collection: NAME.into() };
    rig.client.change_aliases(vec![alias]).await.unwrap();
    rig.client.upsert(NAME, points(100..110)).await.unwrap();
    let before = rig.client.describe(NAME).await.unwrap();
    for name in ["n0", "n1"] {
        let file = format!("{name}/checkpoint.json");
        let has_alias = async || {
            String::from_utf8(rig.site.dir.read(&file)).unwrap().contains("aliases").then_some(())
        };
        eventually("the node has a checkpoint with the alias", has_alias).await;
        rig.node(name).kill();
    }
    rig.coordinators[0].kill();

    rig.replace_etcd(None);
    (rig.coordinators[0], rig.client) = rig.site.start_coordinator(0).await;
    rig.start_node("n0").await;
    rig.start_node("n1").await;
    recover(&rig).await;
    assert_eq!(rig.client.describe("alias").await, Ok(before));
    rig.client.upsert(NAME, points(110..120)).await.unwrap();
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((120, 4)));

    // The nodes take the recovered store for their own from now on.
    assert!(rig.node("n0").terminate().await.success());
    rig.start_node("n0").await;
    rig.settled().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_collection_whose_record_is_deleted_is_kept_until_it_is_recovered_or_discarded() {
    let rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(2, 2), 100).await;
    rig.client.upsert(NAME, points(100..110)).await.unwrap();
    let delete_record = async || {
        let status = rig.settled().await;
        for replica in replicas(&status) {
            let file = rig.folder(replica).join("replica.json");
            let says = async || {
                fs::read_to_string(&file).ok().filter(|it| it.contains(r#""in_sync":true"#))
            };
            eventually("its folder says that it is in sync", says).await;
        }
        assert_eq!(rig.site.etcdctl(&["del", "/dvs/collections/c"]).code, Some(0));
        rig.until("all its copies are shown", |status| orphans(status).len() == 4).await
    };
    let status = delete_record().await;
    assert!(orphans(&status).iter().all(|it| it.collection.as_deref() == Some(NAME)));
    assert!(rig.site.dir.ok(&format!("cluster status {}", rig.url())).stdout.contains("orphans"));
    rig.site.dir.ok(&format!("cluster recover {}", rig.url()));
    let status = rig.until("they are in use", |it| it.settled && orphans(it).is_empty()).await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((110, 4)));

    let discard = |id: &str| format!("cluster discard {} {id}", rig.url());
    rig.site.dir.fails(&discard(&replicas(&status).next().unwrap().id), &["in use"]);
    rig.site.dir.fails(&discard("0123456789abcdef"), &["no node"]);
    rig.site.dir.fails(&discard("../n0"), &["not a replica's id"]);
    let ids: Vec<_> = orphans(&delete_record().await).iter().map(|it| it.id.clone()).collect();
    rig.site.dir.ok(&discard(&ids.join(" ")));
    rig.until("they are gone", |it| orphans(it).is_empty()).await;
    assert!(replicas(&status).all(|replica| !rig.folder(replica).exists()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_keeps_its_data_when_it_is_pointed_at_another_cluster() {
    let mut rig = Rig::start(Plan::of(1)).await;
    load(&rig.client, config(2, 1), 100).await;
    assert!(rig.node("n0").terminate().await.success());
    let record = rig.site.etcdctl(&["get", "/dvs/collections/c", "--print-value-only"]).stdout;
    assert_eq!(rig.site.etcdctl(&["put", "/other/collections/c", record.trim()]).code, Some(0));
    let astray = format!("{} --etcd-prefix /other", rig.site.node_line("n0"));
    rig.site.dir.fails(&astray, &["belongs to another cluster"]);
    rig.start_node("n0").await;
    assert_eq!(rig.client.count(NAME, None).await, Ok(100));
}
