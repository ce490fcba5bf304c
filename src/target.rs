//! A TARGET on the command line: a folder, or a collection behind a coordinator.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dvs_cluster::Layout;
use dvs_engine::View;
use dvs_node::ShardSettings;
use dvs_shared::{Client, Error, ErrorKind, Result, Security, check_name};

use crate::standalone::Standalone;

const SCHEME: &str = "dvs://";

/// Where a collection is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Folder(PathBuf),
    Remote { address: String, name: String },
}

/// How to get in to a server.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Access to a server")]
pub struct Access {
    /// The key that servers and clients share
    #[arg(long, env = "DVS_API_KEY", hide_env_values = true, value_name = "KEY")]
    pub api_key: Option<String>,
    /// Connect with TLS, and trust the certificates in this PEM file
    #[arg(long, env = "DVS_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

impl Access {
    pub async fn connect(&self, address: &str) -> Result<Client> {
        Client::connect(address, self.security()?).await.map_err(|error| match error.kind() {
            ErrorKind::Unavailable => Error::unavailable(format_args!(
                "{error} ({SCHEME} needs RPC, which has a port of its own, and is off unless it is \
                 started as in `dvs serve --data DIR --listen 127.0.0.1:7000`)"
            )),
            _ => error,
        })
    }

    pub fn security(&self) -> Result<Security> {
        let security = Security::default().with_key(self.api_key.as_deref().unwrap_or_default());
        match &self.tls_ca {
            Some(authority) => security.with_authority(authority),
            None => Ok(security),
        }
    }
}

/// An open target.
pub struct Session {
    pub client: Client,
    /// The name under which `client` knows the collection.
    pub name: String,
    standalone: Option<Standalone>,
}

impl Target {
    /// For clap: `value_parser = Target::parser()`. A folder's name need not be UTF-8.
    pub fn parser() -> impl clap::builder::TypedValueParser<Value = Self> {
        use clap::builder::TypedValueParser;
        clap::builder::OsStringValueParser::new().try_map(Self::parse)
    }

    pub fn parse(text: OsString) -> Result<Self> {
        let Some(url) = text.to_str().filter(|text| text.contains("://")) else {
            if text.is_empty() {
                return Err(Error::invalid("the target is empty"));
            }
            return Ok(Self::Folder(text.into()));
        };
        match split_url(url) {
            Some((address, name)) if !name.is_empty() => {
                check_name(name)?;
                Ok(Self::Remote { address: address.into(), name: name.into() })
            }
            _ => Err(Error::invalid(format_args!(
                "{url:?} is neither a folder nor {SCHEME}HOST:PORT/NAME"
            ))),
        }
    }

    /// Opens a collection that exists. `settings` apply to a folder; a server has its own.
    pub async fn open(&self, access: &Access, settings: ShardSettings) -> Result<Session> {
        let session = self.start(access, settings).await?;
        match (session.client.describe(&session.name).await, self) {
            (Ok(_), _) => Ok(session),
            (Err(_), Self::Folder(path)) => Err(dvs_cluster::missing_collection(path)),
            (Err(error), _) => Err(error),
        }
    }

    /// Gets ready for `Client::load` or `Client::create`, which refuse a target that exists.
    /// Nothing is made until then.
    pub async fn open_new(&self, access: &Access, settings: ShardSettings) -> Result<Session> {
        if let Self::Folder(path) = self {
            dvs_cluster::check_vacant(path)?;
        }
        self.start(access, settings).await
    }

    async fn start(&self, access: &Access, settings: ShardSettings) -> Result<Session> {
        match self {
            Self::Remote { address, name } => {
                let client = access.connect(address).await?;
                Ok(Session { client, name: name.clone(), standalone: None })
            }
            Self::Folder(path) => {
                let (layout, name) = Layout::single(path);
                let settings = ShardSettings { foreground: true, ..settings };
                // A command must not begin hours of work that nobody has asked for.
                let standalone = Standalone::start(layout, settings, None).await?;
                Ok(Session {
                    client: standalone.coordinator.client(),
                    name,
                    standalone: Some(standalone),
                })
            }
        }
    }
}

impl Session {
    /// A client for calls that move much data, or wait for a merge.
    pub fn bulk_client(&self) -> Client {
        self.client.with_timeout(Duration::from_secs(3600))
    }

    /// Whether this process does the work, as it does for a folder.
    pub fn is_in_process(&self) -> bool {
        self.standalone.is_some()
    }

    /// The points of each shard of a folder. A server's are not in this process.
    pub async fn views(&self) -> Result<Option<Vec<Arc<View>>>> {
        match &self.standalone {
            Some(standalone) => standalone.node.views().await.map(Some),
            None => Ok(None),
        }
    }

    /// Waits for the merges that writes to a folder have made due, since no server stays behind to
    /// do them. Call it before [`Session::close`] in a command that wrote.
    pub async fn settle(&self) -> Result<()> {
        match &self.standalone {
            Some(standalone) => standalone.node.settle().await,
            None => Ok(()),
        }
    }

    /// Stops a folder's background work and releases its lock. Acknowledged writes are durable
    /// without it.
    pub async fn close(self) {
        if let Some(standalone) = self.standalone {
            standalone.stop().await;
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::Remote { address, name } => write!(f, "{SCHEME}{address}/{name}"),
        }
    }
}

/// For clap: the `HOST:PORT` of `dvs://HOST:PORT`.
pub fn parse_coordinator(url: &str) -> Result<String> {
    match split_url(url) {
        Some((address, "")) => Ok(address.into()),
        _ => Err(Error::invalid(format_args!("{url:?} is not {SCHEME}HOST:PORT"))),
    }
}

fn split_url(url: &str) -> Option<(&str, &str)> {
    let rest = url.strip_prefix(SCHEME)?;
    let (address, name) = rest.split_once('/').unwrap_or((rest, ""));
    let (host, port) = address.rsplit_once(':')?;
    let name = name.strip_suffix('/').unwrap_or(name);
    (!host.is_empty() && port.parse::<u16>().is_ok()).then_some((address, name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_a_remote_collection_and_anything_else_a_folder() {
        let remote = Target::Remote { address: "[::1]:7000".into(), name: "books".into() };
        assert_eq!(Target::parse("dvs://[::1]:7000/books/".into()), Ok(remote));
        assert_eq!(Target::parse("dvs:books".into()), Ok(Target::Folder("dvs:books".into())));
    }

    #[test]
    fn a_mistyped_url_never_becomes_a_folder() {
        for text in ["dvs://host/books", "dvs://host:1", "dvs://host:1/a/b", "http://host:1/a", ""]
        {
            assert!(Target::parse(text.into()).is_err(), "{text}");
        }
    }
}
