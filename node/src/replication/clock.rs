//! Readings of this process's monotonic clock that can go to a primary and come back.

use std::time::Instant;

use dvs_shared::service::Stamp;

pub(crate) struct Clock {
    id: u64,
    origin: Instant,
}

impl Clock {
    pub fn new() -> Self {
        Self { id: rand::random(), origin: Instant::now() }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { clock: self.id, elapsed: self.origin.elapsed() }
    }

    /// When a stamp was taken, if it was taken from this clock.
    pub fn instant(&self, stamp: Stamp) -> Option<Instant> {
        let ours = stamp.clock == self.id && stamp.elapsed <= self.origin.elapsed();
        ours.then(|| self.origin + stamp.elapsed)
    }
}
