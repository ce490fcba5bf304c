//! The flag for the gRPC port.

use std::net::SocketAddr;
use std::sync::Arc;

use dvs_coordinator::Gateway;
use dvs_coordinator::grpc::GrpcFront;
use dvs_shared::Result;

/// Qdrant's.
const DEFAULT_PORT: u16 = 6334;

#[derive(Debug, clap::Args)]
pub struct GrpcPort {
    /// Where to serve the Qdrant-compatible gRPC API, or `off` [default: port 6334 on the host of
    /// --http, if it is free]
    #[arg(long, env = "DVS_GRPC", value_name = "ADDR", value_parser = choice)]
    grpc: Option<Choice>,
}

#[derive(Clone, Copy, Debug)]
enum Choice {
    Off,
    At(SocketAddr),
}

fn choice(text: &str) -> Result<Choice, String> {
    if text == "off" { Ok(Choice::Off) } else { super::address(text).map(Choice::At) }
}

impl GrpcPort {
    /// Call it after the other ports are bound, so that the default takes none of them.
    pub async fn bind(
        &self,
        gateway: &Arc<Gateway>,
        http: Option<SocketAddr>,
    ) -> Result<Option<GrpcFront>> {
        let bind = |address| GrpcFront::bind(Arc::clone(gateway), address);
        match (self.grpc, http) {
            (Some(Choice::At(address)), _) => bind(address).await.map(Some),
            (None, Some(mut address)) => {
                address.set_port(DEFAULT_PORT);
                let front = bind(address).await.inspect_err(|error| {
                    tracing::warn!(%error, "gRPC is not served; give it another address with --grpc");
                });
                Ok(front.ok())
            }
            (Some(Choice::Off), _) | (None, None) => Ok(None),
        }
    }
}
