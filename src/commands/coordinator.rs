//! `dvs coordinator`: the front of a cluster, and its controller when elected.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use dvs_cluster::Peers;
use dvs_coordinator::http::HttpFront;
use dvs_coordinator::{ControllerSettings, Coordinator, DEFAULT_GRACE};
use dvs_shared::transport::{Listener, Role};
use futures::future::OptionFuture;

use crate::interrupt::Interrupt;
use crate::server::{self, Etcd, GrpcPort, HttpLimits, SecurityFlags, Splitting};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to serve RPC, for dvs://HOST:PORT/NAME and the Rust client
    #[arg(long, env = "DVS_LISTEN", value_name = "ADDR", value_parser = server::address)]
    listen: SocketAddr,
    /// Where to serve the Qdrant-compatible HTTP API [default: nowhere]
    #[arg(long, env = "DVS_HTTP", value_name = "ADDR", value_parser = server::address)]
    http: Option<SocketAddr>,
    #[command(flatten)]
    grpc: GrpcPort,
    /// The folder for the snapshots that clients make; give all coordinators the same shared one
    /// [default: snapshots are refused]
    #[arg(long, env = "DVS_SNAPSHOTS", value_name = "DIR")]
    snapshots: Option<PathBuf>,
    /// How long a node may be gone before its replicas are made again elsewhere
    #[arg(long, env = "DVS_GRACE", value_name = "SECONDS")]
    #[arg(default_value_t = DEFAULT_GRACE.as_secs() as u32)]
    grace: u32,
    #[command(flatten)]
    splitting: Splitting,
    #[command(flatten)]
    etcd: Etcd,
    #[command(flatten)]
    limits: HttpLimits,
    #[command(flatten)]
    protection: SecurityFlags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (stop, security) = (Interrupt::watch()?, args.protection.cluster_security()?);
    let rpc = Listener::bind(args.listen, Role::Coordinator, security.clone()).await?;
    let gateway = args.limits.gateway(&security, args.snapshots)?;
    let http = args.http.map(|address| HttpFront::bind_for(gateway.clone(), address));
    let http = OptionFuture::from(http).await.transpose()?;
    let grpc = args.grpc.bind(&gateway, args.http).await?;
    let Some(catalog) = stop.cancel_on_signal(args.etcd.catalog()).await.transpose()? else {
        return Ok(());
    };
    let (address, grace) = (rpc.address().to_string(), Duration::from_secs(args.grace.into()));
    let settings = ControllerSettings { grace, split_points: args.splitting.points() };
    let coordinator = Coordinator::start(catalog, Peers::tcp(security), &address, settings);

    tracing::info!("serving RPC at dvs://{address}");
    grpc.iter().for_each(|grpc| tracing::info!("serving gRPC at {}", grpc.url()));
    http.iter().for_each(|http| tracing::info!("serving HTTP at {}", http.url()));
    let (client, replicas) = (coordinator.client(), coordinator.replica_source());
    tokio::join!(
        rpc.serve(coordinator.link(), stop.wait()),
        OptionFuture::from(http.map(|http| http.serve(Some(client), replicas, stop.wait()))),
        OptionFuture::from(grpc.map(|grpc| grpc.serve(coordinator.client(), stop.wait()))),
    );
    coordinator.stop().await;
    Ok(())
}
