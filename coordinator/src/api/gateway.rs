//! What the fronts of one process share, so that a client gains nothing by using both.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::HeaderMap;
use axum::http::header::USER_AGENT;
use dvs_shared::{Client, Error, Result, Security};
use tokio::net::TcpListener;

use super::admission::Admission;
use super::keys::Keys;
use super::rate::Rates;
use super::snapshots::Store;

pub(crate) const TITLE: &str = concat!("dvs ", env!("CARGO_PKG_VERSION"));

/// The minor version of Qdrant's API that is followed.
const API_LEVEL: u32 = 20;

/// The keys, the limits and the snapshots behind the HTTP and gRPC fronts.
pub struct Gateway {
    pub(crate) security: Security,
    pub(crate) keys: Keys,
    pub(crate) admission: Admission,
    pub(super) rates: Rates,
    pub(super) snapshots: Option<Arc<Store>>,
    pub(super) started: SystemTime,
}

impl Gateway {
    /// The arguments are as in [`HttpSettings`](crate::http::HttpSettings).
    pub fn new(security: Security, read_only_key: Option<&str>, max_requests: u32) -> Result<Self> {
        Ok(Self {
            keys: Keys::new(security.key(), read_only_key)?,
            security,
            admission: Admission::new(max_requests),
            rates: Rates::default(),
            snapshots: None,
            started: SystemTime::now(),
        })
    }

    /// Keeps snapshots in `folder`, which is made when it is first needed. Without one they are
    /// refused.
    #[must_use]
    pub fn with_snapshots(self, folder: Option<PathBuf>) -> Self {
        Self { snapshots: folder.map(|folder| Arc::new(Store::new(folder))), ..self }
    }

    /// Binds a port, unless that would let other machines in without a key.
    pub(crate) async fn listen(&self, address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
        self.security.check_listen(address)?;
        let refused = |cause| Error::conflict(format_args!("cannot listen on {address}: {cause}"));
        let socket = TcpListener::bind(address).await.map_err(refused)?;
        let address = socket.local_addr().map_err(refused)?;
        Ok((socket, address))
    }

    pub(crate) fn url(&self, address: SocketAddr) -> String {
        let scheme = if self.security.acceptor().is_some() { "https" } else { "http" };
        format!("{scheme}://{address}")
    }
}

/// Whether the coordinator answers.
pub(crate) async fn is_ready(client: &Client) -> bool {
    client.with_timeout(Duration::from_secs(2)).collections().await.is_ok()
}

/// The minor version of one of Qdrant's own clients.
pub(crate) fn api_level(headers: &HeaderMap) -> Option<u32> {
    headers.get(USER_AGENT)?.to_str().ok()?.split(' ').find_map(|product| {
        let (name, version) = product.split_once('/')?;
        let minor = version.trim_start_matches('v').strip_prefix("1.")?.split('.').next()?;
        let language = name.strip_suffix("-client");
        let is_known = matches!(language, Some("python" | "rust" | "go" | "java" | "csharp"));
        minor.parse().ok().filter(|_| is_known || name == "qdrant-js")
    })
}

/// Qdrant's clients warn unless the server's minor version is within one of theirs, and npm gives
/// an older Node an older client. Their requests are served as well, so they hear their own level.
pub(crate) fn version_for(headers: &HeaderMap) -> String {
    format!("1.{}.0", api_level(headers).unwrap_or(API_LEVEL).min(API_LEVEL))
}
