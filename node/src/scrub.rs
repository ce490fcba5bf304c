//! Finds damage before a query does: it reads every replica through now and then, and takes up
//! what their maintenance has met.
//!
//! The file `scrubbed` in a replica's folder holds the time of its last scrub, in seconds since
//! 1970. It is read once, and the monotonic clock takes over from there.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use dvs_cluster::write_durably;
use dvs_shared::ErrorKind;
use dvs_shared::service::Refusal;
use tokio::time::{sleep, timeout};

use crate::blocking;
use crate::reconciler::Reconciler;
use crate::replica::Replica;

const FILE_NAME: &str = "scrubbed";

/// The least time between two looks at the replicas.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

const DAMAGE_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A time since the last scrub, which keeps growing.
struct Age {
    at_start: Duration,
    start: Instant,
}

impl Age {
    fn of(at_start: Duration) -> Self {
        Self { at_start, start: Instant::now() }
    }

    fn now(&self) -> Duration {
        self.at_start.saturating_add(self.start.elapsed())
    }
}

/// Only a cluster acts on damage.
pub(crate) async fn collect_damage(reconciler: Arc<Reconciler>) {
    while !reconciler.context.is_standalone() {
        sleep(DAMAGE_POLL_INTERVAL).await;
        reconciler.replicas().iter().for_each(|replica| replica.collect_damage());
    }
}

/// Checks one replica at a time, the longest overdue first. Their starts lie an even share of the
/// interval apart, however many are overdue.
pub(crate) async fn scrub(reconciler: Arc<Reconciler>) {
    let settings = &reconciler.context.settings;
    let Some(interval) = settings.scrub_interval else { return };
    let file = |it: &Replica| it.folder.join(FILE_NAME);
    let (mut ages, mut last_start) = (BTreeMap::new(), None::<Instant>);
    let (mut changes, mut until_due) = (reconciler.context.changes.subscribe(), Duration::ZERO);
    loop {
        let _ = timeout(until_due, changes.changed()).await;
        sleep(POLL_INTERVAL).await;
        let mut replicas = reconciler.replicas();
        let ids: HashSet<_> = replicas.iter().map(|replica| replica.id).collect();
        ages.retain(|id, _| ids.contains(id));
        let share = interval / replicas.len().max(1) as u32;
        replicas.retain(|replica| replica.readable().is_ok());
        let unknown: Vec<_> = replicas.iter().filter(|it| !ages.contains_key(&it.id)).collect();
        for replica in unknown {
            ages.insert(replica.id, Age::of(read_age(file(replica)).await));
        }
        let until_turn = last_start.map_or(Duration::ZERO, |at| share.saturating_sub(at.elapsed()));
        let greatest_age = ages.values().map(Age::now).max().unwrap_or_default();
        // No signal tells that a replica has become readable, and so can be asked for its age.
        until_due = match ages.len() < ids.len() {
            true => Duration::ZERO,
            false => interval.saturating_sub(greatest_age).max(until_turn),
        };
        let oldest = replicas.iter().max_by_key(|replica| ages[&replica.id].now());
        let Some(replica) = oldest.filter(|it| ages[&it.id].now() >= interval) else { continue };
        if !until_turn.is_zero() {
            continue;
        }
        last_start = Some(Instant::now());
        let (age, is_done) = match replica.verify().await {
            Ok(()) => (Duration::ZERO, true),
            // Damage is acted on where it is found.
            Err(Refusal::Failed(error)) if error.kind() == ErrorKind::Damaged => {
                (Duration::ZERO, true)
            }
            // It is due again at the next turn, behind the others that are.
            Err(_) => (interval - share, false),
        };
        ages.insert(replica.id, Age::of(age));
        if is_done {
            write_time(file(replica)).await;
        }
    }
}

/// A replica without the file counts from now, since it is most likely new.
async fn read_age(path: PathBuf) -> Duration {
    match tokio::fs::read(&path).await {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => {
            write_time(path).await;
            Duration::ZERO
        }
        stored => age_at(&stored.unwrap_or_default(), wall_time()),
    }
}

/// A time that is unreadable, or in the future because the clock has jumped, proves no scrub.
fn age_at(stored: &[u8], now: Duration) -> Duration {
    let seconds = str::from_utf8(stored).ok().and_then(|text| text.trim().parse().ok());
    seconds.and_then(|it| now.checked_sub(Duration::from_secs(it))).unwrap_or(Duration::MAX)
}

async fn write_time(path: PathBuf) {
    let text = format!("{}\n", wall_time().as_secs());
    if let Err(error) = blocking::run(move || write_durably(&path, text.as_bytes())).await {
        tracing::warn!(%error, "cannot note the time of a scrub");
    }
}

fn wall_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
