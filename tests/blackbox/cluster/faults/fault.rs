//! The kinds of fault, and whom they strike.

use std::ops::Range;

use rand::Rng;
use rand::rngs::StdRng;

use super::disk::Trouble;
use super::proxy::Cut;

pub const NODES: usize = 3;
pub const COORDINATORS: usize = 2;
pub const ETCD_MEMBERS: usize = 3;
pub const MAX_SHARDS: usize = 5;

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
    Operator(Operation),
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    /// SIGTERM to a node.
    Restart(usize),
    Drain(usize),
    AbortLoad,
    /// To so many shards. It goes on through the faults that follow.
    Reshard(u32),
    /// All of etcd starts again, empty or from an earlier snapshot, and is then recovered.
    LoseEtcd {
        restore: bool,
    },
    /// A second process starts on a copy of a running node's folder.
    Clone(usize),
    /// A node is killed, and comes back on an earlier copy of its folder.
    RollBack(usize),
    /// In one file of one replica.
    FlipBit,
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
            Self::Disk(any(NODES), Trouble::Hung),
            Self::Operator(Operation::Restart(any(NODES))),
            Self::Operator(Operation::Drain(any(NODES))),
            Self::Operator(Operation::AbortLoad),
            Self::Operator(Operation::Reshard(1 + any(MAX_SHARDS) as u32)),
            Self::Operator(Operation::LoseEtcd { restore: false }),
            Self::Operator(Operation::LoseEtcd { restore: true }),
            Self::Operator(Operation::Clone(any(NODES))),
            Self::Operator(Operation::RollBack(any(NODES))),
            Self::Operator(Operation::FlipBit),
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
            Self::Operator(Operation::Restart(node)) => vec![Victim::Node(node)],
            Self::Operator(Operation::Drain(_) | Operation::AbortLoad | Operation::Reshard(_)) => {
                Vec::new()
            }
            // These destroy a copy of something, so the others must be there.
            Self::Operator(_) => {
                let servers =
                    (0..NODES).map(Victim::Node).chain((0..COORDINATORS).map(Victim::Coordinator));
                servers.chain((0..ETCD_MEMBERS).map(Victim::Etcd)).collect()
            }
        }
    }

    /// How long it lasts: from a moment to several leases.
    pub fn length_ms(self) -> Range<u64> {
        match self {
            // A failover takes two leases, and a stranded pair must outlast it to do any harm.
            Self::Strand { .. } => 9000..12_000,
            // A disk counts as hung after ten seconds.
            Self::Disk(_, Trouble::Hung) => 200..15_000,
            _ => 200..4000,
        }
    }

    pub fn spares_etcd(self) -> bool {
        !self.victims().iter().any(|victim| matches!(victim, Victim::Etcd(_)))
    }

    pub fn shares_a_victim_with(self, other: Self) -> bool {
        self.victims().iter().any(|victim| other.victims().contains(victim))
    }
}
