//! Holding a key under a lease: how a process says that it is alive, and how a controller is
//! elected.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_shared::{ErrorKind, Result};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::format::{decode, decode_envelope, encode_leased};
use crate::record::{self, NodeRecord};
use crate::store::{Backend, Lease, Operation, Revision};
use crate::{Catalog, Changes, Task};

/// A process that dies is noticed after this long. It is most of the time that a failover takes.
const LEASE_TIME: Duration = Duration::from_secs(4);

const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

/// An unbroken period of holding a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    /// The revision at which the key was taken.
    revision: Revision,
    /// Since when the store has answered without a long gap. After a gap other processes may have
    /// lost their leases through no fault of their own.
    pub steady_since: Instant,
}

impl Changes {
    /// Depends on this process still being the controller.
    pub fn rely_on_election(&mut self, term: &Term) {
        self.rely_on(record::CONTROLLER, term.revision);
    }
}

/// Takes a key when it is free, keeps it, and takes it again after any trouble with the store.
pub struct LeasedKey {
    store: Arc<dyn Backend>,
    value: watch::Sender<Vec<u8>>,
    lease: Arc<parking_lot::Mutex<Option<Lease>>>,
    term: watch::Receiver<Option<Term>>,
    renewer: parking_lot::Mutex<Option<Task>>,
}

impl LeasedKey {
    /// Registers a node. It takes over at once only from an earlier process that held the same
    /// lock, and so is dead.
    pub fn of_node(catalog: &Catalog, name: &str, node: &NodeRecord) -> Self {
        let (key, node) = (format!("{}{name}", record::NODES), node.clone());
        Self::start(catalog, key, encode_leased(&node), move |held| {
            let ours = decode::<NodeRecord>("", held).is_ok_and(|held| node.succeeds(&held));
            if !ours {
                tracing::warn!(
                    "another process has this node's name; waiting for its lease to end"
                );
            }
            ours
        })
    }

    /// Registers a coordinator. Its key is random, because addresses need not be unique.
    pub fn of_coordinator(catalog: &Catalog, address: &str) -> Self {
        let key = format!("{}{:016x}", record::COORDINATORS, rand::random::<u64>());
        Self::start(catalog, key, encode_leased(&address.to_owned()), |_| false)
    }

    /// Stands for election as the controller. It takes over at once from a process that is too old
    /// for the cluster's version, which can be there if it was cut off during the upgrade.
    pub fn of_controller(catalog: &Catalog, address: &str) -> Self {
        let (value, maps) = (encode_leased(&address.to_owned()), catalog.subscribe());
        Self::start(catalog, record::CONTROLLER.into(), value, move |held| {
            let version = maps.borrow().version;
            decode_envelope::<String>("", held).is_ok_and(|it| it.release.newest < version)
        })
    }

    fn start(
        catalog: &Catalog,
        key: String,
        value: Vec<u8>,
        may_replace: impl Fn(&[u8]) -> bool + Send + Sync + 'static,
    ) -> Self {
        let (store, lease) = (catalog.store().clone(), Arc::default());
        let ((value, values), (terms, term)) = (watch::channel(value), watch::channel(None));
        let renewer = Renewer {
            catalog: catalog.clone(),
            key,
            values,
            may_replace: Box::new(may_replace),
            lease: Arc::clone(&lease),
            terms,
        };
        Self { store, value, lease, term, renewer: Some(Task::spawn(renewer.run())).into() }
    }

    /// Changes what a node says about itself.
    pub fn announce(&self, node: &NodeRecord) {
        self.value.send_replace(encode_leased(node));
    }

    /// Tells whether the key is held, as far as this process knows.
    pub fn term(&self) -> watch::Receiver<Option<Term>> {
        self.term.clone()
    }

    /// Gives the key up now, rather than when the lease ends.
    pub async fn leave(&self) {
        let renewer = self.renewer.lock().take();
        if let Some(renewer) = renewer {
            renewer.stop().await;
        }
        let lease = self.lease.lock().take();
        if let Some(lease) = lease {
            // If the store is away, the lease ends by itself.
            let _ = timeout(RENEWAL_INTERVAL, self.store.revoke(lease)).await;
        }
    }
}

type MayReplace = dyn Fn(&[u8]) -> bool + Send + Sync;

struct Renewer {
    catalog: Catalog,
    key: String,
    values: watch::Receiver<Vec<u8>>,
    may_replace: Box<MayReplace>,
    lease: Arc<parking_lot::Mutex<Option<Lease>>>,
    terms: watch::Sender<Option<Term>>,
}

impl Renewer {
    async fn run(mut self) {
        let (mut answered, mut steady_since, mut away) = (Instant::now(), Instant::now(), false);
        loop {
            let outcome = self.renew().await;
            if answered.elapsed() > LEASE_TIME - RENEWAL_INTERVAL {
                steady_since = Instant::now();
                self.terms.send_replace(None);
            }
            match &outcome {
                Ok(held) => {
                    answered = Instant::now();
                    self.catalog.note_renewal();
                    let term = held.map(|revision| Term { revision, steady_since });
                    self.terms.send_if_modified(|old| std::mem::replace(old, term) != term);
                    if away {
                        tracing::info!("the metadata store answers again");
                    }
                }
                Err(error) if !away => tracing::warn!(%error, "cannot renew the lease"),
                Err(_) => {}
            }
            away = outcome.is_err();
            // A store that is full stays so until an operator acts, so haste gains nothing.
            let is_urgent = outcome.is_err_and(|error| error.kind() == ErrorKind::Unavailable);
            let pause = if is_urgent { RENEWAL_INTERVAL / 10 } else { RENEWAL_INTERVAL };
            if let Ok(Err(_)) = timeout(pause, self.values.changed()).await {
                return;
            }
        }
    }

    /// Answers the key's revision if it is ours.
    async fn renew(&mut self) -> Result<Option<Revision>> {
        let (store, known) = (self.catalog.store(), *self.lease.lock());
        let lease = match known {
            Some(lease) if store.keep_alive(lease).await? => lease,
            _ => store.grant(LEASE_TIME).await?,
        };
        *self.lease.lock() = Some(lease);
        let value = self.values.borrow_and_update().clone();
        let replaced = match store.get(&self.key).await? {
            None if self.key == record::CONTROLLER
                && store.get(record::SURVEY).await?.is_some() =>
            {
                return Ok(None);
            }
            None => 0,
            Some(held) if held.lease == Some(lease) && held.bytes == value => {
                return Ok(Some(held.revision));
            }
            Some(held) if held.lease == Some(lease) || (self.may_replace)(&held.bytes) => {
                held.revision
            }
            Some(_) => return Ok(None),
        };
        let put = Operation { lease: Some(lease), ..Operation::put(&self.key, value) };
        store.transact(vec![(self.key.clone(), replaced)], vec![put]).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Store;

    #[tokio::test]
    async fn one_candidate_is_elected_and_the_next_follows_it() {
        let catalog = Catalog::open(Store::in_memory()).await.unwrap();
        let first = LeasedKey::of_controller(&catalog, "first");
        first.term().wait_for(Option::is_some).await.unwrap();
        let second = LeasedKey::of_controller(&catalog, "second");
        tokio::task::yield_now().await;
        assert_eq!(catalog.fresh().await.unwrap().controller.as_deref(), Some("first"));
        assert_eq!(*second.term().borrow(), None);
        first.leave().await;
        second.term().wait_for(Option::is_some).await.unwrap();
        assert_eq!(catalog.fresh().await.unwrap().controller.as_deref(), Some("second"));
    }
}
