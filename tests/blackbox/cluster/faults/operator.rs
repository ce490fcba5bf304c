//! What an operator does to a cluster, on purpose or by mistake, and how each is put right.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use dvs_shared::{Client, ClusterStatus, CollectionConfig, Load, Result, Source};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;

use super::fault::{ETCD_MEMBERS, NODES, Operation, Victim};
use super::nemesis::{Nemesis, name};
use super::workload::{COLLECTION, SPACE, point};
use crate::cluster::rig::replicas;
use crate::process::{Process, eventually};

const SNAPSHOT: &str = "etcd.snapshot";

/// What the operations under way have left to end.
#[derive(Default)]
pub struct Operator {
    clone: Option<Process>,
    load: Option<Load>,
    loads: u64,
}

impl Operator {
    pub async fn begin(
        &mut self,
        nemesis: &mut Nemesis,
        operation: Operation,
        random: &mut StdRng,
    ) {
        let client = nemesis.clients.choose(random).unwrap().with_timeout(Duration::from_secs(3));
        match operation {
            Operation::Restart(node) => nemesis.process(Victim::Node(node)).signal(Signal::TERM),
            // Other faults may make these calls fail.
            Operation::Drain(node) => drop(client.set_draining(&name(node), true).await),
            Operation::Reshard(shards) => drop(reshard(&client, shards).await),
            Operation::AbortLoad => {
                self.loads += 1;
                let (name, source) =
                    (format!("load{}", self.loads), Source::Points { memory_bytes: None });
                let start = async {
                    let mut load =
                        client.load(&name, CollectionConfig::new(SPACE), source).await.ok()?;
                    load.push((0..500).map(|id| point(id, 0, random)).collect()).await.ok()?;
                    Some(load)
                };
                self.load =
                    tokio::time::timeout(Duration::from_secs(3), start).await.ok().flatten();
            }
            Operation::LoseEtcd { restore } => {
                // One that starts on an empty etcd sees a new cluster, until a node registers.
                for client in &nemesis.clients {
                    let client = client.with_timeout(Duration::from_secs(3));
                    let serves = async || client.describe(COLLECTION).await.ok();
                    eventually("each coordinator serves", serves).await;
                }
                for member in 0..ETCD_MEMBERS {
                    nemesis.process(Victim::Etcd(member)).kill();
                    nemesis.site.reset_etcd(member, restore.then_some(SNAPSHOT));
                }
                (0..ETCD_MEMBERS).for_each(|member| nemesis.spawn(Victim::Etcd(member)));
            }
            Operation::Clone(node) => {
                copy_folder(nemesis, node, "clone");
                let site = &nemesis.site;
                let line = site.node_line("n9").replace("--name n9 --data n9", "--data clone");
                self.clone =
                    Some(Process::spawn(&mut site.dir.command(&line), site.dir.path("clone.log")));
            }
            Operation::RollBack(node) => copy_folder(nemesis, node, "earlier"),
            Operation::FlipBit => {
                until_healthy(nemesis).await;
                eventually("a bit is flipped", async || {
                    flip_bit(nemesis, &client.status().await.ok()?, random)
                })
                .await;
            }
        }
    }

