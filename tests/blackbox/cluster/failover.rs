//! Nodes that die or freeze, or whose disks fail.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::time::Duration;

use dvs_shared::service::{NodeLink, NodeServiceClient, Refusal, ReplicaId};
use dvs_shared::transport::{Role, flatten, within};
use dvs_shared::{Fields, RequestId, Search, SearchParams, Security, Selection, Write};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rustix::process::Signal;
use tokio::sync::watch;

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{Traffic, config, exact, load, point, points, vector};
use crate::binary::program;
use crate::process::{PATIENCE, Process, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn killing_any_node_fails_no_search_loses_no_write_and_heals_by_itself() {
    let mut rig = Rig::start(Plan::of(3)).await;
    load(&rig.client, config(4, 2), 1000).await;
    let traffic = Traffic::start(&rig.client).await;
    for name in ["n0", "n1", "n2"] {
        let status = rig.settled().await;
        assert!(replicas(&status).any(|replica| replica.node == name && replica.primary));
        rig.node(name).kill();
        rig.until("it is out of every set", |it| {
            replicas(it).all(|r| r.node != name || !r.in_sync)
        })
        .await;
        traffic.flows().await;
        if name != "n2" {
            rig.start_node(name).await;
        }
    }
    let healed = rig.settled().await;
    assert_eq!(replicas(&healed).filter(|it| it.in_sync && it.node != "n2").count(), 8);
    let longest_wait = traffic.finish().await;
    assert!(longest_wait < Duration::from_secs(10), "a write waited {longest_wait:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_frozen_past_its_lease_acknowledges_nothing_and_serves_nothing_stale() {
    let rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 100).await;
    let (old, _) = rig.pair().await;
    let link = NodeLink::tcp(&rig.site.node_address(&old.node), Role::Node, Security::default());
    let (node, id) =
        (NodeServiceClient::from(link), ReplicaId(u64::from_str_radix(&old.id, 16).unwrap()));
    let get = async || flatten(node.get(within(PATIENCE), id, vec![7.into()], Fields::ALL).await);
    assert_eq!(get().await.unwrap(), [point(7, 7)]);

    rig.nodes[&old.node].signal(Signal::STOP);
    for _ in 0..5 {
        assert_eq!(rig.client.search(NAME, exact(7, 1)).await.unwrap().hits[0][0].id, 7.into());
    }
    rig.client.delete(NAME, Selection::Ids(vec![7.into()])).await.unwrap();

    // These wait in its socket, and so race the news of the new epoch when it wakes.
    let (search, write) =
        (Search::new(vec![vector(7)], SearchParams::top(1)), Write::Upsert(vec![point(500, 500)]));
    let (got, searched, written, ()) = tokio::join!(
        get(),
        async { flatten(node.search(within(PATIENCE), id, search).await) },
        async { flatten(node.write(within(PATIENCE), id, RequestId(1), write).await) },
        async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            rig.nodes[&old.node].signal(Signal::CONT);
        },
    );
    assert!(matches!(got, Err(Refusal::Misdirected(_))), "{got:?}");
    assert!(matches!(written, Err(Refusal::Misdirected(_))), "{written:?}");
    assert!(searched.iter().flatten().all(|answer| answer.hits[0].id != 7.into()), "{searched:?}");

    rig.settled().await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((99, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_retry_does_not_overwrite_a_newer_write_even_under_a_new_primary() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 10).await;
    let (first, second) = rig.pair().await;
    let send = async |address: String, id: &str| {
        let node =
            NodeServiceClient::from(NodeLink::tcp(&address, Role::Node, Security::default()));
        let (id, write) =
            (ReplicaId(u64::from_str_radix(id, 16).unwrap()), Write::Upsert(vec![point(1, 111)]));
        flatten(node.write(within(PATIENCE), id, RequestId(9), write).await).ok()
    };
    let addresses = [&first, &second].map(|it| rig.site.node_address(&it.node));
    eventually("it is taken", async || send(addresses[0].clone(), &first.id).await).await;
    rig.client.upsert(NAME, vec![point(1, 222)]).await.unwrap();
    assert!(rig.node(&first.node).terminate().await.success());
    eventually("it is answered", async || send(addresses[1].clone(), &second.id).await).await;
    assert_eq!(rig.client.get(NAME, vec![1.into()], Fields::ALL).await, Ok(vec![point(1, 222)]));
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_on_the_same_ids_leave_equal_replicas_whatever_is_killed() {
    let mut rig = Rig::start(Plan::of(3)).await;
    load(&rig.client, config(2, 3), 100).await;
    let (stop, stopped) = watch::channel(false);
    let writer = |seed| {
        let (client, stopped, mut random) =
            (rig.client.clone(), stopped.clone(), StdRng::seed_from_u64(seed));
        tokio::spawn(async move {
            while !*stopped.borrow() {
                let (id, other) = (random.random_range(0..20), random.random_range(0..20_u64));
                client.upsert(NAME, vec![point(id, random.random())]).await.unwrap();
                client.delete(NAME, Selection::Ids(vec![other.into()])).await.unwrap();
            }
        })
    };
    let writers: Vec<_> = (0..4).map(writer).collect();
    for name in ["n0", "n1", "n2", "n1", "n0"] {
        rig.node(name).kill();
        rig.start_node(name).await;
        rig.client.compact(NAME).await.unwrap();
        rig.settled().await;
        rig.client.verify(NAME).await.unwrap();
    }
    stop.send_replace(true);
    futures::future::try_join_all(writers).await.unwrap();
    rig.settled().await;
    assert_eq!(rig.client.verify(NAME).await.unwrap().replicas, 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_cannot_open_its_folder_hands_over() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 100).await;
    let (old, _) = rig.pair().await;
    let (folder, aside) = (rig.folder(&old), rig.site.dir.path("aside"));
    rig.node(&old.node).kill();
    fs::rename(&folder, &aside).unwrap();
    // A link to itself is neither missing nor damaged: every use of it is an I/O error.
    symlink(&folder, &folder).unwrap();
    rig.start_node(&old.node).await;
    rig.client.upsert(NAME, points(100..110)).await.unwrap();

    fs::remove_file(&folder).unwrap();
    fs::rename(&aside, &folder).unwrap();
    rig.settled().await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((110, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_cannot_write_its_log_hands_over() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(1, 2), 100).await;
    let (old, _) = rig.pair().await;
    // Its writes fail beyond 100 KiB of any file.
    let mut limited = Command::new("sh");
    let script = r#"trap '' XFSZ && ulimit -f 200 && exec "$@""#;
    limited.args(["-c", script, "sh"]).arg(program());
    limited.args(rig.site.node_line(&old.node).split_whitespace());
    limited.env_clear().current_dir(rig.site.dir.path("."));
    rig.node(&old.node).kill();
    let node = Process::spawn(&mut limited, rig.site.dir.path("limited.log"));
    rig.nodes.insert(old.node.clone(), node);
    rig.settled().await;

    rig.client.upsert(NAME, points(100..4100)).await.unwrap();
    assert_eq!(rig.client.count(NAME, None).await, Ok(4100));
    let status = rig.client.status().await.unwrap();
    assert!(replicas(&status).all(|it| it.in_sync == (it.id != old.id)), "{status:?}");
}
