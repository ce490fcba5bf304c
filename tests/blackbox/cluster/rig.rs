//! Starts a cluster, and does things to its processes.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use dvs_shared::{Client, ClusterStatus, ReplicaStatus, Security};

use crate::binary::{Outcome, Scratch};
use crate::certificate::write_certificate;
use crate::process::{Process, eventually, own_loopback};

/// The collection that most tests use.
pub const NAME: &str = "c";

#[derive(Clone, Copy)]
pub struct Plan {
    pub nodes: usize,
    pub etcd_members: usize,
    pub node_flags: &'static str,
    pub coordinator_flags: &'static str,
    /// A key, and TLS on every port, etcd's included.
    pub protected: bool,
}

impl Plan {
    pub const fn of(nodes: usize) -> Self {
        Self { nodes, etcd_members: 1, node_flags: "", coordinator_flags: "", protected: false }
    }
}

pub struct Rig {
    pub client: Client,
    /// Named `n0`, `n1` and so on.
    pub nodes: BTreeMap<String, Process>,
    pub coordinators: Vec<Process>,
    pub etcd: Vec<Process>,
    pub site: Site,
}

/// Where and how a rig's processes are started.
pub struct Site {
    pub dir: Scratch,
    pub host: Ipv4Addr,
    plan: Plan,
}

impl Site {
    pub fn new(plan: Plan) -> Self {
        let site = Self { dir: Scratch::new(), host: own_loopback(), plan };
        if plan.protected {
            write_certificate(&site.dir, "tls", site.host);
        }
        site
    }

    pub fn etcd_address(&self, member: usize) -> String {
        format!("{}:{}", self.host, 7200 + member)
    }

    pub fn coordinator_address(&self, number: usize) -> String {
        format!("{}:{}", self.host, 7000 + number)
    }

    fn etcd_url(&self, member: usize) -> String {
        let scheme = if self.plan.protected { "https" } else { "http" };
        format!("{scheme}://{}", self.etcd_address(member))
    }

    fn etcd_peer(&self, member: usize) -> String {
        format!("http://{}:{}", self.host, 7300 + member)
    }

    fn etcd_members(&self) -> String {
        let members = (0..self.plan.etcd_members).map(|it| format!("e{it}={}", self.etcd_peer(it)));
        members.collect::<Vec<_>>().join(",")
    }

    pub fn start_etcd(&self, member: usize) -> Process {
        let (name, client, peer) =
            (format!("e{member}"), self.etcd_url(member), self.etcd_peer(member));
        let mut etcd = Command::new("etcd");
        etcd.current_dir(self.dir.path(".")).args(["--name", &name, "--data-dir", &name]);
        etcd.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
        etcd.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        etcd.args(["--initial-cluster", &self.etcd_members()]);
        if self.plan.protected {
            etcd.args(["--cert-file", "tls.pem", "--key-file", "tls.key"]);
            etcd.args(["--client-cert-auth", "--trusted-ca-file", "tls.pem"]);
        }
        Process::spawn(&mut etcd, self.dir.path(format!("{name}.log")))
    }

    pub fn etcdctl(&self, words: &[&str]) -> Outcome {
        let mut etcdctl = Command::new("etcdctl");
        etcdctl.current_dir(self.dir.path(".")).args(["--endpoints", &self.etcd_address(0)]);
        Outcome::of(etcdctl.args(words))
    }

    pub fn save_etcd(&self, file: &str) {
        assert_eq!(self.etcdctl(&["snapshot", "save", file]).code, Some(0));
    }

    /// Removes the data of a member that is not running, and puts a snapshot's in its place.
    pub fn reset_etcd(&self, member: usize, snapshot: Option<&str>) {
        let (name, peer, all) = (format!("e{member}"), self.etcd_peer(member), self.etcd_members());
        std::fs::remove_dir_all(self.dir.path(&name)).unwrap();
        if let Some(file) = snapshot {
            let place = ["--name", &name, "--data-dir", &name, "--initial-cluster", &all];
            let restore = ["snapshot", "restore", file, "--initial-advertise-peer-urls", &peer];
            assert_eq!(self.etcdctl(&[&restore[..], &place].concat()).code, Some(0));
        }
    }

    /// Copies a folder as it is.
    pub fn copy(&self, from: &str, to: &str) {
        let mut cp = Command::new("cp");
        assert!(
            cp.arg("-r").args([from, to].map(|it| self.dir.path(it))).status().unwrap().success()
        );
    }

    fn server_flags(&self) -> String {
        let urls: Vec<_> =
            (0..self.plan.etcd_members).map(|member| self.etcd_url(member)).collect();
        let protection = "--api-key secret --tls-ca tls.pem --tls-cert tls.pem --tls-key tls.key \
                          --etcd-ca tls.pem --etcd-cert tls.pem --etcd-key tls.key";
        format!("--etcd {} {}", urls.join(","), if self.plan.protected { protection } else { "" })
    }

