//! Reads rest on leases, all on monotonic clocks:
//!
//! - The primary holds one for [`READ_LEASE`] from sending a heartbeat that every backup answers,
//!   since a backup that knows of a newer epoch answers none.
//! - It passes to the backups no more than it has left itself.
//! - A sealed primary holds none for longer than that from being sealed.
//! - A replica without either holds one from asking the store and finding itself in the set.
//!
//! So every lease of an evicted replica ends within [`READ_LEASE`] of any later primary seeing the
//! eviction, and that primary commits nothing until then.

use std::time::Duration;

pub(crate) const READ_LEASE: Duration = Duration::from_secs(2);

pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

/// How long a primary waits after an eviction: one lease, on a clock that may run 5% fast.
pub(super) const EVICTION_WAIT: Duration = Duration::from_millis(2100);

/// A backup whose calls have failed for this long is evicted.
pub(super) const FAILURE_LIMIT: Duration = Duration::from_secs(2);
