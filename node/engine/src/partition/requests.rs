//! The newest request ids in the log, by which a retry is recognised.

use std::collections::{HashMap, VecDeque};

use dvs_shared::{Position, RequestId, Seq};

const REMEMBERED: usize = 65_536;
/// How many outlive both their log file and the process.
const STORED: usize = 16_384;

#[derive(Default)]
pub(super) struct Requests {
    oldest_first: VecDeque<(RequestId, Position)>,
    positions: HashMap<RequestId, Position>,
}

impl Requests {
    pub fn position(&self, request: RequestId) -> Option<Position> {
        self.positions.get(&request).copied()
    }

    /// Ignores a position that is no newer than all before it, so a replay changes nothing.
    pub fn note(&mut self, request: RequestId, position: Position) {
        if self.oldest_first.back().is_some_and(|newest| newest.1.seq >= position.seq) {
            return;
        }
        self.oldest_first.push_back((request, position));
        self.positions.insert(request, position);
        if self.oldest_first.len() > REMEMBERED
            && let Some((oldest, _)) = self.oldest_first.pop_front()
        {
            self.positions.remove(&oldest);
        }
    }

    pub fn forget_after(&mut self, keep: Seq) {
        while let Some((request, _)) = self.oldest_first.pop_back_if(|newest| newest.1.seq > keep) {
            self.positions.remove(&request);
        }
    }

    /// Those for a manifest that covers the log up to `seq`.
    pub fn to_store(&self, seq: Seq) -> Vec<(RequestId, Position)> {
        let end = self.oldest_first.partition_point(|(_, position)| position.seq <= seq);
        self.oldest_first.range(end.saturating_sub(STORED)..end).copied().collect()
    }
}
