//! `dvs serve`: a node and a coordinator in one process, over a folder of collections.

use std::net::SocketAddr;
use std::path::PathBuf;

use dvs_cluster::Layout;
use dvs_shared::transport::{Listener, Role};
use futures::future::OptionFuture;

use crate::interrupt::Interrupt;
use crate::server::{self, HttpLimits, Resources, SecurityFlags, Splitting};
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
    let http = args.limits.bind(args.http, &security).await?;
    let rpc = args.listen.map(|address| Listener::bind(address, Role::Coordinator, security));
    let rpc = OptionFuture::from(rpc).await.transpose()?;
    let standalone = Standalone::start(
        Layout::Many(args.data),
        args.resources.settings(),
        args.splitting.points(),
    )
    .await?;
    let Standalone { node, coordinator } = &standalone;

    rpc.iter().for_each(|rpc| tracing::info!("serving RPC at dvs://{}", rpc.address()));
    tracing::info!("serving HTTP at {}", http.url());
    tokio::join!(
        http.serve(Some(coordinator.client()), server::replicas_of(node), stop.wait()),
        OptionFuture::from(rpc.map(|rpc| rpc.serve(coordinator.link(), stop.wait()))),
    );
    standalone.stop().await;
    Ok(())
}
