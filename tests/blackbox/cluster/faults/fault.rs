//! The kinds of fault, and whom they strike.

use rand::Rng;
use rand::rngs::StdRng;

use super::disk::Trouble;
use super::proxy::Cut;

pub const NODES: usize = 3;
pub const COORDINATORS: usize = 2;
pub const ETCD_MEMBERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Victim {
    Etcd(usize),
    Node(usize),
    Coordinator(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill(Victim),
    Freeze(Victim),
    /// Calls to a node from coordinators and other nodes. Its own calls still get through.
    CutCalls(usize, Cut),
    /// The links of a node or a coordinator to all of etcd.
    CutEtcd(Victim, Cut),
    /// A node and a coordinator lose etcd together, so that they agree on an outdated shard map.
    Strand {
        node: usize,
        coordinator: usize,
    },
    Disk(usize, Trouble),
    /// A node dies, and loses what it had not synced.
    PowerCut(usize),
    /// The same for all nodes at once.
    Blackout,
}

impl Fault {
    /// One fault of each kind, on victims chosen by `random`.
    pub fn one_of_each(random: &mut StdRng) -> Vec<Self> {
        let mut any = |count| random.random_range(0..count);
        let cuts = [(true, true), (true, false), (false, true)]
            .map(|(requests, answers)| Cut { requests, answers });
        let mut faults = vec![
            Self::CutCalls(any(NODES), cuts[any(3)]),
            Self::CutEtcd(Victim::Node(any(NODES)), cuts[any(3)]),
            Self::CutEtcd(Victim::Coordinator(any(COORDINATORS)), cuts[any(3)]),
            Self::Strand { node: any(NODES), coordinator: any(COORDINATORS) },
            Self::Disk(any(NODES), Trouble::Full),
            Self::Disk(any(NODES), Trouble::Failing),
            Self::PowerCut(any(NODES)),
            Self::Blackout,
        ];
        for fault in [Self::Kill, Self::Freeze] {
            faults.push(fault(Victim::Node(any(NODES))));
            faults.push(fault(Victim::Coordinator(any(COORDINATORS))));
            faults.push(fault(Victim::Etcd(any(ETCD_MEMBERS))));
        }
        faults
    }

    pub fn victims(self) -> Vec<Victim> {
        match self {
            Self::Kill(victim) | Self::Freeze(victim) | Self::CutEtcd(victim, _) => vec![victim],
            Self::CutCalls(node, _) | Self::Disk(node, _) | Self::PowerCut(node) => {
                vec![Victim::Node(node)]
            }
            Self::Strand { node, coordinator } => {
                vec![Victim::Node(node), Victim::Coordinator(coordinator)]
            }
            Self::Blackout => (0..NODES).map(Victim::Node).collect(),
        }
    }

    pub fn shares_a_victim_with(self, other: Self) -> bool {
        self.victims().iter().any(|victim| other.victims().contains(victim))
    }
}
