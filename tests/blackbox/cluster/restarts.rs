//! Nodes that stop in turn, or come back on a copy of their data folder.

use std::fs;

use dvs_shared::{ErrorKind, ReplicaStatus};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{config, exact, load, points};
use crate::process::{Process, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_stop_or_die_in_turn_without_a_write_all_stay_in_sync() {
    let mut rig = Rig::start(Plan::of(3)).await;
    load(&rig.client, config(3, 3), 100).await;
    rig.client.upsert(NAME, points(100..110)).await.unwrap();
    rig.settled().await;
    for name in ["n0", "n1"] {
        assert!(rig.node(name).terminate().await.success());
        assert_eq!(rig.client.count(NAME, None).await, Ok(110));
    }
    rig.node("n2").kill();
    let status = rig.until("all are down", |it| it.nodes.iter().all(|node| !node.alive)).await;
    assert!(replicas(&status).all(|replica| replica.in_sync), "{status:?}");
    assert!(status.problems[0].contains("node n0 is down"), "{status:?}");

    rig.start_node("n0").await;
    rig.client.upsert(NAME, points(110..120)).await.unwrap();
    assert_eq!(rig.client.search(NAME, exact(0, 200)).await.unwrap().hits[0].len(), 120);
    let status = rig.client.status().await.unwrap();
    assert!(replicas(&status).all(|it| it.in_sync == (it.node == "n0")), "{status:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_that_is_out_of_sync_serves_only_on_the_operators_word() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 100).await;
    let (primary, backup) = rig.pair().await;
    let promote = format!("cluster promote {}/{NAME} --shard 0", rig.url());
    assert_eq!(rig.site.dir.run(&promote).code, Some(2));
    let promote = format!("{promote} --accept-data-loss");
    rig.site.dir.fails(&promote, &["in sync"]);
    rig.site.dir.fails(&promote.replace("--shard 0", "--shard 1"), &["no shard 1"]);

    assert!(rig.node(&backup.node).terminate().await.success());
    rig.client.upsert(NAME, points(100..110)).await.unwrap();
    assert!(rig.node(&primary.node).terminate().await.success());
    rig.start_node(&backup.node).await;
    rig.until("status names the way out", |it| it.problems.concat().contains("cluster promote"))
        .await;
    assert!(rig.client.search(NAME, exact(0, 1)).await.is_err());

    rig.site.dir.ok(&promote);
    rig.client.upsert(NAME, points(200..205)).await.unwrap();
    rig.start_node(&primary.node).await;
    rig.until("the old primary's copy is kept beside a new one", |status| {
        status.settled
            && status.nodes.iter().flat_map(|it| &it.orphans).any(|it| it.id == primary.id)
    })
    .await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((105, 2)));
}

/// Kills nodes just after a write, and takes that write out of one replica's folder. After a crash
/// the others do not know that it was committed.
async fn roll_back(rig: &mut Rig, replica: &ReplicaStatus, killed: &[&String]) {
    let folder = format!("{}/replicas/{}", replica.node, replica.id);
    rig.site.copy(&folder, "before");
    rig.client.upsert(NAME, points(100..200)).await.unwrap();
    killed.iter().for_each(|node| rig.node(node).kill());
    fs::remove_dir_all(rig.site.dir.path(&folder)).unwrap();
    fs::rename(rig.site.dir.path("before"), rig.site.dir.path(&folder)).unwrap();
    for node in killed {
        rig.start_node(node).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_returns_on_an_older_log_cuts_nothing_from_its_backup() {
    let mut rig = Rig::start(Plan::of(2)).await;
    let mut strict = config(1, 2);
    strict.min_in_sync = 2;
    load(&rig.client, strict, 100).await;
    let (primary, backup) = rig.pair().await;
    roll_back(&mut rig, &primary, &[&backup.node, &primary.node]).await;
    rig.settled().await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((200, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_returns_on_an_older_log_catches_up() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 100).await;
    let (_, backup) = rig.pair().await;
    roll_back(&mut rig, &backup, &[&backup.node]).await;
    rig.until("it has them again", |it| it.settled && replicas(it).all(|r| r.points == Some(200)))
        .await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((200, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clone_of_a_data_folder_serves_neither_beside_its_original_nor_after_it() {
    let mut rig = Rig::start(Plan::of(1)).await;
    load(&rig.client, config(1, 1), 100).await;
    assert!(rig.node("n0").terminate().await.success());
    rig.site.copy("n0", "clone");
    rig.start_node("n0").await;
    let twin =
        rig.site.node_line("n9").replace("--name n9", "").replace("--data n9", "--data clone");
    rig.site.dir.fails(&twin, &["\"n0\" is running", "copy of this data folder"]);
    // Nor does it serve where etcd shows no lease of the original.
    for key in ["cluster", "checkpoints/n0"] {
        let value = rig.site.etcdctl(&["get", "--print-value-only", &format!("/dvs/{key}")]).stdout;
        rig.site.etcdctl(&["put", &format!("/unleased/{key}"), value.trim()]);
    }
    rig.site.dir.fails(&format!("{twin} --etcd-prefix /unleased"), &["\"n0\" is running"]);
    rig.client.upsert(NAME, points(100..110)).await.unwrap();

    assert!(rig.node("n0").terminate().await.success());
    fs::rename(rig.site.dir.path("n0"), rig.site.dir.path("original")).unwrap();
    fs::rename(rig.site.dir.path("clone"), rig.site.dir.path("n0")).unwrap();
    rig.start_node("n0").await;
    rig.until("status names the cause", |it| it.problems.concat().contains("lost writes")).await;
    assert_eq!(rig.client.count(NAME, None).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(rig.client.search(NAME, exact(0, 1)).await.is_err());

    // The original was only mislaid, so the operator's word costs nothing.
    assert!(rig.node("n0").terminate().await.success());
    fs::remove_dir_all(rig.site.dir.path("n0")).unwrap();
    fs::rename(rig.site.dir.path("original"), rig.site.dir.path("n0")).unwrap();
    rig.start_node("n0").await;
    let promote = format!("cluster promote {}/{NAME} --shard 0 --accept-data-loss", rig.url());
    rig.site.dir.ok(&promote);
    assert_eq!(rig.client.count(NAME, None).await, Ok(110));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_is_ready_only_while_its_replicas_are_in_sync() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 100).await;
    let (primary, backup) = rig.pair().await;
    assert!(rig.node(&backup.node).terminate().await.success());
    rig.client.upsert(NAME, points(100..110)).await.unwrap();
    assert!(rig.node(&primary.node).terminate().await.success());

    let address = format!("{}:7400", rig.site.host);
    let line = format!("{} --http {address}", rig.site.node_line(&backup.node));
    let node = Process::spawn(&mut rig.site.dir.command(&line), rig.site.dir.path("http.log"));
    let _node = node.listening_on(&address).await;
    let readyz = async |words: &[&str]| {
        let (mut socket, mut answer) =
            (tokio::net::TcpStream::connect(&address).await.ok()?, String::new());
        socket.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await.ok()?;
        socket.read_to_string(&mut answer).await.ok()?;
        words.iter().all(|word| answer.contains(word)).then_some(())
    };
    eventually("it says why it is not ready", async || readyz(&[" 503 ", "catching up"]).await)
        .await;
    rig.start_node(&primary.node).await;
    eventually("it is ready", async || readyz(&[" 200 "]).await).await;
}
