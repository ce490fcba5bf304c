//! The gRPC front: Qdrant's services for points, collections, snapshots and health.
//!
//! It only converts: a message to the shape of the REST API, and an answer to a message. What a
//! request means is in `api`. The messages are those of the `qdrant-client` crate. Its generated
//! servers are not used, because they decode a message before anything can weigh it.

// Deployed clients still send, and read, what Qdrant has deprecated.
#![allow(deprecated)]

mod answers;
mod convert;
mod exchange;
mod filters;
mod methods;
mod payload;
mod points;
mod queries;
mod settings;
mod status;
mod weight;

use std::net::SocketAddr;
use std::sync::Arc;

use dvs_shared::{Client, Result};
use tokio::net::TcpListener;

use crate::Gateway;
use crate::connections::{self, Limits, Service};

/// A bound gRPC port.
pub struct GrpcFront {
    socket: TcpListener,
    address: SocketAddr,
    gateway: Arc<Gateway>,
}

impl GrpcFront {
    /// Binds the port, unless that would let other machines in without a key.
    pub async fn bind(gateway: Arc<Gateway>, address: SocketAddr) -> Result<Self> {
        let (socket, address) = gateway.listen(address).await?;
        Ok(Self { socket, address, gateway })
    }

    /// `http://` or `https://` and the bound address, with the port that the system chose.
    pub fn url(&self) -> String {
        self.gateway.url(self.address)
    }

    /// Serves until `stop` is ready, then lets the requests under way finish.
    pub async fn serve(self, client: Client, stop: impl Future<Output = ()>) {
        let (gateway, limits) =
            (Arc::clone(&self.gateway), Limits::new(self.gateway.admission.capacity()));
        let service = Service::Grpc(Arc::new(move |request| {
            Box::pin(exchange::answer(Arc::clone(&gateway), client.clone(), request))
        }));
        connections::serve(self.socket, &self.gateway.security, service, limits, stop).await;
    }
}
