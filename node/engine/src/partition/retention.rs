//! Decides how much of the log stays after the index has covered it.

use std::sync::{Arc, Weak};

use dvs_shared::Seq;

/// The most covered log that is kept for replicas that lag.
const RETAINED_BYTES: u64 = 1 << 30;

#[derive(Default)]
pub(super) struct Retention {
    /// Replicas want the entries after this one.
    pub wanted_after: Option<Seq>,
    /// A resharding needs those after this one, whatever their size.
    pub needed_after: Option<Seq>,
    pins: Vec<Weak<Seq>>,
}

/// While it lives, the entries after one are kept, whatever their size.
pub(super) struct LogPin {
    _after: Arc<Seq>,
}

impl Retention {
    pub fn pin(&mut self, after: Seq) -> LogPin {
        let after = Arc::new(after);
        self.pins.retain(|pin| pin.strong_count() > 0);
        self.pins.push(Arc::downgrade(&after));
        LogPin { _after: after }
    }

    /// How many of the `sealed` files (last entry and size, oldest first) can go.
    pub fn spare_files(&self, sealed: &[(Seq, u64)], covered: Seq) -> usize {
        let pinned = self.pins.iter().filter_map(Weak::upgrade).map(|after| *after);
        let needed_after = pinned.chain(self.needed_after).fold(covered, Seq::min);
        let unneeded = &sealed[..sealed.partition_point(|&(last, _)| last <= needed_after)];
        let mut kept_bytes = 0;
        let kept = unneeded.iter().rev().take_while(|&&(last, size_bytes)| {
            kept_bytes += size_bytes;
            self.wanted_after.is_some_and(|after| last > after) && kept_bytes <= RETAINED_BYTES
        });
        unneeded.len() - kept.count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lagging_replica_keeps_a_bounded_log_and_a_pin_keeps_all() {
        let sealed = [10, 20, 30, 40].map(|last| (Seq(last), RETAINED_BYTES / 2));
        let mut retention = Retention::default();
        assert_eq!(retention.spare_files(&sealed, Seq(35)), 3);
        retention.wanted_after = Some(Seq(20));
        assert_eq!(retention.spare_files(&sealed, Seq(35)), 2);
        retention.wanted_after = Some(Seq(0));
        assert_eq!(retention.spare_files(&sealed, Seq(35)), 1);
        let pin = retention.pin(Seq(9));
        assert_eq!(retention.spare_files(&sealed, Seq(35)), 0);
        drop(pin);
        assert_eq!(retention.spare_files(&sealed, Seq(35)), 1);
    }
}
