//! What the clients saw, and the checks of it.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use todc_utils::{Action, History, Specification, WGLChecker};

/// What an id holds. Each write has a number of its own, and `None` is no point.
pub type Value = Option<u32>;

/// When a call was made and answered, from the start of the run. A write that failed may take
/// effect at any later time, so it ends at [`NEVER`].
pub type Span = Range<Duration>;

pub const NEVER: Duration = Duration::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Write(Value),
    Read(Value),
}

/// Everything that happened to one id.
#[derive(Clone, Debug, Default)]
pub struct Register {
    pub operations: Vec<(Span, Operation)>,
    /// What searches that had to return the id, if it existed, found.
    pub searches: Vec<(Span, Value)>,
}

pub type Registers = BTreeMap<u64, Register>;

impl Specification for Register {
    type State = Value;
    type Operation = Operation;

    fn init() -> Value {
        None
    }

    fn apply(operation: &Operation, held: &Value) -> (bool, Value) {
        match *operation {
            Operation::Write(value) => (true, value),
            Operation::Read(value) => (value == *held, value),
        }
    }
}

impl Register {
    pub fn is_linearizable(&self) -> bool {
        let seen = |(_, operation): &(Span, Operation)| match *operation {
            Operation::Read(value) => Some(value),
            Operation::Write(_) => None,
        };
        let seen: HashSet<_> = self.operations.iter().filter_map(seen).collect();
        // A failed write that nobody saw fits at the very end, and would only slow the checker.
        let matters = |(span, operation): &&(Span, Operation)| match operation {
            Operation::Write(value) => span.end != NEVER || seen.contains(value),
            Operation::Read(_) => true,
        };
        let mut actions = Vec::new();
        for (number, (span, operation)) in self.operations.iter().filter(matters).enumerate() {
            actions.push(((span.start, false), number, Action::Call(*operation)));
            actions.push(((span.end, true), number, Action::Response(*operation)));
        }
        actions.sort_by_key(|action| action.0);
        let actions: Vec<_> = actions.into_iter().map(|(_, by, action)| (by, action)).collect();
        actions.is_empty() || WGLChecker::<Self>::is_linearizable(History::from_actions(actions))
    }

    /// A search that found what no write had stored by its end, or what an acknowledged write had
    /// replaced by its start. Searches may see a write in flight, so they need not be linearizable.
    pub fn stale_search(&self) -> Option<&(Span, Value)> {
        let mut writes = vec![(Duration::ZERO..Duration::ZERO, None)];
        for (span, operation) in &self.operations {
            if let Operation::Write(value) = operation {
                writes.push((span.clone(), *value));
            }
        }
        self.searches.iter().find(|(search, found)| {
            let acknowledged = writes.iter().filter(|(span, _)| span.end < search.start);
            let newest = acknowledged.map(|(span, _)| span.start).max().unwrap_or_default();
            let explains = |(span, value): &(Span, Value)| {
                value == found && span.start <= search.end && span.end >= newest
            };
            !writes.iter().any(explains)
        })
    }
}

#[test]
fn the_checks_tell_right_histories_from_wrong_ones() {
    use Operation::{Read, Write};
    let at = |start, end| Duration::from_secs(start)..Duration::from_secs(end);
    let register = |last: &[(Span, Operation)], searches: &[(Span, Value)]| {
        let failed = (Duration::from_secs(7)..NEVER, Write(Some(3)));
        let first = [(at(1, 2), Write(Some(1))), (at(3, 6), Write(None)), failed];
        Register { operations: [&first[..], last].concat(), searches: searches.to_vec() }
    };
    let reads = |reads: &[(Span, Operation)]| register(reads, &[]).is_linearizable();
    assert!(reads(&[
        (at(4, 5), Read(Some(1))),
        (at(8, 9), Read(None)),
        (at(20, 21), Read(Some(3)))
    ]));
    assert!(!reads(&[(at(8, 9), Read(Some(1)))]), "a deleted point came back");
    assert!(!reads(&[(at(8, 9), Read(Some(3))), (at(10, 11), Read(None))]), "a write was undone");

    let finds = |span, value| register(&[], &[(span, value)]).stale_search().is_none();
    assert!(finds(at(4, 5), Some(1)) && finds(at(4, 5), None) && finds(at(8, 9), Some(3)));
    assert!(!finds(at(8, 9), Some(1)), "a deleted point was found");
    assert!(!finds(at(4, 5), Some(3)), "a point was found before it was written");
}
