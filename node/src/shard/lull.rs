//! Notices a pause in the writes, in which to merge what they left below the thresholds.

use std::time::Duration;

use dvs_shared::Seq;
use tokio::time::Instant;

/// How often the merge actor looks.
pub(super) const TICK: Duration = Duration::from_millis(500);

/// A pause counts once it is this long, and as long as the last merge took. So a trickle of
/// writes cannot keep a large index merging more than half the time.
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Lull {
    /// The commit point, and since when it has stood there.
    committed: Seq,
    since: Instant,
    /// No write came since the opening or the last pause, so there is nothing new to merge.
    spent: bool,
    last_merge: Duration,
}

impl Lull {
    pub fn new(committed: Seq, now: Instant) -> Self {
        Self { committed, since: now, spent: true, last_merge: Duration::ZERO }
    }

    /// Whether a pause is still to come after the writes up to `committed`.
    pub fn is_ahead(&self, committed: Seq) -> bool {
        !self.spent || committed != self.committed
    }

    /// Whether the writes have paused for long enough.
    pub fn has_come(&mut self, committed: Seq, now: Instant) -> bool {
        if committed != self.committed {
            (self.committed, self.since, self.spent) = (committed, now, false);
        }
        !self.spent && now - self.since >= SHORTEST_PAUSE.max(self.last_merge)
    }

    pub fn spend(&mut self) {
        self.spent = true;
    }

    pub fn note_merge(&mut self, started: Instant, ended: Instant) {
        self.last_merge = ended - started;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_comes_once_after_writes_and_later_after_a_long_merge() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut lull = Lull::new(Seq(5), start);
        assert!(!lull.has_come(Seq(5), at(60)) && !lull.is_ahead(Seq(5)));
        assert_eq!([60, 61, 62].map(|now| lull.has_come(Seq(6), at(now))), [false, false, true]);
        lull.note_merge(at(62), at(72));
        lull.spend();
        assert!(!lull.has_come(Seq(6), at(90)) && lull.is_ahead(Seq(7)));
        assert_eq!([90, 99, 100].map(|now| lull.has_come(Seq(7), at(now))), [false, false, true]);
    }
}
