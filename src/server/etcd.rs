//! The way to etcd.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use dvs_cluster::{Catalog, Store};
use dvs_shared::ErrorKind;

#[derive(clap::Args)]
#[command(next_help_heading = "etcd")]
pub struct Etcd {
    /// The client URLs of etcd's members, separated by commas
    #[arg(
        long = "etcd",
        env = "DVS_ETCD",
        value_name = "URLS",
        value_delimiter = ',',
        required = true,
        hide_env_values = true
    )]
    endpoints: Vec<String>,
    /// What this cluster's keys start with
    #[arg(long, env = "DVS_ETCD_PREFIX", value_name = "PREFIX", default_value = "/dvs")]
    etcd_prefix: String,
    /// The user to log in to etcd as [default: the one in the URLs, if any]
    #[arg(long, env = "DVS_ETCD_USER", value_name = "NAME")]
    etcd_user: Option<String>,
    /// That user's password. Prefer the variable, since others can see a command line
    #[arg(long, env = "DVS_ETCD_PASSWORD", value_name = "PASSWORD")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    etcd_password: Option<String>,
    /// Reach etcd with TLS, and trust the certificates in this PEM file
    #[arg(long, env = "DVS_ETCD_CA", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// A client certificate for etcd, as a PEM file
    #[arg(long, env = "DVS_ETCD_CERT", value_name = "FILE", requires_all = ["etcd_ca", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// That certificate's private key, as a PEM file
    #[arg(long, env = "DVS_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
}

/// Leaves out the URLs too, which may hold a password.
impl fmt::Debug for Etcd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Etcd").field("etcd_prefix", &self.etcd_prefix).finish_non_exhaustive()
    }
}

impl Etcd {
    /// Waits for etcd, so that the machines of a cluster can start in any order.
    pub async fn catalog(&self) -> Result<Catalog> {
        let (store, mut pause) = (self.store().await?, Duration::from_millis(100));
        let mut logged = None;
        loop {
            match Catalog::open(store.clone()).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutOfSpace) =>
                {
                    if logged.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::warn!(%error, "waiting for etcd");
                    }
                }
                outcome => return Ok(outcome?),
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(2));
        }
    }

    #[cfg(feature = "etcd")]
    async fn store(&self) -> Result<Store> {
        let settings = dvs_cluster::EtcdSettings {
            endpoints: self.endpoints.clone(),
            prefix: self.etcd_prefix.clone(),
            authority: self.etcd_ca.clone(),
            identity: self.etcd_cert.clone().zip(self.etcd_key.clone()),
            user: self.etcd_user.clone(),
            password: self.etcd_password.clone(),
        };
        Ok(Store::etcd(&settings).await?)
    }

    #[cfg(not(feature = "etcd"))]
    async fn store(&self) -> Result<Store> {
        anyhow::bail!(
            "this dvs was built without etcd: install protoc, and build with `--features etcd`. \
             `dvs serve` needs neither"
        )
    }
}
