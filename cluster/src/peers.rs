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
    InProcess(NodeLink),
    /// Each node's name, with the address that its link is for.
    Tcp(Security, Mutex<HashMap<String, (String, NodeLink)>>),
}

impl Peers {
    /// For a cluster whose only node is in this process.
    pub fn in_process(node: NodeLink) -> Self {
        Self(Transport::InProcess(node))
    }

    /// For a cluster of separate processes.
    pub fn tcp(security: Security) -> Self {
        Self(Transport::Tcp(security, Mutex::default()))
    }

    /// Other connections to the same nodes, for calls that must not queue behind these.
    #[must_use]
    pub fn separate(&self) -> Self {
        match &self.0 {
            Transport::InProcess(link) => Self::in_process(link.clone()),
            Transport::Tcp(security, _) => Self::tcp(security.clone()),
        }
    }

    /// The client of a node, at the address where it was last seen.
    pub fn client(&self, map: &ClusterMap, node: &str) -> Reply<NodeClient> {
        self.link(map, node).map(Into::into)
    }

    fn link(&self, map: &ClusterMap, node: &str) -> Reply<NodeLink> {
        let (security, links) = match &self.0 {
            Transport::InProcess(link) => return Ok(link.clone()),
            Transport::Tcp(security, links) => (security, links),
        };
        let Some(address) = map.addresses.get(node) else {
            return Err(Refusal::misdirected(format_args!("node {node} is down")));
        };
        let mut links = links.lock();
        if let Some((_, link)) = links.get(node).filter(|(known, _)| known == address) {
            return Ok(link.clone());
        }
        let link = Link::tcp(address, Role::Node, security.clone());
        links.insert(node.into(), (address.clone(), link.clone()));
        Ok(link)
    }

    /// Connects again to a node that refused the latest connection, since it may be back.
    pub async fn reconnect_if_refused(&self, map: &ClusterMap, node: &str) {
        if self.is_refused(node)
            && let Ok(link) = self.link(map, node)
        {
            let _ = link.connect().await;
        }
    }

    /// Whether the node's port refused the latest connection. That hints that its process is gone.
    pub fn is_refused(&self, node: &str) -> bool {
        let Transport::Tcp(_, links) = &self.0 else { return false };
        links.lock().get(node).is_some_and(|(_, link)| link.is_refused())
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpSocket;

    use super::*;

    #[tokio::test]
    async fn a_refusal_is_forgotten_once_the_port_listens_again() {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let (peers, mut map) = (Peers::tcp(Security::default()), ClusterMap::default());
        map.addresses.insert("n".into(), socket.local_addr().unwrap().to_string());
        assert!(peers.link(&map, "n").unwrap().connect().await.is_err() && peers.is_refused("n"));

        let listener = socket.listen(1).unwrap();
        tokio::select! {
            biased;
            accepted = listener.accept() => drop(accepted.unwrap()),
            () = peers.reconnect_if_refused(&map, "n") => panic!("it did not connect"),
        }
        assert!(!peers.is_refused("n"));
    }
}
