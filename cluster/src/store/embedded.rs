//! The store of a single process: a map in memory, mirrored to collection folders.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fs;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use dvs_shared::{Error, Result, check_name};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::{Backend, Event, Lease, Operation, Pending, Revision, Value, Watch};
use crate::folder::{Folders, is_collection, wait_until_quiet};
use crate::record::COLLECTIONS;

/// The transactions that a watch may fall behind by.
const HISTORY_LENGTH: usize = 64;

pub(super) struct Embedded(Arc<Mutex<State>>);

struct State {
    values: BTreeMap<String, Value>,
    revision: Revision,
    /// The events of the latest revisions, oldest first.
    history: watch::Sender<VecDeque<Vec<Event>>>,
    /// Each lease's length and end.
    leases: HashMap<Lease, (Duration, Instant)>,
    leases_granted: i64,
    folders: Option<Folders>,
}

impl Embedded {
    pub fn new(folders: Option<Folders>, records: Vec<(String, Vec<u8>)>) -> Self {
        let first = |(key, bytes)| (key, Value { bytes, revision: 1, lease: None });
        Self(Arc::new(Mutex::new(State {
            values: records.into_iter().map(first).collect(),
            revision: 1,
            history: watch::Sender::default(),
            leases: HashMap::new(),
            leases_granted: 0,
            folders,
        })))
    }

    /// Takes in the collection folders that have turned up since the start: all, or that of `key`.
    /// Answers why the first of them that is left out cannot be served.
    async fn adopt(&self, key: Option<&str>) -> Result<()> {
        let root = self.0.lock().folders.as_ref().and_then(Folders::root_of_many);
        let Some(root) = root else { return Ok(()) };
        let mut names: Vec<String> = match key {
            Some(key) => key.strip_prefix(COLLECTIONS).map(Into::into).into_iter().collect(),
            None => {
                let entries = fs::read_dir(&root).into_iter().flatten().flatten();
                entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
            }
        };
        if let Some(folders) = &self.0.lock().folders {
            names.retain(|name| folders.is_free(name));
        }
        names.retain(|name| check_name(name).is_ok() && is_collection(&root.join(name)));
        if names.is_empty() {
            return Ok(());
        }
        let shared = self.0.clone();
        let adopt = move |name: String| {
            let folder = root.join(&name);
            wait_until_quiet(&folder)?;
            let mut state = shared.lock();
            let adopted = state.folders.as_mut().map(|it| it.adopt_newcomer(&name, &folder));
            if let Some((key, value)) = adopted.transpose()?.flatten() {
                tracing::info!(collection = name, "serving a new collection folder");
                state.apply(vec![Operation::put(&key, value)]);
            }
            Ok(())
        };
        let outcomes = move || names.into_iter().map(adopt).collect::<Vec<_>>();
        tokio::task::spawn_blocking(outcomes)
            .await
            .map_err(Error::unavailable)?
            .into_iter()
            .collect()
    }
}

impl State {
    fn transact(
        &mut self,
        checks: &[(String, Revision)],
        operations: Vec<Operation>,
    ) -> Result<Option<Revision>> {
        let revision_of = |key| self.values.get(key).map_or(0, |value| value.revision);
        if checks.iter().any(|(key, revision)| revision_of(key) != *revision) {
            return Ok(None);
        }
        if operations.iter().filter_map(|it| it.lease).any(|it| !self.leases.contains_key(&it)) {
            return Err(Error::unavailable("the lease has ended"));
        }
        if let Some(folders) = &mut self.folders {
            operations.iter().try_for_each(|it| folders.mirror(&it.key, it.value.as_deref()))?;
        }
        self.apply(operations);
        Ok(Some(self.revision))
    }

