//! What this coordinator has seen of each node's load and health, and of how long reads take.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a node that failed, or lost a race, is asked last.
const SUSPICION_TIME: Duration = Duration::from_secs(1);

/// A read is slow at this many times the mean, and never sooner than [`SOONEST_HEDGE`].
const SLOW_FACTOR: f64 = 4.0;
const SOONEST_HEDGE: Duration = Duration::from_millis(10);

/// A read that has taken this long is hedged whatever the budget.
pub(super) const LATEST_HEDGE: Duration = Duration::from_secs(1);

/// Hedges may add this share to the reads, so that they do not deepen an overload.
const HEDGE_SHARE: f64 = 0.1;
const MAX_SAVED_HEDGES: f64 = 64.0;

#[derive(Default)]
pub(super) struct LoadTracker(Mutex<State>);

#[derive(Default)]
struct State {
    nodes: HashMap<String, NodeLoad>,
    mean_seconds_per_query: f64,
    spent_hedges: f64,
}

#[derive(Clone, Copy, Default)]
struct NodeLoad {
    queries_in_flight: usize,
    suspected_at: Option<Instant>,
}

impl State {
    fn node(&mut self, node: &str) -> &mut NodeLoad {
        if !self.nodes.contains_key(node) {
            self.nodes.insert(node.into(), NodeLoad::default());
        }
        self.nodes.get_mut(node).expect("it was just inserted")
    }
}

impl LoadTracker {
    /// Whether the node is under suspicion, and the queries that it has in hand.
    pub fn read(&self, node: &str) -> (bool, usize) {
        let load = *self.0.lock().node(node);
        (load.suspected_at.is_some_and(|at| at.elapsed() < SUSPICION_TIME), load.queries_in_flight)
    }

    pub fn suspect(&self, node: &str) {
        self.0.lock().node(node).suspected_at = Some(Instant::now());
    }

    /// Counts queries against a node until the answer is dropped.
    pub fn begin<'a>(&'a self, node: &'a str, queries: usize) -> InFlight<'a> {
        self.0.lock().node(node).queries_in_flight += queries;
        InFlight { loads: self, node, queries, since: Instant::now() }
    }

    /// When a read of so many queries counts as slow.
    pub fn slow_after(&self, queries: usize) -> Duration {
        let seconds = self.0.lock().mean_seconds_per_query * queries as f64 * SLOW_FACTOR;
        Duration::from_secs_f64(seconds).clamp(SOONEST_HEDGE, LATEST_HEDGE)
    }

    /// Takes one hedge from the budget, if it has one.
    pub fn spend_hedge(&self) -> bool {
        let mut state = self.0.lock();
        let affordable = state.spent_hedges + 1.0 <= MAX_SAVED_HEDGES;
        state.spent_hedges += f64::from(u8::from(affordable));
        affordable
    }
}

pub(super) struct InFlight<'a> {
    loads: &'a LoadTracker,
    node: &'a str,
    queries: usize,
    since: Instant,
}

impl InFlight<'_> {
    /// The node has answered.
    pub fn complete(self) {
        let seconds = self.since.elapsed().as_secs_f64() / self.queries.max(1) as f64;
        let mut state = self.loads.0.lock();
        state.mean_seconds_per_query += (seconds - state.mean_seconds_per_query) / 16.0;
        state.spent_hedges = (state.spent_hedges - HEDGE_SHARE).max(0.0);
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.loads.0.lock().node(self.node).queries_in_flight -= self.queries;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hedges_are_earned_by_answered_reads() {
        let loads = LoadTracker::default();
        while loads.spend_hedge() {}
        (0..25).for_each(|_| loads.begin("a", 1).complete());
        assert_eq!([(); 3].map(|()| loads.spend_hedge()), [true, true, false]);
    }

    #[test]
    fn a_dropped_read_no_longer_counts_as_load() {
        let loads = LoadTracker::default();
        let read = loads.begin("a", 8);
        assert_eq!((loads.read("a"), loads.read("b")), ((false, 8), (false, 0)));
        drop(read);
        assert_eq!(loads.read("a"), (false, 0));
    }
}
