//! The HTTP front: a subset of Qdrant's REST API, `/metrics` and the dashboard.
//!
//! Qdrant's shapes stay in this module. Each route translates its request into calls of the same
//! [`Client`] that RPC users have, so there is one query path and one write path.

mod admission;
mod aliases;
mod browsers;
mod call;
mod cluster;
mod collections;
mod connections;
mod dashboard;
mod groups;
mod hints;
mod indexes;
mod json;
mod keys;
mod query;
mod reads;
mod record;
mod reply;
mod routes;
mod table;
#[cfg(test)]
mod tests;
mod tree;
mod vectors;
mod writes;

use std::net::SocketAddr;
use std::sync::Arc;

use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::{Client, Error, Result, Security};
use futures::future::BoxFuture;
use tokio::net::TcpListener;

use self::admission::Admission;
use self::browsers::Protection;
use self::keys::Keys;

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
    security: Security,
    keys: Keys,
    admission: Admission,
    readiness: Readiness,
}

impl HttpFront {
    /// Binds the port, unless that would let other machines in without a key.
    pub async fn bind(settings: HttpSettings) -> Result<Self> {
        let HttpSettings { address, security, read_only_key, max_requests } = settings;
        security.check_listen(address)?;
        let keys = Keys::new(security.key(), read_only_key.as_deref())?;
        let refused = |cause| Error::conflict(format_args!("cannot listen on {address}: {cause}"));
        let socket = TcpListener::bind(address).await.map_err(refused)?;
        let address = socket.local_addr().map_err(refused)?;
        let admission = Admission::new(max_requests);
        Ok(Self { socket, address, security, keys, admission, readiness: Arc::new(|| Ok(())) })
    }

    /// Makes `/readyz` answer 503 with the reason while `readiness` fails. It is called for each
    /// such request and must not block. The route needs no key, so the reason must be no secret.
    #[must_use]
    pub fn with_readiness(self, readiness: Readiness) -> Self {
        Self { readiness, ..self }
    }

    /// `http://` or `https://` and the bound address, with the port that the system chose.
    pub fn url(&self) -> String {
        let scheme = if self.security.acceptor().is_some() { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }

    /// Serves until `stop` is ready, then lets the requests under way finish. Without a `client`,
    /// as on a node, there are only the health routes and `/metrics`.
    pub async fn serve(
        self,
        client: Option<Client>,
        replicas: ReplicaSource,
        stop: impl Future<Output = ()>,
    ) {
        let limits = connections::Limits::new(self.admission.capacity());
        let router = routes::router(client, replicas, self.readiness, self.keys, self.admission);
        let protection = match self.security.key() {
            Some(_) => Protection::Key,
            None if self.address.ip().to_canonical().is_loopback() => Protection::Loopback,
            None => Protection::None,
        };
        let router = browsers::guard(router, protection);
        connections::serve(self.socket, self.security, router, limits, stop).await;
    }
}