    pub fn node_address(&self, name: &str) -> String {
        format!("{}:{}", self.host, 7100 + name[1..].parse::<u16>().unwrap())
    }

    pub fn node_line(&self, name: &str) -> String {
        let (address, flags) = (self.node_address(name), self.server_flags());
        format!(
            "node --name {name} --data {name} --listen {address} {flags} {}",
            self.plan.node_flags
        )
    }

    fn start_node(&self, name: &str) -> Process {
        Process::spawn(
            &mut self.dir.command(&self.node_line(name)),
            self.dir.path(format!("{name}.log")),
        )
    }

    pub async fn start_coordinator(&self, number: usize) -> (Process, Client) {
        let (address, flags) = (self.coordinator_address(number), self.server_flags());
        let line =
            format!("coordinator --listen {address} {flags} {}", self.plan.coordinator_flags);
        let log = self.dir.path(format!("coordinator{number}.log"));
        (Process::spawn(&mut self.dir.command(&line), log), self.connect(number).await)
    }

    pub async fn connect(&self, coordinator: usize) -> Client {
        let (address, mut security) = (self.coordinator_address(coordinator), Security::default());
        if self.plan.protected {
            security =
                security.with_key("secret").with_authority(&self.dir.path("tls.pem")).unwrap();
        }
        let connect = async || Client::connect(&address, security.clone()).await.ok();
        eventually("the coordinator answers", connect).await
    }
}

impl Rig {
    pub async fn start(plan: Plan) -> Self {
        let site = Site::new(plan);
        let etcd = (0..plan.etcd_members).map(|member| site.start_etcd(member)).collect();
        Self::on(site, etcd).await
    }

    /// Starts the servers beside an etcd that is running.
    pub async fn on(site: Site, etcd: Vec<Process>) -> Self {
        let plan = site.plan;
        let names = (0..plan.nodes).map(|number| format!("n{number}"));
        let nodes = names.map(|name| (name.clone(), site.start_node(&name))).collect();
        let (coordinator, client) = site.start_coordinator(0).await;
        let rig = Self { client, nodes, coordinators: vec![coordinator], etcd, site };
        rig.until("all have registered", |it| {
            it.nodes.len() == plan.nodes && it.controller.is_some()
        })
        .await;
        rig
    }

    /// `dvs://HOST:PORT` of the first coordinator.
    pub fn url(&self) -> String {
        format!("dvs://{}", self.site.coordinator_address(0))
    }

    /// Starts a new node, or an old one on its folder, and waits until that process serves.
    pub async fn start_node(&mut self, name: &str) {
        let starts = |node: &Process| node.log().matches("serving the cluster").count();
        let before = self.nodes.remove(name).map_or(0, |old| starts(&old));
        let node = self.site.start_node(name);
        eventually("the node serves", async || (starts(&node) > before).then_some(())).await;
        self.nodes.insert(name.into(), node);
    }

    /// Starts an etcd of one member again, empty or from a snapshot.
    pub fn replace_etcd(&mut self, snapshot: Option<&str>) {
        self.etcd[0].kill();
        self.site.reset_etcd(0, snapshot);
        self.etcd[0] = self.site.start_etcd(0);
    }

    pub fn node(&mut self, name: &str) -> &mut Process {
        self.nodes.get_mut(name).unwrap()
    }

    pub async fn until(&self, what: &str, holds: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        eventually(what, async || self.client.status().await.ok().filter(&holds)).await
    }

    pub async fn settled(&self) -> ClusterStatus {
        self.until("the cluster has settled", |status| status.settled).await
    }

    /// The primary and the backup of the first shard, once the cluster has settled.
    pub async fn pair(&self) -> (ReplicaStatus, ReplicaStatus) {
        let status = self.settled().await;
        let with_role =
            |primary| replicas(&status).find(|it| it.primary == primary).unwrap().clone();
        (with_role(true), with_role(false))
    }

    pub fn folder(&self, replica: &ReplicaStatus) -> PathBuf {
        self.site.dir.path(&replica.node).join("replicas").join(&replica.id)
    }
}

/// Every replica in the cluster, shard by shard.
pub fn replicas(status: &ClusterStatus) -> impl Iterator<Item = &ReplicaStatus> {
    status.collections.iter().flat_map(|it| &it.shards).flat_map(|shard| &shard.replicas)
}

pub fn has(status: &ClusterStatus, replica: &ReplicaStatus) -> bool {
    replicas(status).any(|other| other.id == replica.id)
}
