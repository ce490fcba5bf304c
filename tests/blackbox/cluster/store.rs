//! Trouble with etcd itself.

use std::process::Command;
use std::time::{Duration, Instant};

use dvs_shared::{ClusterStatus, ErrorKind};
use rustix::process::Signal;

use super::rig::{NAME, Plan, Rig, Site, replicas};
use super::traffic::{Traffic, config, load};
use crate::process::{Process, eventually};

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

/// Starts an etcd of one member with these flags, and waits until it answers.
async fn start_etcd(site: &Site, flags: &str) -> Process {
    let (client, peer) = (site.etcd_address(0), format!("http://{}:7300", site.host));
    let line = format!(
        "--data-dir e0 --listen-client-urls http://{client} --advertise-client-urls \
         http://{client} --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
         --initial-cluster default={peer} {flags}"
    );
    let mut etcd = Command::new("etcd");
    etcd.current_dir(site.dir.path(".")).args(line.split_whitespace());
    let etcd = Process::spawn(&mut etcd, site.dir.path("e0.log"));
    eventually("etcd answers", async || etcdctl(site, "member list").then_some(())).await;
    etcd
}

fn etcdctl(site: &Site, line: &str) -> bool {
    site.etcdctl(&Vec::from_iter(line.split_whitespace())).code == Some(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_start_while_etcd_is_full_and_register_once_it_has_room() {
    let site = Site::new(Plan::of(2));
    let etcd = start_etcd(&site, "--quota-backend-bytes 1500000").await;
    let mut rig = Rig::on(site, vec![etcd]).await;
    load(&rig.client, config(1, 2), 100).await;
    let (_, backup) = rig.pair().await;
    let fill = format!("put /filler {}", "x".repeat(100_000));
    let is_full = async || rig.site.etcdctl(&["alarm", "list"]).stdout.contains("NOSPACE");
    eventually("etcd is full", async || {
        (!etcdctl(&rig.site, &fill) && is_full().await).then_some(())
    })
    .await;

    rig.node(&backup.node).kill();
    rig.start_node(&backup.node).await;
    assert!(rig.coordinators[0].terminate().await.success());
    (rig.coordinators[0], rig.client) = rig.site.start_coordinator(0).await;
    assert_eq!(rig.client.count(NAME, None).await, Ok(100));
    let refusal = rig.client.create("later", config(1, 1)).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::OutOfSpace);
    assert!(refusal.to_string().contains("etcdctl alarm disarm"), "{refusal}");
    rig.until("status names the alarm", |it| it.problems.contains(&refusal.to_string())).await;

    assert!(etcdctl(&rig.site, "del /filler"));
    let head = rig.site.etcdctl(&["get", "/filler", "--write-out", "json"]).json();
    let compact = format!("compact --physical {}", head["header"]["revision"]);
    for line in [&compact, "defrag --cluster", "alarm disarm"] {
        assert!(etcdctl(&rig.site, line), "{line}");
    }
    rig.until("all have registered again", |it| {
        it.settled && it.controller.is_some() && it.nodes.iter().all(|node| node.alive)
    })
    .await;
    rig.client.create("later", config(1, 2)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_with_only_the_prefix_logs_in_again_and_its_password_is_never_shown() {
    const FLAGS: &str = "--etcd-user dvs --etcd-password 4711@,/";
    let site = Site::new(Plan { node_flags: FLAGS, coordinator_flags: FLAGS, ..Plan::of(1) });
    let etcd = start_etcd(&site, "--bcrypt-cost 4").await;
    for line in [
        "user add root:root",
        "user grant-role root root",
        "role add dvs",
        "role grant-permission dvs --prefix readwrite /dvs/",
        "user add dvs:4711@,/",
        "user grant-role dvs dvs",
        "auth enable",
    ] {
        assert!(etcdctl(&site, line), "{line}");
    }
    let mut rig = Rig::on(site, vec![etcd]).await;
    load(&rig.client, config(1, 1), 100).await;
    rig.settled().await;

    let (dir, etcd) = (&rig.site.dir, rig.site.etcd_address(0));
    let coordinator = format!("coordinator --listen {} --etcd", rig.site.coordinator_address(1));
    let url = format!("http://dvs:4711%40%2C%2F@{etcd}");
    for (rest, cause) in [
        (format!("http://{etcd}"), "--etcd-user"),
        (format!("http://dvs:4711@{etcd}"), "does not know user \"dvs\" with this password"),
        (format!("{url} --etcd-prefix /other"), "needs a role"),
        (format!("http://dvs:4711,x@{etcd}"), "URL 2 is malformed"),
    ] {
        let outcome = dir.run(&format!("{coordinator} {rest}"));
        assert_eq!(outcome.code, Some(1));
        assert!(outcome.stderr.contains(cause) && !outcome.stderr.contains("4711"), "{outcome:?}");
    }
    let mut help = dir.command("node --help");
    let help = help.env("DVS_ETCD", &url).env("DVS_ETCD_PASSWORD", "4711").output().unwrap();
    let help = String::from_utf8(help.stdout).unwrap();
    assert!(help.contains("DVS_ETCD_PASSWORD") && !help.contains("4711"), "{help}");

    // A restart of etcd ends every token, and a process that starts meanwhile waits.
    rig.etcd[0].kill();
    let second =
        Process::spawn(&mut dir.command(&format!("{coordinator} {url}")), dir.path("2.log"));
    eventually("it waits", async || second.log().contains("waiting for etcd").then_some(())).await;
    rig.etcd[0] = start_etcd(&rig.site, "").await;
    for (number, name) in ["first", "second"].into_iter().enumerate() {
        let client = rig.site.connect(number).await;
        eventually("a change is made", async || client.create(name, config(1, 1)).await.ok()).await;
    }
    assert!(!second.log().contains("dvs:4711"));
    assert!(!rig.nodes["n0"].log().contains("4711@"));
}
