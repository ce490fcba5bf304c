//! Lets upkeep give way to searches within microseconds.
//!
//! A low priority is not enough. The kernel hands out even a small share of a core in whole ticks
//! of up to 10 ms, and a query takes a fraction of one. So the inner loops of upkeep offer their
//! core to other threads as they go.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The work between two offers, on a core that nobody else wants.
const TIME_SLICE: Duration = Duration::from_micros(40);

/// After a wait, a thread works for this part of it. An offer may cost a whole turn at the
/// scheduler, so without this, searches that never pause would starve the merges.
const WAIT_TO_WORK: u32 = 16;

thread_local! {
    static NEXT_OFFER: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// From now on, builds, merges and garbage collections on this thread give way to other threads.
pub fn enable_yielding() {
    NEXT_OFFER.set(Some(Instant::now()));
}

/// For loops whose steps take from a microsecond up. On other threads it does nothing.
#[inline]
pub(crate) fn yield_point() {
    if let Some(due) = NEXT_OFFER.get() {
        offer(due);
    }
}

fn offer(due: Instant) {
    let now = Instant::now();
    if now >= due {
        std::thread::yield_now();
        let back = Instant::now();
        NEXT_OFFER.set(Some(back + TIME_SLICE.max((back - now) / WAIT_TO_WORK)));
    }
}
