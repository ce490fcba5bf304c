//! A cluster whose processes, links and disks can be broken and mended.

use std::collections::BTreeMap;

use dvs_shared::{Client, ClusterStatus};
use rustix::process::Signal;

use super::disk::Disk;
use super::fault::{COORDINATORS, ETCD_MEMBERS, Fault, NODES, Victim};
use super::proxy::{Cut, Proxy};
use crate::cluster::rig::{Plan, Site};
use crate::process::{Process, eventually};

pub struct Nemesis {
    /// One for each coordinator.
    pub clients: Vec<Client>,
    processes: BTreeMap<Victim, Process>,
    /// Each server's own links to the members of etcd.
    etcd_links: BTreeMap<Victim, Vec<Proxy>>,
    /// By node.
    call_links: Vec<Proxy>,
    disks: Vec<Disk>,
    pub site: Site,
}

impl Nemesis {
    pub async fn start() -> Self {
        let site = Site::new(Plan { etcd_members: ETCD_MEMBERS, ..Plan::of(0) });
        let (clients, processes, etcd_links, call_links, disks) = Default::default();
        let mut nemesis = Self { clients, processes, etcd_links, call_links, disks, site };
        (0..ETCD_MEMBERS).for_each(|member| nemesis.spawn(Victim::Etcd(member)));
        for node in 0..NODES {
            nemesis.call_links.push(Proxy::to(&nemesis.site.node_address(&name(node))).await);
            nemesis.disks.push(Disk::new(nemesis.site.dir.path(format!("disk{node}"))));
        }
        let coordinators = (0..COORDINATORS).map(Victim::Coordinator);
        for server in (0..NODES).map(Victim::Node).chain(coordinators) {
            for member in 0..ETCD_MEMBERS {
                let link = Proxy::to(&nemesis.site.etcd_address(member)).await;
                nemesis.etcd_links.entry(server).or_default().push(link);
            }
            nemesis.spawn(server);
        }
        for coordinator in 0..COORDINATORS {
            nemesis.clients.push(nemesis.site.connect(coordinator).await);
        }
        nemesis.until("all nodes have registered", |status| status.nodes.len() == NODES).await;
        nemesis
    }

    pub fn process(&mut self, victim: Victim) -> &mut Process {
        self.processes.get_mut(&victim).unwrap()
    }

    pub fn spawn(&mut self, victim: Victim) {
        let site = &self.site;
        let etcd = || {
            let links = self.etcd_links[&victim].iter();
            links.map(|link| format!("http://{}", link.address)).collect::<Vec<_>>().join(",")
        };
        let process = match victim {
            Victim::Etcd(member) => site.start_etcd(member),
            Victim::Node(node) => {
                let (name, advertised) = (name(node), self.call_links[node].address);
                // So small a buffer is merged every few seconds.
                let mut command = site.dir.command(&format!(
                    "node --name {name} --data {name} --listen {} --advertise {advertised} \
                     --etcd {} --buffer 64KiB --retain-log 10",
                    site.node_address(&name),
                    etcd()
                ));
                self.disks[node].attach(&mut command);
                Process::spawn(&mut command, site.dir.path(format!("{name}.log")))
            }
            Victim::Coordinator(number) => {
                let address = site.coordinator_address(number);
                let line = format!("coordinator --listen {address} --etcd {} --grace 4", etcd());
                let log = site.dir.path(format!("coordinator{number}.log"));
                Process::spawn(&mut site.dir.command(&line), log)
            }
        };
        self.processes.insert(victim, process);
    }

    /// Waits until every coordinator sees this.
    pub async fn until(&mut self, what: &str, holds: impl Fn(&ClusterStatus) -> bool) {
        for client in self.clients.clone() {
            let mut last = None;
            eventually(what, async || {
                self.processes.values_mut().for_each(Process::assert_running);
                let status = client.status().await.ok()?;
                let summary = (status.problems.clone(), status.settled);
                if last.replace(summary.clone()).is_none_or(|last| last != summary) {
                    println!("{}", serde_json::json!(status));
                }
                holds(&status).then_some(())
            })
            .await;
        }
    }

    /// How many lines of the nodes' logs have these words.
    pub fn logged(&self, words: &str) -> usize {
        let logs = (0..NODES).map(|node| self.processes[&Victim::Node(node)].log());
        logs.map(|log| log.matches(words).count()).sum()
    }

    pub fn inflict(&mut self, fault: Fault) {
        for victim in fault.victims() {
            let process = self.processes.get_mut(&victim).unwrap();
            process.assert_running();
            match fault {
                Fault::Kill(_) | Fault::PowerCut(_) | Fault::Blackout => process.kill(),
                Fault::Freeze(_) => process.signal(Signal::STOP),
                Fault::CutCalls(node, cut) => self.call_links[node].cut(cut),
                Fault::CutEtcd(_, cut) => self.cut_etcd(victim, cut),
                Fault::Strand { .. } => {
                    self.cut_etcd(victim, Cut { requests: true, answers: true })
                }
                Fault::Disk(node, trouble) => self.disks[node].set(trouble, true),
                Fault::Operator(_) => {}
            }
            if let (Fault::PowerCut(_) | Fault::Blackout, Victim::Node(node)) = (fault, victim) {
                self.disks[node].lose_power();
            }
        }
    }

    pub fn heal(&mut self, fault: Fault) {
        for victim in fault.victims() {
            match fault {
                Fault::Kill(_) | Fault::PowerCut(_) | Fault::Blackout => self.spawn(victim),
                Fault::Freeze(_) => self.processes[&victim].signal(Signal::CONT),
                Fault::CutCalls(node, _) => self.call_links[node].cut(Cut::default()),
                Fault::CutEtcd(..) | Fault::Strand { .. } => self.cut_etcd(victim, Cut::default()),
                Fault::Disk(node, trouble) => self.disks[node].set(trouble, false),
                Fault::Operator(_) => {}
            }
        }
    }

    fn cut_etcd(&self, server: Victim, cut: Cut) {
        self.etcd_links[&server].iter().for_each(|link| link.cut(cut));
    }
}

pub fn name(node: usize) -> String {
    format!("n{node}")
}
