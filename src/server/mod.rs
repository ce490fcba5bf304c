//! What the three servers have in common: flags and ports.

mod etcd;
mod flags;

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use dvs_coordinator::http::ReplicaSource;
use dvs_node::Node;
pub use etcd::Etcd;
pub use flags::{HttpLimits, Protection, Resources};

/// For clap: an address to listen on, whose host may be a name.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let mut found = text.to_socket_addrs().map_err(|cause| format!("{cause}; give HOST:PORT"))?;
    found.next().ok_or_else(|| "the host has no address".into())
}

/// The figures of a node's replicas, for `/metrics`.
pub fn replicas_of(node: &Node) -> ReplicaSource {
    let metrics = node.metrics();
    Arc::new(move || Box::pin(std::future::ready(metrics())))
}
