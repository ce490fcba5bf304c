//! The primary's side of replication: primary-backup with an in-sync set.
//!
//! A write is committed once every replica in the set has it on disk. The set, the primary and
//! the epoch are in the metadata store, and change only by compare-and-swap.
//!
//! Reads rest on leases, all on monotonic clocks:
//!
//! - The primary holds one for [`READ_LEASE`] from sending a heartbeat that every backup answers,
//!   since a backup that knows of a newer epoch answers none.
//! - It passes to the backups no more than it has left itself.
//! - A replica without either holds one from asking the store and finding itself in the set.
//!
//! So every lease of an evicted replica ends within [`READ_LEASE`] of any later primary seeing the
//! eviction, and that primary commits nothing until then.

mod clock;
mod compare;
mod feed;
mod ledger;
mod primary;

use std::time::Duration;

pub(crate) use clock::Clock;
pub(crate) use primary::Primary;

pub(crate) const READ_LEASE: Duration = Duration::from_secs(2);

pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

/// How long a primary waits after an eviction: one lease, on a clock that may run 5% fast.
const EVICTION_WAIT: Duration = Duration::from_millis(2100);

/// A backup whose calls have failed for this long is evicted.
const FAILURE_LIMIT: Duration = Duration::from_secs(2);
