//! The shared key and the TLS certificates of one process.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{ConnectError, Stream};
use crate::{Error, ErrorKind, Result};

/// How RPC connections are protected. The default is no key and no TLS.
#[derive(Clone, Default)]
pub struct Security {
    key: Option<Arc<str>>,
    connector: Option<TlsConnector>,
    acceptor: Option<TlsAcceptor>,
    open_to_all: bool,
}

impl Security {
    /// Both ends prove that they know `key`, which itself is never sent. An empty key is no key.
    #[must_use]
    pub fn with_key(self, key: &str) -> Self {
        Self { key: (!key.is_empty()).then(|| key.into()), ..self }
    }

    /// Connects with TLS, and trusts the certificates in the PEM file `authority`.
    pub fn with_authority(self, authority: &Path) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(authority)? {
            roots.add(certificate).map_err(|cause| unusable(authority, cause))?;
        }
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Error::invalid)?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { connector: Some(Arc::new(config).into()), ..self })
    }

    /// Accepts only TLS connections, with the certificate chain and private key in these PEM files.
    #[doc(hidden)]
    pub fn with_identity(self, certificate: &Path, private_key: &Path) -> Result<Self> {
        let chain = certificates(certificate)?;
        let secret = PrivateKeyDer::from_pem_file(private_key)
            .map_err(|cause| unusable(private_key, cause))?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
            .map_err(|cause| unusable(certificate, cause))?;
        Ok(Self { acceptor: Some(Arc::new(config).into()), ..self })
    }

    /// Lets a server listen beyond loopback although it has no key.
    #[doc(hidden)]
    #[must_use]
    pub fn open_to_all(self, open_to_all: bool) -> Self {
        Self { open_to_all, ..self }
    }

    /// Refuses to listen where other machines could connect without a key.
    #[doc(hidden)]
    pub fn check_listen(&self, address: SocketAddr) -> Result<()> {
        if address.ip().to_canonical().is_loopback() || self.key.is_some() || self.open_to_all {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "refusing to listen on {address} without a key, since anyone who reaches it could read \
             and delete everything: set DVS_API_KEY, or pass --insecure-no-key"
        )))
    }

    /// The TLS side of a server, for fronts that do their own listening.
    #[doc(hidden)]
    pub fn acceptor(&self) -> Option<&TlsAcceptor> {
        self.acceptor.as_ref()
    }

    /// The shared key, for fronts that check it themselves.
    #[doc(hidden)]
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    pub(super) async fn connect(
        &self,
        socket: TcpStream,
        address: &str,
    ) -> Result<Box<dyn Stream>, ConnectError> {
        let Some(connector) = &self.connector else { return Ok(Box::new(socket)) };
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(Error::invalid)?;
        Ok(Box::new(connector.connect(name, socket).await.map_err(tls_failure)?))
    }

    pub(super) async fn accept(&self, socket: TcpStream) -> Result<Box<dyn Stream>, ConnectError> {
        let Some(acceptor) = &self.acceptor else { return Ok(Box::new(socket)) };
        Ok(Box::new(acceptor.accept(socket).await.map_err(tls_failure)?))
    }
}

impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Security").field("has_key", &self.key.is_some()).finish_non_exhaustive()
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is the one that etcd's client uses"
)]
fn provider() -> Arc<crypto::CryptoProvider> {
    crypto::ring::default_provider().into()
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read.map_err(|cause| unusable(path, cause))? {
        none if none.is_empty() => Err(unusable(path, "it holds no PEM certificate")),
        certificates => Ok(certificates),
    }
}

fn tls_failure(cause: std::io::Error) -> ConnectError {
    let rejected = cause.kind() == std::io::ErrorKind::InvalidData;
    let kind = if rejected { ErrorKind::Invalid } else { ErrorKind::Unavailable };
    ConnectError::io(&cause, Error::new(kind, format_args!("TLS failed: {cause}")))
}

fn unusable(path: &Path, cause: impl fmt::Display) -> Error {
    Error::invalid(format_args!("{} cannot be used for TLS: {cause}", path.display()))
}
