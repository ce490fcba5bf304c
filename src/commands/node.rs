//! `dvs node`: hosts shard replicas for a cluster.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dvs_cluster::Layout;
use dvs_node::{DataFolder, Node, NodeSettings};
use dvs_shared::Security;
use dvs_shared::transport::{Listener, Role};
use futures::FutureExt;
use futures::future::OptionFuture;

use crate::interrupt::Interrupt;
use crate::server::{self, Etcd, HttpLimits, Resources, SecurityFlags};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder for this node's replicas; it is made if it is missing
    #[arg(long, env = "DVS_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Where to serve coordinators and other nodes
    #[arg(long, env = "DVS_LISTEN", value_name = "ADDR", value_parser = server::address)]
    listen: SocketAddr,
    /// Where they reach this node [default: the address that it listens on]
    #[arg(long, env = "DVS_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Its name, which the data folder keeps from the first start [default: a random one]
    #[arg(long, env = "DVS_NAME")]
    name: Option<String>,
    /// Its failure zone; a shard's replicas are spread over zones
    #[arg(long, env = "DVS_ZONE")]
    zone: Option<String>,
    /// Where to serve /metrics and the health routes [default: nowhere]
    #[arg(long, env = "DVS_HTTP", value_name = "ADDR", value_parser = server::address)]
    http: Option<SocketAddr>,
    /// The most bytes a second that it copies for new replicas
    #[arg(long, env = "DVS_COPY_RATE", value_name = "SIZE", value_parser = crate::budget::parse_size)]
    #[arg(default_value_t = NodeSettings::COPY_BYTES_PER_SECOND)]
    copy_rate: u64,
    /// How long it keeps the log for a replica that does not answer
    #[arg(long, env = "DVS_RETAIN_LOG", value_name = "SECONDS")]
    #[arg(default_value_t = NodeSettings::LOG_RETENTION.as_secs() as u32)]
    retain_log: u32,
    /// How often it reads each replica through to find damage; 0 is never
    #[arg(long, env = "DVS_SCRUB_INTERVAL", value_name = "SECONDS", default_value_t = 86_400)]
    scrub_interval: u32,
    #[command(flatten)]
    etcd: Etcd,
    #[command(flatten)]
    resources: Resources,
    #[command(flatten)]
    limits: HttpLimits,
    #[command(flatten)]
    protection: SecurityFlags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (stop, security) = (Interrupt::watch()?, args.protection.cluster_security()?);
    security.check_listen(args.listen)?;
    anyhow::ensure!(
        args.advertise.is_some() || !args.listen.ip().is_unspecified(),
        "others cannot reach this node at {}: give --advertise HOST:PORT",
        args.listen
    );
    anyhow::ensure!(args.copy_rate > 0, "--copy-rate must be more than 0");
    let rpc = Listener::bind(args.listen, Role::Node, security.clone()).await?;
    let http = args.http.map(|address| args.limits.bind(address, &security));
    let http = OptionFuture::from(http).await.transpose()?;
    let folder = DataFolder::open(&args.data, args.name.as_deref())?;
    let name = folder.name().to_owned();
    let Some(node) = stop.cancel_on_signal(start(&args, folder, rpc.address(), security)).await
    else {
        return Ok(());
    };
    let node = node?;

    tracing::info!(name, "serving the cluster at {}", rpc.address());
    http.iter().for_each(|http| tracing::info!("serving HTTP at {}", http.url()));
    // The ports stay open until the other replicas have taken over.
    let relieved = stop.wait().then(|()| node.hand_over()).shared();
    let http = http.map(|http| http.with_readiness(Arc::new(node.readiness())));
    let serving = futures::future::join(
        rpc.serve(node.link(), relieved.clone()),
        OptionFuture::from(http.map(|http| http.serve(None, server::replicas_of(&node), relieved))),
    );
    tokio::select! {
        _ = serving => {}
        failure = node.failure() => return Err(failure.into()),
    }
    node.stop().await;
    Ok(())
}

async fn start(
    args: &Args,
    folder: DataFolder,
    bound: SocketAddr,
    security: Security,
) -> anyhow::Result<Node> {
    let catalog = args.etcd.catalog().await?;
    let seconds = |seconds: u32| Duration::from_secs(seconds.into());
    let settings = NodeSettings {
        name: folder.name().into(),
        layout: Layout::Node(args.data.clone()),
        shards: args.resources.settings(),
        security,
        copy_bytes_per_second: args.copy_rate,
        log_retention: seconds(args.retain_log),
        scrub_interval: (args.scrub_interval > 0).then(|| seconds(args.scrub_interval)),
    };
    let address = args.advertise.clone().unwrap_or_else(|| bound.to_string());
    Ok(Node::join(catalog, settings, folder, address, args.zone.clone()).await?)
}
