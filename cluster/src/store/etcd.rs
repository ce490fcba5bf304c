//! The store of a cluster.
//!
//! A member that is frozen keeps its connections open and answers nothing, which the client's own
//! balancing does not notice. So each endpoint has a client of its own, every call has a time
//! limit, and a call that fails moves the whole process on to the next endpoint.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use dvs_shared::{Error, Result};
use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, EventType, GetOptions, Identity,
    KeyValue, PutOptions, ResponseHeader, TlsOptions, Txn, TxnOp, WatchOptions, WatchStream,
};
use tokio::sync::watch;
use tokio::time::timeout;

use super::{Backend, Event, Lease, Operation, Pending, Revision, Value, Watch};

const CALL_TIME: Duration = Duration::from_secs(3);

/// Short enough to try several members within one lease.
const KEEP_ALIVE_TIME: Duration = Duration::from_secs(1);

const MAX_LISTING_BYTES: usize = 256 << 20;

/// How to reach etcd.
#[derive(Clone, Debug, Default)]
pub struct EtcdSettings {
    /// The client URLs of its members.
    pub endpoints: Vec<String>,
    /// What all of this cluster's keys start with, so that several clusters can share one etcd.
    pub prefix: String,
    /// A PEM file with the certificates to trust. It turns TLS on.
    pub authority: Option<PathBuf>,
    /// The PEM files of a client certificate and of its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

pub(super) struct Etcd {
    members: Vec<(String, Client)>,
    /// Counts the moves from member to member.
    turn: watch::Sender<usize>,
    prefix: Arc<str>,
}

impl Etcd {
    pub async fn connect(settings: &EtcdSettings) -> Result<Self> {
        let mut options = ConnectOptions::new().with_connect_timeout(CALL_TIME);
        if let Some(authority) = &settings.authority {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read(authority)?));
            if let Some((certificate, key)) = &settings.identity {
                tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
            }
            options = options.with_tls(tls);
        }
        let mut members = Vec::new();
        for url in &settings.endpoints {
            let client = Client::connect([url], Some(options.clone())).await;
            let refused = |cause| Error::invalid(format_args!("etcd endpoint {url:?}: {cause}"));
            members.push((url.clone(), client.map_err(refused)?));
        }
        if members.is_empty() {
            return Err(Error::invalid("no etcd endpoint was given"));
        }
        let prefix = format!("{}/", settings.prefix.trim_end_matches('/')).into();
        Ok(Self { members, turn: watch::Sender::new(0), prefix })
    }

    fn key(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    async fn once<T, F>(&self, time: Duration, call: impl FnOnce(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let turn = *self.turn.borrow();
        let (url, client) = &self.members[turn % self.members.len()];
        let cause = match timeout(time, call(client.clone())).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(etcd_client::Error::GRpcStatus(status))) => status.message().to_owned(),
            Ok(Err(cause)) => cause.to_string(),
            Err(_) => "no answer in time".to_owned(),
        };
        // Calls that fail together move on by one member, not by one each.
        self.turn.send_if_modified(|now| {
            let first = *now == turn;
            *now += usize::from(first);
            first
        });
        Err(Error::unavailable(format_args!("etcd at {url}: {cause}")))
    }

    /// Tries each member, for a call that does no harm when it is repeated.
    async fn any<T, F>(&self, time: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        for _ in 1..self.members.len() {
            if let Ok(answer) = self.once(time, &call).await {
                return Ok(answer);
            }
        }
        self.once(time, call).await
    }
}

impl Backend for Etcd {
    fn get<'a>(&'a self, key: &'a str) -> Pending<'a, Option<Value>> {
        Box::pin(self.any(CALL_TIME, move |mut client| async move {
            Ok(client.get(self.key(key), None).await?.kvs().first().map(value))
        }))
    }

