//! The metadata store: keys with revisions, compare-and-swap, watches and leases.
//!
//! Both kinds keep one contract, which `contract.rs` tests.

#[cfg(test)]
mod contract;
mod embedded;
#[cfg(feature = "etcd")]
mod etcd;
#[cfg(feature = "etcd")]
mod settings;

use std::sync::Arc;
use std::time::Duration;

use dvs_shared::{Error, Result};
use futures::future::BoxFuture;
#[cfg(feature = "etcd")]
pub use settings::EtcdSettings;

use crate::Layout;
use crate::folder::Folders;

/// The most that etcd takes in one request, unless it is told otherwise.
pub(crate) const MAX_REQUEST_BYTES: usize = 1536 << 10;

/// Numbers the store's transactions.
pub type Revision = i64;

/// Keys that are put under a lease go when it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Lease(i64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Value {
    pub bytes: Vec<u8>,
    /// Of the transaction that put it.
    pub revision: Revision,
    pub lease: Option<Lease>,
}

/// Puts a key, or removes it if there is no value.
#[derive(Clone, Debug)]
pub(crate) struct Operation {
    pub key: String,
    pub value: Option<Vec<u8>>,
    pub lease: Option<Lease>,
}

impl Operation {
    pub fn put(key: &str, value: Vec<u8>) -> Self {
        Self { key: key.into(), value: Some(value), lease: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Event {
    pub revision: Revision,
    pub key: String,
    pub value: Option<Value>,
}

/// Every call ends within seconds. Reads are linearizable; a write that fails may have been made.
pub(crate) trait Backend: Send + Sync {
    fn get<'a>(&'a self, key: &'a str) -> Pending<'a, Option<Value>>;

    /// All keys in order, as of one revision.
    fn list(&self) -> Pending<'_, (Revision, Vec<(String, Value)>)>;

    /// Does all the operations if each checked key has the given revision, 0 standing for an
    /// absent key. Answers the store's revision afterwards, or `None` if a check failed.
    fn transact(
        &self,
        checks: Vec<(String, Revision)>,
        operations: Vec<Operation>,
    ) -> Pending<'_, Option<Revision>>;

    /// Follows the changes after a revision.
    fn watch(&self, after: Revision) -> Pending<'_, Box<dyn Watch>>;

    fn grant(&self, time: Duration) -> Pending<'_, Lease>;

    /// Starts the lease's time again, or answers `false` if it has ended.
    fn keep_alive(&self, lease: Lease) -> Pending<'_, bool>;

    fn revoke(&self, lease: Lease) -> Pending<'_, ()>;

    /// What keeps the store from working as it should, each with what to do about it.
    fn alarms(&self) -> Pending<'_, Vec<Error>>;
}

pub(crate) trait Watch: Send {
    /// Waits for the next changes, and never splits a transaction. An error, such as having fallen
    /// behind the history that the store keeps, ends the watch.
    fn next(&mut self) -> Pending<'_, Vec<Event>>;
}

pub(crate) type Pending<'a, T> = BoxFuture<'a, Result<T>>;

/// A metadata store of either kind. Clones share it.
#[derive(Clone)]
pub struct Store(Arc<dyn Backend>);

impl Store {
    /// A store in this process, which keeps its collections in folders and locks them. Every
    /// replica that it finds is given to `node`.
    pub fn embedded(layout: Layout, node: &str) -> Result<Self> {
        let (folders, records) = Folders::open(layout, node)?;
        Ok(Self(Arc::new(embedded::Embedded::new(Some(folders), records))))
    }

    /// A store in this process that keeps nothing, for tests.
    pub fn in_memory() -> Self {
        Self(Arc::new(embedded::Embedded::new(None, Vec::new())))
    }

    /// A store in etcd. This succeeds while etcd is down.
    #[cfg(feature = "etcd")]
    pub async fn etcd(settings: &EtcdSettings) -> Result<Self> {
        Ok(Self(Arc::new(etcd::Etcd::connect(settings).await?)))
    }

    pub(crate) fn into_backend(self) -> Arc<dyn Backend> {
        self.0
    }
}