    fn apply(&mut self, operations: Vec<Operation>) {
        let (revision, mut events) = (self.revision + 1, Vec::new());
        for Operation { key, value, lease } in operations {
            let value = value.map(|bytes| Value { bytes, revision, lease });
            match &value {
                Some(value) => drop(self.values.insert(key.clone(), value.clone())),
                None if self.values.remove(&key).is_some() => {}
                None => continue,
            }
            events.push(Event { revision, key, value });
        }
        if !events.is_empty() {
            self.revision = revision;
            self.history.send_modify(|history| {
                history.drain(..history.len().saturating_sub(HISTORY_LENGTH - 1));
                history.push_back(events);
            });
        }
    }

    fn revoke(&mut self, lease: Lease) {
        self.leases.remove(&lease);
        let held = self.values.iter().filter(|(_, value)| value.lease == Some(lease));
        let removal =
            |(key, _): (&String, _)| Operation { key: key.clone(), value: None, lease: None };
        self.apply(held.map(removal).collect());
    }
}

impl Backend for Embedded {
    fn get<'a>(&'a self, key: &'a str) -> Pending<'a, Option<Value>> {
        Box::pin(async move {
            self.adopt(Some(key)).await?;
            Ok(self.0.lock().values.get(key).cloned())
        })
    }

    fn list(&self) -> Pending<'_, (Revision, Vec<(String, Value)>)> {
        Box::pin(async {
            // Whoever asks for such a folder by its name is told the cause.
            let _ = self.adopt(None).await;
            let state = self.0.lock();
            Ok((state.revision, state.values.clone().into_iter().collect()))
        })
    }

    fn transact(
        &self,
        checks: Vec<(String, Revision)>,
        operations: Vec<Operation>,
    ) -> Pending<'_, Option<Revision>> {
        let state = self.0.clone();
        let done = tokio::task::spawn_blocking(move || state.lock().transact(&checks, operations));
        Box::pin(async { done.await.map_err(Error::unavailable)? })
    }

    fn watch(&self, after: Revision) -> Pending<'_, Box<dyn Watch>> {
        let history = self.0.lock().history.subscribe();
        Box::pin(ready(Ok(Box::new(History { history, after }) as Box<dyn Watch>)))
    }

    fn grant(&self, time: Duration) -> Pending<'_, Lease> {
        let mut state = self.0.lock();
        state.leases_granted += 1;
        let (lease, mut end) = (Lease(state.leases_granted), Instant::now() + time);
        state.leases.insert(lease, (time, end));
        let shared = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            loop {
                sleep_until(end).await;
                let Some(shared) = shared.upgrade() else { return };
                let mut state = shared.lock();
                match state.leases.get(&lease) {
                    Some(&(_, later)) if later > end => end = later,
                    _ => return state.revoke(lease),
                }
            }
        });
        Box::pin(ready(Ok(lease)))
    }

    fn keep_alive(&self, lease: Lease) -> Pending<'_, bool> {
        let mut state = self.0.lock();
        let renewed = state.leases.get_mut(&lease).map(|(time, end)| *end = Instant::now() + *time);
        Box::pin(ready(Ok(renewed.is_some())))
    }

    fn revoke(&self, lease: Lease) -> Pending<'_, ()> {
        self.0.lock().revoke(lease);
        Box::pin(ready(Ok(())))
    }

    fn alarms(&self) -> Pending<'_, Vec<Error>> {
        Box::pin(ready(Ok(Vec::new())))
    }
}

struct History {
    history: watch::Receiver<VecDeque<Vec<Event>>>,
    after: Revision,
}

impl Watch for History {
    fn next(&mut self) -> Pending<'_, Vec<Event>> {
        Box::pin(async {
            let after = self.after;
            let has_news = |history: &VecDeque<Vec<Event>>| {
                history.back().is_some_and(|events| events[0].revision > after)
            };
            let history = self.history.wait_for(has_news).await.map_err(Error::unavailable)?;
            let Some(next) = history.iter().find(|events| events[0].revision == after + 1) else {
                return Err(Error::unavailable("the watch fell behind the store's history"));
            };
            self.after += 1;
            Ok(next.clone())
        })
    }
}
