//! The store of a cluster.
//!
//! A member that is frozen keeps its connections open and answers nothing, which the client's own
//! balancing does not notice. So each endpoint has a client of its own, every call has a time
//! limit, and a call that a member fails moves the whole process on to the next endpoint. A refusal
//! that every member would give does not.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use dvs_shared::{Error, ErrorKind, Result};
use etcd_client::{
    AlarmAction, AlarmType, Certificate, Client, Compare, CompareOp, ConnectOptions, EventType,
    GetOptions, Identity, KeyValue, PutOptions, ResponseHeader, TlsOptions, Txn, TxnOp,
    WatchOptions, WatchStream,
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::settings::{Credentials, EtcdSettings};
use super::{Backend, Event, Lease, Operation, Pending, Revision, Value, Watch};

const CALL_TIME: Duration = Duration::from_secs(3);

/// Short enough to try several members within one lease.
const KEEP_ALIVE_TIME: Duration = Duration::from_secs(1);

/// Checking a password costs etcd much, so a wrong one is not offered more often than this.
const LOGIN_INTERVAL: Duration = Duration::from_secs(1);

/// For a user who may not list the alarms, a refused write stands for one for this long.
const FULL_TIME: Duration = Duration::from_secs(5);

const MAX_LISTING_BYTES: usize = 256 << 20;

const NO_SPACE: &str = "etcd is full and has raised its NOSPACE alarm, so it takes no change: run \
    `etcdctl compact REVISION`, `etcdctl defrag --cluster` and `etcdctl alarm disarm`";

const CORRUPT: &str = "etcd has raised its CORRUPT alarm: replace the member that \
    `etcdctl alarm list` names, then run `etcdctl alarm disarm`";

/// Why a call failed. Only after [`Failure::Member`] may it have had an effect.
#[derive(Clone)]
enum Failure {
    /// The member is down, slow or cut off.
    Member(String),
    /// The call had no token, or one that has expired or died with a restart.
    NoToken,
    WrongPassword,
    Denied,
    Full,
    Corrupt,
    TooLarge(String),
}

impl From<etcd_client::Error> for Failure {
    /// One status code covers several of these, so etcd's own clients go by the text too.
    fn from(error: etcd_client::Error) -> Self {
        let etcd_client::Error::GRpcStatus(status) = error else {
            return Self::Member(error.to_string());
        };
        let text = status.message();
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| text.contains(phrase));
        if says(&["user name is empty", "invalid auth token", "revision of auth store is old"]) {
            Self::NoToken
        } else if says(&["invalid user ID or password"]) {
            Self::WrongPassword
        } else if says(&["etcdserver: permission denied"]) {
            Self::Denied
        } else if says(&["database space exceeded"]) {
            Self::Full
        } else if says(&["corrupt cluster"]) {
            Self::Corrupt
        } else if says(&["request is too large", "message larger than max", "too many operations"])
        {
            Self::TooLarge(text.into())
        } else {
            Self::Member(text.into())
        }
    }
}

async fn within<T>(
    time: Duration,
    call: impl Future<Output = Result<T, etcd_client::Error>>,
) -> Result<T, Failure> {
    Ok(timeout(time, call).await.map_err(|_| Failure::Member("no answer in time".into()))??)
}

struct Member {
    url: String,
    /// Its clones share one token.
    client: Client,
    /// When the last login ended, and how.
    login: tokio::sync::Mutex<Option<(Instant, Result<(), Failure>)>>,
}

impl Member {
    /// Logs in only when etcd asks for it, so credentials can be given before it wants any.
    async fn call<T, F>(
        &self,
        credentials: Option<&Credentials>,
        time: Duration,
        call: impl Fn(Client) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let began = Instant::now();
        let Some(credentials) = credentials else {
            return within(time, call(self.client.clone())).await;
        };
        match within(time, call(self.client.clone())).await {
            // Without a token, etcd takes the name in a client certificate for the user.
            Err(Failure::NoToken | Failure::Denied) => {}
            Err(Failure::Member(cause)) => {
                // A restored etcd holds a call with a token from its own future for ever.
                let _ = self.client.clone().update_user(None).await;
                return Err(Failure::Member(cause));
            }
            outcome => return outcome,
        }
        self.log_in(credentials, began).await?;
        within(time, call(self.client.clone())).await
    }

    /// Calls that were refused together share one login.
    async fn log_in(&self, credentials: &Credentials, since: Instant) -> Result<(), Failure> {
        let mut last = self.login.lock().await;
        if let Some((at, outcome)) = &*last
            && (*at > since || (outcome.is_err() && at.elapsed() < LOGIN_INTERVAL))
        {
            return outcome.clone();
        }
        let mut client = self.client.clone();
        let outcome = within(CALL_TIME, client.update_user(Some(credentials.clone()))).await;
        *last = Some((Instant::now(), outcome.clone()));
        outcome
    }
}

pub(super) struct Etcd {
    members: Vec<Member>,
    /// Counts the moves from member to member.
    turn: watch::Sender<usize>,
    prefix: Arc<str>,
    credentials: Option<Credentials>,
    /// The keys have been read, so the settings are right, and a later refusal may pass.
    was_admitted: AtomicBool,
    /// When a write was last refused for lack of space.
    full_at: Mutex<Option<Instant>>,
}

