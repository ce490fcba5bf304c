//! Connections to the cluster's nodes.

use std::collections::HashMap;

use dvs_shared::Security;
use dvs_shared::service::{NodeLink, NodeServiceClient, Refusal, Reply};
use dvs_shared::transport::{Link, Role};
use parking_lot::Mutex;

use crate::ClusterMap;

/// Calls one node.
pub type NodeClient = NodeServiceClient<NodeLink>;

/// One connection to each node, made when it is first needed.
pub struct Peers(Transport);

enum Transport {
    InProcess(NodeClient),
    /// Each node's name, with the address that its client is for.
    Tcp(Security, Mutex<HashMap<String, (String, NodeClient)>>),
}

impl Peers {
    /// For a cluster whose only node is in this process.
    pub fn in_process(node: NodeLink) -> Self {
        Self(Transport::InProcess(node.into()))
    }

    /// For a cluster of separate processes.
    pub fn tcp(security: Security) -> Self {
        Self(Transport::Tcp(security, Mutex::default()))
    }

    /// The client of a node, at the address where it was last seen.
    pub fn client(&self, map: &ClusterMap, node: &str) -> Reply<NodeClient> {
        let (security, clients) = match &self.0 {
            Transport::InProcess(client) => return Ok(client.clone()),
            Transport::Tcp(security, clients) => (security, clients),
        };
        let Some(address) = map.addresses.get(node) else {
            return Err(Refusal::misdirected(format_args!("node {node} is down")));
        };
        let mut clients = clients.lock();
        if let Some((_, client)) = clients.get(node).filter(|(known, _)| known == address) {
            return Ok(client.clone());
        }
        let client = NodeClient::from(Link::tcp(address, Role::Node, security.clone()));
        clients.insert(node.into(), (address.clone(), client.clone()));
        Ok(client)
    }
}