    fn list(&self) -> Pending<'_, (Revision, Vec<(String, Value)>)> {
        Box::pin(self.any(CALL_TIME, move |client| async move {
            let mut keys = client.kv_client().max_decoding_message_size(MAX_LISTING_BYTES);
            let listed = keys.get(self.key(""), Some(GetOptions::new().with_prefix())).await?;
            let values = listed.kvs().iter().map(|pair| (own_key(&self.prefix, pair), value(pair)));
            Ok((revision(listed.header()), values.collect()))
        }))
    }

    fn transact(
        &self,
        checks: Vec<(String, Revision)>,
        operations: Vec<Operation>,
    ) -> Pending<'_, Option<Revision>> {
        let check = |(key, revision): (String, Revision)| {
            Compare::mod_revision(self.key(&key), CompareOp::Equal, revision)
        };
        let operation = |Operation { key, value, lease }| {
            let lease = lease.map(|lease| PutOptions::new().with_lease(lease.0));
            match value {
                Some(value) => TxnOp::put(self.key(&key), value, lease),
                None => TxnOp::delete(self.key(&key), None),
            }
        };
        let transaction = Txn::new()
            .when(checks.into_iter().map(check).collect::<Vec<_>>())
            .and_then(operations.into_iter().map(operation).collect::<Vec<_>>());
        Box::pin(self.once(CALL_TIME, |mut client| async move {
            let outcome = client.txn(transaction).await?;
            Ok(outcome.succeeded().then(|| revision(outcome.header())))
        }))
    }

    fn watch(&self, after: Revision) -> Pending<'_, Box<dyn Watch>> {
        let turn = self.turn.subscribe();
        Box::pin(self.once(CALL_TIME, move |client| async move {
            let options = WatchOptions::new().with_prefix().with_start_revision(after + 1);
            let mut watches = client.watch_client().max_decoding_message_size(MAX_LISTING_BYTES);
            let stream = watches.watch(self.key(""), Some(options)).await?;
            Ok(Box::new(EtcdWatch { stream, turn, prefix: self.prefix.clone() }) as Box<dyn Watch>)
        }))
    }

    fn grant(&self, time: Duration) -> Pending<'_, Lease> {
        Box::pin(self.any(CALL_TIME, move |mut client| async move {
            Ok(Lease(client.lease_grant(time.as_secs() as i64, None).await?.id()))
        }))
    }

    fn keep_alive(&self, lease: Lease) -> Pending<'_, bool> {
        // A stream stays dead after a restart of etcd, so each renewal opens its own. Opening one
        // sends the first keep-alive.
        Box::pin(self.any(KEEP_ALIVE_TIME, move |mut client| async move {
            match client.lease_keep_alive(lease.0).await {
                Ok(_) => Ok(true),
                Err(etcd_client::Error::LeaseKeepAliveError(_)) => Ok(false),
                Err(cause) => Err(cause),
            }
        }))
    }

    fn revoke(&self, lease: Lease) -> Pending<'_, ()> {
        Box::pin(self.once(CALL_TIME, move |mut client| async move {
            client.lease_revoke(lease.0).await.map(drop)
        }))
    }
}

struct EtcdWatch {
    stream: WatchStream,
    /// A watch on a member that has stopped answering would wait for ever.
    turn: watch::Receiver<usize>,
    prefix: Arc<str>,
}

impl Watch for EtcdWatch {
    fn next(&mut self) -> Pending<'_, Vec<Event>> {
        Box::pin(async {
            loop {
                let message = tokio::select! {
                    message = self.stream.message() => message.map_err(Error::unavailable)?,
                    _ = self.turn.changed() => None,
                };
                let Some(message) = message.filter(|message| !message.canceled()) else {
                    return Err(Error::unavailable("etcd ended the watch"));
                };
                let event = |event: &etcd_client::Event| {
                    let pair = event.kv()?;
                    let value = (event.event_type() == EventType::Put).then(|| value(pair));
                    let key = own_key(&self.prefix, pair);
                    Some(Event { revision: pair.mod_revision(), key, value })
                };
                if !message.events().is_empty() {
                    return Ok(message.events().iter().filter_map(event).collect());
                }
            }
        })
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|cause| Error::io(path, cause))
}

fn revision(header: Option<&ResponseHeader>) -> Revision {
    header.map_or(0, ResponseHeader::revision)
}

fn own_key(prefix: &str, pair: &KeyValue) -> String {
    String::from_utf8_lossy(pair.key().get(prefix.len()..).unwrap_or_default()).into_owned()
}

fn value(pair: &KeyValue) -> Value {
    let lease = (pair.lease() != 0).then(|| Lease(pair.lease()));
    Value { bytes: pair.value().to_vec(), revision: pair.mod_revision(), lease }
}
