//! `dvs serve`: a node and a coordinator in one process, over a folder of collections.

use std::net::SocketAddr;
use std::path::PathBuf;

use dvs_cluster::Layout;
use dvs_coordinator::http::HttpFront;
use dvs_shared::transport::{Listener, Role};
use futures::future::OptionFuture;

use crate::interrupt::Interrupt;
use crate::server::{self, GrpcPort, HttpLimits, Resources, SecurityFlags, Splitting};
use crate::standalone::Standalone;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that holds the collection folders; it is made if it is missing
    #[arg(long, env = "DVS_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Where to serve the Qdrant-compatible HTTP API
    #[arg(long, env = "DVS_HTTP", value_name = "ADDR", value_parser = server::address)]
    #[arg(default_value = "127.0.0.1:6333")]
    http: SocketAddr,
    #[command(flatten)]
    grpc: GrpcPort,
    /// The folder for the snapshots that clients make [default: .snapshots in --data]
    #[arg(long, env = "DVS_SNAPSHOTS", value_name = "DIR")]
    snapshots: Option<PathBuf>,
    /// Where to serve RPC, for dvs://HOST:PORT/NAME and the Rust client [default: nowhere]
    #[arg(long, env = "DVS_LISTEN", value_name = "ADDR", value_parser = server::address)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    splitting: Splitting,
    #[command(flatten)]
    resources: Resources,
    #[command(flatten)]
    limits: HttpLimits,
    #[command(flatten)]
    protection: SecurityFlags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (stop, security) = (Interrupt::watch()?, args.protection.security()?);
    // No collection's name starts with a dot.
    let snapshots = args.snapshots.unwrap_or_else(|| args.data.join(".snapshots"));
    let gateway = args.limits.gateway(&security, Some(snapshots))?;
    let http = HttpFront::bind_for(gateway.clone(), args.http).await?;
    let rpc = args.listen.map(|address| Listener::bind(address, Role::Coordinator, security));
    let rpc = OptionFuture::from(rpc).await.transpose()?;
    let grpc = args.grpc.bind(&gateway, Some(args.http)).await?;
    let standalone = Standalone::start(
        Layout::Many(args.data),
        args.resources.settings(),
        args.splitting.points(),
    )
    .await?;
    let Standalone { node, coordinator } = &standalone;

    rpc.iter().for_each(|rpc| tracing::info!("serving RPC at dvs://{}", rpc.address()));
    grpc.iter().for_each(|grpc| tracing::info!("serving gRPC at {}", grpc.url()));
    tracing::info!("serving HTTP at {}", http.url());
    tokio::join!(
        http.serve(Some(coordinator.client()), server::replicas_of(node), stop.wait()),
        OptionFuture::from(rpc.map(|rpc| rpc.serve(coordinator.link(), stop.wait()))),
        OptionFuture::from(grpc.map(|grpc| grpc.serve(coordinator.client(), stop.wait()))),
    );
    standalone.stop().await;
    Ok(())
}
