//! The way to etcd.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use dvs_cluster::{Catalog, Store};
use dvs_shared::ErrorKind;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "etcd")]
pub struct Etcd {
    /// The client URLs of etcd's members, separated by commas
    #[arg(
        long = "etcd",
        env = "DVS_ETCD",
        value_name = "URLS",
        value_delimiter = ',',
        required = true
    )]
    endpoints: Vec<String>,
    /// What this cluster's keys start with
    #[arg(long, env = "DVS_ETCD_PREFIX", value_name = "PREFIX", default_value = "/dvs")]
    etcd_prefix: String,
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

impl Etcd {
    /// Waits for etcd, so that the machines of a cluster can start in any order.
    pub async fn catalog(&self) -> Result<Catalog> {
        let (store, mut pause) = (self.store().await?, Duration::from_millis(100));
        loop {
            match Catalog::open(store.clone()).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    tracing::warn!(%error, "waiting for etcd");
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
