//! What the three servers have in common: flags and ports.

mod etcd;
mod grpc;

use std::net::{SocketAddr, ToSocketAddrs};
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::sync::Arc;

use clap::builder::BoolishValueParser;
use dvs_coordinator::http::{DEFAULT_MAX_REQUESTS, HttpFront, ReplicaSource};
use dvs_coordinator::{DEFAULT_SPLIT_POINTS, Gateway};
use dvs_node::{Node, ShardSettings};
use dvs_shared::{Result, Security};
pub use etcd::Etcd;
pub use grpc::GrpcPort;

use crate::budget::{MIB, parse_size};
use crate::target::Access;

/// The key and TLS, for every port of a server and for its calls to nodes.
#[derive(Debug, clap::Args)]
pub struct SecurityFlags {
    #[command(flatten)]
    access: Access,
    /// Accept only TLS, with the certificate chain in this PEM file
    #[arg(long, env = "DVS_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, as a PEM file
    #[arg(long, env = "DVS_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Listen beyond loopback without a key, so that anyone can read and delete everything
    #[arg(long, env = "DVS_INSECURE_NO_KEY", value_parser = BoolishValueParser::new())]
    insecure_no_key: bool,
}

impl SecurityFlags {
    pub fn security(&self) -> Result<Security> {
        let security = self.access.security()?.open_to_all(self.insecure_no_key);
        match self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            Some((certificate, key)) => security.with_identity(certificate, key),
            None => Ok(security),
        }
    }

    /// As [`SecurityFlags::security`], for a server that calls nodes. Those are set up as it is.
    pub fn cluster_security(&self) -> anyhow::Result<Security> {
        anyhow::ensure!(
            self.tls_cert.is_none() || self.access.tls_ca.is_some(),
            "--tls-cert needs --tls-ca here, to check the certificates of the nodes"
        );
        Ok(self.security()?)
    }
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "HTTP and gRPC")]
pub struct HttpLimits {
    /// A second key, which opens only the HTTP routes and gRPC methods that change nothing
    #[arg(long, env = "DVS_READ_ONLY_KEY", hide_env_values = true, value_name = "KEY")]
    read_only_key: Option<String>,
    /// The most reads, and the most writes, of one collection under way at once over HTTP and gRPC;
    /// further ones are answered 429
    #[arg(long, env = "DVS_MAX_REQUESTS", value_name = "N", default_value_t = DEFAULT_MAX_REQUESTS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_requests: u32,
}

impl HttpLimits {
    pub async fn bind(&self, address: SocketAddr, security: &Security) -> Result<HttpFront> {
        HttpFront::bind_for(self.gateway(security, None)?, address).await
    }

    pub fn gateway(&self, security: &Security, snapshots: Option<PathBuf>) -> Result<Arc<Gateway>> {
        let gateway =
            Gateway::new(security.clone(), self.read_only_key.as_deref(), self.max_requests)?;
        Ok(Arc::new(gateway.with_snapshots(snapshots)))
    }
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Resources")]
pub struct Resources {
    /// Search threads, for all shards together [default: one a core]
    #[arg(long, env = "DVS_THREADS", value_name = "T")]
    threads: Option<NonZeroUsize>,
    /// The most for the cache of pages, for all shards together [default: the memory that is free
    /// beside the indexes and --memory]
    #[arg(long, env = "DVS_CACHE", value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    /// The most memory that one build or merge takes [default: half of the machine's or the cgroup's]
    #[arg(long, env = "DVS_MEMORY", value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// The unmerged writes of one shard at which its writers wait [default: a quarter of --memory,
    /// at most 256MiB]
    #[arg(long, env = "DVS_BUFFER", value_name = "SIZE", value_parser = parse_size)]
    buffer: Option<u64>,
    /// Count the disk as full once the data folder takes this much [default: the whole disk]
    #[arg(long, env = "DVS_MAX_DISK", value_name = "SIZE", value_parser = parse_quota)]
    max_disk: Option<u64>,
}

impl Resources {
    pub fn settings(&self) -> ShardSettings {
        ShardSettings {
            search_threads: self.threads.map(NonZeroUsize::get),
            cache_bytes: self.cache,
            memory_bytes: self.memory,
            buffer_bytes: self.buffer,
            disk_bytes: self.max_disk,
            foreground: false,
        }
    }
}

#[derive(Debug, clap::Args)]
pub struct Splitting {
    /// Split a collection's shards once one has more points than this; 0 for never
    #[arg(long, env = "DVS_SPLIT_AT", value_name = "POINTS", default_value_t = DEFAULT_SPLIT_POINTS)]
    split_at: u64,
}

impl Splitting {
    pub fn points(&self) -> Option<NonZeroU64> {
        NonZeroU64::new(self.split_at)
    }
}

fn parse_quota(text: &str) -> anyhow::Result<u64> {
    let bytes = parse_size(text)?;
    anyhow::ensure!(bytes >= MIB, "it must be at least 1MiB");
    Ok(bytes)
}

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
