//! The HTTP front: Qdrant's REST API, `/metrics` and the dashboard.
//!
//! It only finds each request's operation and writes the answer. What a request means is in `api`.

mod browsers;
mod dashboard;
mod reply;
mod routes;
mod snapshots;
mod table;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;

use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::{Client, Result, Security};
use futures::future::BoxFuture;
use tokio::net::TcpListener;

use self::browsers::Protection;
use crate::Gateway;
use crate::connections::{self, Limits, Service};

/// The default of [`HttpSettings::max_requests`].
pub const DEFAULT_MAX_REQUESTS: u32 = 256;

/// Reports, at each scrape of `/metrics`, on the replicas that the process knows of.
pub type ReplicaSource = Arc<dyn Fn() -> BoxFuture<'static, Vec<ReplicaMetrics>> + Send + Sync>;

/// Says why the process should get no traffic now, if there is a reason.
pub type Readiness = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

/// Where and for whom the HTTP front listens.
pub struct HttpSettings {
    /// The address to bind.
    pub address: SocketAddr,
    /// The API key and the TLS identity, which the RPC port shares.
    pub security: Security,
    /// A second key, which opens only the routes that change nothing.
    pub read_only_key: Option<String>,
    /// The most reads, and the most writes, of one collection under way at once. All collections
    /// together may have half as many again. Further ones are answered 429.
    pub max_requests: u32,
}

/// A bound HTTP port.
pub struct HttpFront {
    socket: TcpListener,
    address: SocketAddr,
    gateway: Arc<Gateway>,
    readiness: Readiness,
}

impl HttpFront {
    /// Binds the port, unless that would let other machines in without a key.
    pub async fn bind(settings: HttpSettings) -> Result<Self> {
        let HttpSettings { address, security, read_only_key, max_requests } = settings;
        let gateway = Gateway::new(security, read_only_key.as_deref(), max_requests)?;
        Self::bind_for(Arc::new(gateway), address).await
    }

    /// As [`HttpFront::bind`], with keys and limits that a gRPC front may share.
    pub async fn bind_for(gateway: Arc<Gateway>, address: SocketAddr) -> Result<Self> {
        let (socket, address) = gateway.listen(address).await?;
        Ok(Self { socket, address, gateway, readiness: Arc::new(|| Ok(())) })
    }

    /// Makes `/readyz` answer 503 with the reason while `readiness` fails. It is called for each
    /// such request and must not block. The route needs no key, so the reason must be no secret.
    #[must_use]
    pub fn with_readiness(self, readiness: Readiness) -> Self {
        Self { readiness, ..self }
    }

    /// `http://` or `https://` and the bound address, with the port that the system chose.
    pub fn url(&self) -> String {
        self.gateway.url(self.address)
    }

    /// Serves until `stop` is ready, then lets the requests under way finish. Without a `client`,
    /// as on a node, there are only the health routes and `/metrics`.
    pub async fn serve(
        self,
        client: Option<Client>,
        replicas: ReplicaSource,
        stop: impl Future<Output = ()>,
    ) {
        let (limits, security) =
            (Limits::new(self.gateway.admission.capacity()), &self.gateway.security);
        let router = routes::router(client, replicas, self.readiness, Arc::clone(&self.gateway));
        let protection = match security.key() {
            Some(_) => Protection::Key,
            None if self.address.ip().to_canonical().is_loopback() => Protection::Loopback,
            None => Protection::None,
        };
        let router = browsers::guard(router, protection);
        connections::serve(self.socket, security, Service::Http(router), limits, stop).await;
    }
}