    pub async fn end(&mut self, nemesis: &mut Nemesis, operation: Operation) {
        let client = nemesis.clients[0].with_timeout(Duration::from_secs(3));
        match operation {
            Operation::Restart(node) => {
                assert!(nemesis.process(Victim::Node(node)).exit().await.success());
                nemesis.spawn(Victim::Node(node));
            }
            Operation::Drain(node) => drop(client.set_draining(&name(node), false).await),
            // Dropping a load aborts it, and the nodes give up one whose abort does not arrive.
            Operation::AbortLoad => self.load = None,
            Operation::Reshard(_) => {}
            Operation::LoseEtcd { .. } => {
                // A node that has not registered yet may be the one that knows most.
                nemesis.until("every node is there", all_are_alive).await;
                eventually("etcd is recovered", async || {
                    println!("{:?}", client.recover(false).await.ok()?);
                    client
                        .status()
                        .await
                        .ok()
                        .filter(|status| status.healthy && has_collection(status))
                })
                .await;
            }
            Operation::Clone(_) => {
                let clone = self.clone.take().unwrap();
                assert!(!clone.log().contains("serving the cluster"), "the clone has served");
            }
            Operation::RollBack(node) => {
                // Of a shard's only copy, no cluster could save the writes that this takes back.
                until_healthy(nemesis).await;
                nemesis.process(Victim::Node(node)).kill();
                let (dir, name) = (&nemesis.site.dir, name(node));
                fs::remove_dir_all(dir.path(&name)).unwrap();
                fs::rename(dir.path("earlier"), dir.path(&name)).unwrap();
                let starts = nemesis.logged("serving the cluster");
                nemesis.spawn(Victim::Node(node));
                let serves =
                    async || (nemesis.logged("serving the cluster") > starts).then_some(());
                eventually("it has started", serves).await;
                until_healthy(nemesis).await;
            }
            Operation::FlipBit => {
                eventually("the damage is mended", async || client.verify(COLLECTION).await.ok())
                    .await;
                until_healthy(nemesis).await;
            }
        }
    }
}

/// Starts a resharding, in place of any rebuild.
pub async fn reshard(client: &Client, shards: u32) -> Result<()> {
    client.cancel_rebuild(COLLECTION).await?;
    client.start_reshard(COLLECTION, shards).await.map(drop)
}

/// Replaces the snapshot that a restore starts from, unless a fault prevents that.
pub fn save_etcd(nemesis: &Nemesis) -> bool {
    let saved = nemesis.site.etcdctl(&["--command-timeout=2s", "snapshot", "save", SNAPSHOT]);
    saved.code == Some(0)
}

pub fn all_are_alive(status: &ClusterStatus) -> bool {
    status.nodes.len() == NODES && status.nodes.iter().all(|node| node.alive)
}

fn has_collection(status: &ClusterStatus) -> bool {
    status.collections.iter().any(|collection| collection.name == COLLECTION)
}

async fn until_healthy(nemesis: &mut Nemesis) {
    nemesis.until("the cluster is healthy", |status| status.healthy && all_are_alive(status)).await;
}

/// Copies a running node's folder as of one moment, as a snapshot of its volume would.
fn copy_folder(nemesis: &mut Nemesis, node: usize, to: &str) {
    let _ = fs::remove_dir_all(nemesis.site.dir.path(to));
    nemesis.process(Victim::Node(node)).freeze();
    nemesis.site.copy(&name(node), to);
    nemesis.process(Victim::Node(node)).signal(Signal::CONT);
}

/// Damages one file of one in-sync replica. Fails if that is merged or moved away meanwhile.
fn flip_bit(nemesis: &Nemesis, status: &ClusterStatus, random: &mut StdRng) -> Option<()> {
    let in_sync: Vec<_> = replicas(status).filter(|it| it.in_sync && it.points.is_some()).collect();
    let replica = in_sync.choose(random)?;
    let folder = nemesis.site.dir.path(&replica.node).join("replicas").join(&replica.id);
    let paths = fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path());
    let is_numbered = |path: &PathBuf| {
        path.file_stem().is_some_and(|stem| stem.as_encoded_bytes()[0].is_ascii_digit())
    };
    let mut paths: Vec<_> = paths.filter(is_numbered).collect();
    paths.sort();
    let path = paths.choose(random)?;
    let (file, mut byte) = (File::options().read(true).write(true).open(path).ok()?, [0]);
    let offset = random.random_range(0..file.metadata().ok()?.len().max(1));
    file.read_exact_at(&mut byte, offset).ok()?;
    file.write_all_at(&[byte[0] ^ 1 << random.random_range(0..8)], offset).ok()?;
    println!("flipped a bit at byte {offset} of {}", path.display());
    file.sync_all().ok()
}
