//! Keeps the number of replicas within what the limit on open files can carry.

use dvs_shared::{Error, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// What a replica of modest size has open during a merge.
const FILES_PER_REPLICA: u64 = 12;

/// Kept for sockets, threads and builds, so that a full node still answers and can drop things.
const RESERVED_FILES: u64 = 96;

/// Raises the soft limit as far as the system allows.
pub(crate) fn raise_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this is refused, the old limit stands and `check_room` keeps to it.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Refuses to have so many replicas.
pub(crate) fn check_room(replicas: usize) -> Result<()> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let most = (limit.saturating_sub(RESERVED_FILES) / FILES_PER_REPLICA).max(1);
    if replicas as u64 <= most {
        return Ok(());
    }
    Err(Error::unavailable(format_args!(
        "the limit of {limit} open files allows {most} shards on this node: raise it with \
         `ulimit -n`, or drop a collection"
    )))
}