impl Etcd {
    pub async fn connect(settings: &EtcdSettings) -> Result<Self> {
        let (urls, credentials) = settings.split()?;
        let mut options = ConnectOptions::new().with_connect_timeout(CALL_TIME);
        if let Some(authority) = &settings.authority {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read(authority)?));
            if let Some((certificate, key)) = &settings.identity {
                tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
            }
            options = options.with_tls(tls);
        }
        let mut members = Vec::new();
        for (number, url) in (1..).zip(urls) {
            let client = Client::connect([&url], Some(options.clone())).await;
            let refused = |cause| Error::invalid(format_args!("etcd URL {number}: {cause}"));
            members.push(Member { url, client: client.map_err(refused)?, login: None.into() });
        }
        Ok(Self {
            members,
            turn: watch::Sender::new(0),
            prefix: format!("{}/", settings.prefix.trim_end_matches('/')).into(),
            credentials,
            was_admitted: false.into(),
            full_at: None.into(),
        })
    }

    fn key(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    /// Calls the member whose turn it is.
    async fn attempt<T, F>(&self, time: Duration, call: impl Fn(Client) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let turn = *self.turn.borrow();
        let member = &self.members[turn % self.members.len()];
        match member.call(self.credentials.as_ref(), time, call).await {
            Err(Failure::Member(cause)) => {
                // Calls that fail together move on by one member, not by one each.
                self.turn.send_if_modified(|now| {
                    let first = *now == turn;
                    *now += usize::from(first);
                    first
                });
                Err(Failure::Member(format!("etcd at {}: {cause}", member.url)))
            }
            Err(Failure::Full) => {
                *self.full_at.lock() = Some(Instant::now());
                Err(Failure::Full)
            }
            outcome => outcome,
        }
    }

    async fn once<T, F>(&self, time: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        self.attempt(time, call).await.map_err(|failure| self.explain(failure))
    }

    /// Tries each member, for a call that does no harm when it is repeated.
    async fn any<T, F>(&self, time: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        for _ in 1..self.members.len() {
            match self.attempt(time, &call).await {
                Err(Failure::Member(_)) => {}
                outcome => return outcome.map_err(|failure| self.explain(failure)),
            }
        }
        self.once(time, call).await
    }

    fn explain(&self, failure: Failure) -> Error {
        let refusal = |text: String| match self.was_admitted.load(Ordering::Relaxed) {
            true => Error::unavailable(text),
            false => Error::invalid(text),
        };
        match (failure, self.credentials.as_ref().map(|(user, _)| user)) {
            (Failure::Member(text), _) => Error::unavailable(text),
            (Failure::Full, _) => Error::new(ErrorKind::OutOfSpace, NO_SPACE),
            (Failure::Corrupt, _) => Error::unavailable(CORRUPT),
            (Failure::TooLarge(cause), _) => Error::invalid(format_args!(
                "the change is too large for etcd, which by default takes 1.5 MiB and 128 \
                 operations at once ({cause})"
            )),
            (Failure::NoToken, Some(_)) => {
                Error::unavailable("etcd has ended this process's login")
            }
            (Failure::WrongPassword, Some(user)) => {
                refusal(format!("etcd does not know user {user:?} with this password"))
            }
            (Failure::Denied, Some(user)) => refusal(format!(
                "etcd user {user:?} needs a role that may read and write the prefix {}",
                self.prefix
            )),
            (_, None) => refusal(format!(
                "etcd wants a user who may read and write the prefix {}: give --etcd-user and \
                 --etcd-password",
                self.prefix
            )),
        }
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
            self.was_admitted.store(true, Ordering::Relaxed);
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
        Box::pin(self.once(CALL_TIME, move |mut client| {
            let transaction = transaction.clone();
            async move {
                let outcome = client.txn(transaction).await?;
                Ok(outcome.succeeded().then(|| revision(outcome.header())))
            }
        }))
    }

    fn watch(&self, after: Revision) -> Pending<'_, Box<dyn Watch>> {
        Box::pin(self.once(CALL_TIME, move |client| async move {
            let turn = self.turn.subscribe();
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

    fn alarms(&self) -> Pending<'_, Vec<Error>> {
        Box::pin(async {
            let list = |mut client: Client| async move {
                client.alarm(AlarmAction::Get, AlarmType::None, None).await
            };
            let raised: Vec<_> = match self.attempt(CALL_TIME, list).await {
                Ok(listed) => listed.alarms().iter().map(|alarm| alarm.alarm()).collect(),
                Err(Failure::Denied) => {
                    let is_full = self.full_at.lock().is_some_and(|at| at.elapsed() < FULL_TIME);
                    Vec::from_iter(is_full.then_some(AlarmType::Nospace))
                }
                Err(failure) => return Err(self.explain(failure)),
            };
            let known = [
                (AlarmType::Nospace, Error::new(ErrorKind::OutOfSpace, NO_SPACE)),
                (AlarmType::Corrupt, Error::new(ErrorKind::Damaged, CORRUPT)),
            ];
            Ok(known.into_iter().filter(|it| raised.contains(&it.0)).map(|it| it.1).collect())
        })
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
