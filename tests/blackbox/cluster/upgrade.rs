//! The last release beside this build: a rolling upgrade, command lines, and folders.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use dvs_shared::{ClusterStatus, RELEASE, Version};
use serde_json::json;

use super::rig::{NAME, Plan, Rig, Site, replicas};
use super::traffic::{Traffic, config, load, vector};
use crate::binary::Build::{self, Current, Released};
use crate::binary::Scratch;
use crate::process::{Process, eventually, own_loopback};
use crate::vectors::{encode, ids, nearest, random};

const OLD: &str = "0.1.0";

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_upgrade_refuses_no_request_and_loses_no_write() {
    let mut cluster = Cluster::start_released().await;
    let url = cluster.rig.url();
    let (upgrade, second) = (format!("cluster upgrade {url}"), cluster.coordinator_address(1));
    let (old_node, old_coordinator) = ("node n2 (release 0.1.0)", format!("coordinator {second}"));

    // One new node, under old coordinators.
    cluster.restart_node("n0", Current).await;
    let copies = cluster.rebuild().await;
    assert!(copies.iter().any(|(from, _)| from == "n0"), "none from new to old: {copies:?}");
    assert!(copies.iter().any(|(_, to)| to == "n0"), "none from old to new: {copies:?}");
    cluster.merges_on_every_node().await;
    use_every_command(cluster.dir(Current), &url, "new-on-old");
    cluster.dir(Current).fails(&upgrade, &[]);

    // One new coordinator, with the old one as the controller.
    cluster.restart_coordinator(0, Current).await;
    let status = cluster.rig.until("both show", |it| it.coordinators.len() == 2).await;
    assert_eq!((status.version, &status.controller), (Some(1), &Some(second.clone())));
    assert_eq!(releases(&status), [RELEASE, OLD, OLD, RELEASE, OLD]);
    cluster.dir(Current).fails(&upgrade, &["node n1", old_node, &old_coordinator]);

    // The new coordinator controls, and the old one stands by, where no record shows it.
    cluster.restart_coordinator(1, Released).await;
    cluster.restart_node("n1", Current).await;
    cluster.restart_node("n0", Released).await;
    cluster.merges_on_every_node().await;
    cluster.restart_node("n0", Current).await;
    cluster.restart_node("n2", Current).await;
    assert_eq!(releases(&cluster.rig.settled().await), [RELEASE; 4]);
    let dir = cluster.dir(Current);
    dir.fails(&upgrade, &[&old_coordinator]);
    dir.write("newer.jsonl", r#"{"id": 1, "vector": [1, 2], "payload": {"group": 3}}"#);
    dir.ok("build newer.jsonl --out newer --payload-index group:integer");
    dir.fails(&format!("restore newer {url}/newer"), &["format 2", "dvs cluster upgrade"]);
    let by_recall = format!("search {url}/{NAME} query.fbin --recall 0.9");
    dir.write("query.fbin", encode("fbin", &[vector(0)]));
    dir.fails(&by_recall, &["recall", "dvs cluster upgrade"]);

    cluster.restart_coordinator(1, Current).await;
    let dir = cluster.dir(Current);
    assert!(dir.ok(&upgrade).stdout.contains("from version 1 to"));
    assert!(dir.ok(&upgrade).stdout.contains("already"));
    assert_eq!(ids(&dir.ok(&by_recall).json()).len(), 10);
    let status = dir.ok(&format!("cluster status {url} --json")).json();
    assert_eq!(status["version"], Version::NEWEST.0);
    assert_eq!(status["nodes"][0]["release"], RELEASE);
    assert_eq!(status["coordinators"][1], json!({"address": second, "release": RELEASE}));
    let table = dir.ok(&format!("cluster status {url}")).stdout;
    assert!(table.contains(&format!("version: {}", Version::NEWEST)), "{table}");
    assert_eq!(table.split_whitespace().filter(|word| *word == RELEASE).count(), 5, "{table}");

    // The way back is closed to servers, and stays open to clients.
    cluster.rig.until("there is a controller again", |it| it.controller.is_some()).await;
    assert!(cluster.rig.node("n2").terminate().await.success());
    let line = cluster.rig.site.node_line("n2");
    cluster.dir(Released).fails(&line, &["\"cluster\" has format"]);
    cluster.start_node("n2", Current).await;
    cluster.merges_on_every_node().await;
    use_every_command(cluster.dir(Released), &url, "old-on-new");

    let shards = cluster.rig.client.info(NAME).await.unwrap().shards;
    assert!(shards.iter().all(|shard| shard.upkeep.merges > 0), "{shards:?}");
    cluster.traffic.finish().await;
}

#[tokio::test]
async fn each_command_line_works_against_the_server_of_the_other() {
    for (server, client) in [(Current, Released), (Released, Current)] {
        let (mut dir, address) = (Scratch::new(), format!("{}:7000", own_loopback()));
        let line = format!("serve --data data --listen {address} --http 127.0.0.1:0");
        let server = Process::spawn(&mut dir.using(server).command(&line), dir.path("serve.log"));
        let _server = server.listening_on(&address).await;
        use_every_command(dir.using(client), &format!("dvs://{address}"), "c");
    }
}

#[test]
fn a_folder_opens_with_either_until_its_first_flush_and_then_only_with_this_build() {
    for (first, second) in [(Current, Released), (Released, Current)] {
        let mut dir = Scratch::new();
        let all = write_inputs(&dir);
        dir.using(first).ok("build base.fbin --out c --shards 2 --payload-index group:integer");
        dir.ok("upsert c new.fbin --first-id 300");
        assert_holds(dir.using(second), "c", &all);
        dir.ok("upsert c base.fbin --first-id 0");
        dir.ok("compact c");
        assert_holds(dir.using(first), "c", &all);

        // The released build leaves these in its logs, where this one would flush them.
        let many = random(18_000, 16, 3);
        dir.write("many.fbin", encode("fbin", &many));
        dir.using(Released).ok("upsert c many.fbin --first-id 320");
        let (all, manifest) = ([all, many].concat(), dir.read("c/shard-0/manifest"));
        assert_holds(dir.using(Current), "c", &all);
        assert!(dir.read("c/shard-0/manifest") == manifest);
        dir.ok("upsert c new.fbin --first-id 300");
        assert_holds(&dir, "c", &all);
        dir.using(Released).fails("info c", &["format version 2", "upgrade dvs"]);
    }
}

/// Three nodes and two coordinators under traffic, each of either build.
struct Cluster {
    rig: Rig,
    traffic: Traffic,
}

impl Cluster {
    async fn start_released() -> Self {
        // A node that restarts keeps its replicas, however busy the machine is.
        let coordinator_flags = "--grace 600";
        let mut site =
            Site::new(Plan { node_flags: "--buffer 16KiB", coordinator_flags, ..Plan::of(3) });
        site.dir.using(Released);
        let etcd = site.start_etcd(0);
        let mut rig = Rig::on(site, vec![etcd]).await;
        rig.coordinators.push(rig.site.start_coordinator(1).await.0);
        let mut config = config(3, 3);
        config.min_in_sync = 2;
        load(&rig.client, config, 600).await;
        rig.settled().await;
        Self { traffic: Traffic::start(&rig.client).await, rig }
    }

    fn dir(&mut self, build: Build) -> &Scratch {
        self.rig.site.dir.using(build)
    }

    fn coordinator_address(&self, number: usize) -> String {
        self.rig.site.coordinator_address(number)
    }

    async fn restart_node(&mut self, name: &str, build: Build) {
        assert!(self.rig.node(name).terminate().await.success());
        self.start_node(name, build).await;
    }

    async fn start_node(&mut self, name: &str, build: Build) {
        self.traffic.flows().await;
        self.dir(build);
        self.rig.start_node(name).await;
        self.rig.settled().await;
        self.traffic.flows().await;
    }

    /// The clients move to the other coordinator, which is the controller afterwards, and then on
    /// to the restarted one.
    async fn restart_coordinator(&mut self, number: usize, build: Build) {
        self.rig.client = self.rig.site.connect(1 - number).await;
        self.traffic.move_to(&self.rig.client).await;
        assert!(self.rig.coordinators[number].terminate().await.success());
        let other = Some(self.coordinator_address(1 - number));
        self.rig.until("the other is elected", |it| it.controller == other).await;
        self.dir(build);
        let (process, client) = self.rig.site.start_coordinator(number).await;
        self.rig.coordinators[number] = process;
        self.traffic.move_to(&client).await;
        self.rig.client = self.rig.site.connect(0).await;
    }

    /// Rebuilds the collection, which replaces each backup by a copy of its primary. Answers the
    /// nodes that each copy went from and to.
    async fn rebuild(&self) -> BTreeSet<(String, String)> {
        let before = self.rig.settled().await;
        self.rig.client.rebuild(NAME, 3, |_| ()).await.unwrap();
        let (after, mut copies) = (self.rig.settled().await, BTreeSet::new());
        for (old, new) in before.collections[0].shards.iter().zip(&after.collections[0].shards) {
            let primary = old.replicas.iter().find(|replica| replica.primary).unwrap();
            let (kept, copied): (Vec<_>, Vec<_>) =
                new.replicas.iter().partition(|it| old.replicas.iter().any(|old| old.id == it.id));
            assert!(kept.len() == 1 && kept[0].id == primary.id, "{old:?} became {new:?}");
            copies.extend(copied.iter().map(|copy| (primary.node.clone(), copy.node.clone())));
        }
        copies
    }

    /// Waits until a replica on each node has moved buffered points into a new file.
    async fn merges_on_every_node(&self) {
        let status = self.rig.settled().await;
        let files = |node: &str| -> BTreeSet<PathBuf> {
            let own = replicas(&status).filter(|replica| replica.node == node);
            let entries = own.flat_map(|it| fs::read_dir(self.rig.folder(it)).unwrap());
            let paths = entries.map(|entry| entry.unwrap().path());
            paths.filter(|path| path.extension().is_some_and(|it| it == "vectors")).collect()
        };
        let before: Vec<_> = self.rig.nodes.keys().map(|node| (node, files(node))).collect();
        eventually("every node has merged", async || {
            self.traffic.flows().await;
            before.iter().all(|(node, old)| !files(node).is_subset(old)).then_some(())
        })
        .await;
    }
}

/// The releases of the nodes, and then of the coordinators.
fn releases(status: &ClusterStatus) -> Vec<&str> {
    let nodes = status.nodes.iter().map(|node| node.release.as_deref().unwrap());
    nodes.chain(status.coordinators.iter().map(|it| &*it.release)).collect()
}

/// Writes `base.fbin` and `new.fbin`, and answers their rows.
fn write_inputs(dir: &Scratch) -> Vec<Vec<f32>> {
    let (base, new) = (random(300, 16, 1), random(20, 16, 2));
    dir.write("base.fbin", encode("fbin", &base));
    dir.write("new.fbin", encode("fbin", &new));
    [base, new].concat()
}

#[track_caller]
fn assert_holds(dir: &Scratch, target: &str, all: &[Vec<f32>]) {
    dir.ok(&format!("verify {target}"));
    assert_eq!(dir.ok(&format!("info {target} --json")).json()["points"], all.len());
    let found = dir.ok(&format!("search {target} new.fbin --list 400")).json_lines();
    assert_eq!(ids(&found[0]), nearest(all, &all[300], 10).0);
    dir.ok(&format!("export {target} exported.fvecs"));
    assert!(dir.read("exported.fvecs") == encode("fvecs", all), "{target} has other points");
    fs::remove_file(dir.path("exported.fvecs")).unwrap();
}

/// Takes a new collection on a server through the commands that call one.
fn use_every_command(dir: &Scratch, url: &str, name: &str) {
    let (mut all, target) = (write_inputs(dir), format!("{url}/{name}"));
    dir.ok(&format!("build base.fbin --out {target} --shards 2"));
    dir.fails(&format!("build base.fbin --out {target}"), &["exists"]);
    dir.ok(&format!("upsert {target} new.fbin --first-id 300"));
    dir.write("ids.txt", "319\n");
    dir.ok(&format!("delete {target} --ids ids.txt"));
    all.pop();
    dir.ok(&format!("compact {target}"));
    dir.ok(&format!("rebuild {target}"));
    dir.ok(&format!("backup {target} {name}-saved"));
    dir.ok(&format!("restore {name}-saved {target}-restored"));
    for target in [target.clone(), format!("{name}-saved"), format!("{target}-restored")] {
        assert_holds(dir, &target, &all);
    }
    assert!(dir.ok(&format!("cluster status {url}")).stdout.contains(name));
    assert_eq!(dir.ok(&format!("cluster status {url} --json")).json()["nodes"][0]["alive"], true);
}
