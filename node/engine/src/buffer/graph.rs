//! A Vamana graph over the buffer's oldest rows, linked by one thread while any number search.
//!
//! Edges are atomics. A search that meets a list while it is rewritten sees some old and some new
//! neighbours, and each of them is a valid row.

use std::sync::atomic::{AtomicU32, Ordering};

use dvs_shared::Metric;
use parking_lot::Mutex;

use super::rows::Rows;
use crate::distance::{Query, between};
use crate::model::Model;

/// Up to this many rows, comparing them all costs little more than a walk, and it is exact.
const COMPARED_ROWS: usize = 2048;
/// The same for a scan of codes, of this size in all.
const SCANNED_CODE_BYTES: usize = 2 << 20;
/// Unlinked rows that are not worth waking a thread for.
const LINK_LAG_ROWS: u32 = 64;
/// The neighbours that pruning keeps.
const DEGREE: usize = 20;
/// A list grows to this before it is pruned again.
const EDGES: usize = 30;
const LINK_LIST: usize = 48;
/// Applied to squared distances.
const ALPHA: f32 = 1.2;
const NO_ROW: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Graph {
    nodes: boxcar::Vec<Node>,
    linking: Mutex<()>,
}

struct Node {
    edges: [AtomicU32; EDGES],
    /// Each row hangs under its nearest older row, by edges that are never pruned. So every row
    /// is reachable from the first, duplicates and outliers too.
    first_child: AtomicU32,
    next_sibling: u32,
}

impl Node {
    fn edges(&self) -> impl Iterator<Item = u32> {
        self.edges.iter().map(|edge| edge.load(Ordering::Relaxed)).take_while(|&row| row != NO_ROW)
    }

    fn set_edges(&self, rows: &[u32]) {
        for (at, edge) in self.edges.iter().enumerate() {
            edge.store(rows.get(at).copied().unwrap_or(NO_ROW), Ordering::Relaxed);
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub row: u32,
    pub distance: f32,
    expanded: bool,
}

impl Graph {
    /// Whether searches of the first `count` rows scan some that they had better walk.
    pub(super) fn wants_linking(&self, model: Option<&Model>, count: u32) -> bool {
        let code_bytes = model.map(|model| model.codebook.code_bytes());
        let scanned = code_bytes.map_or(COMPARED_ROWS, |bytes| SCANNED_CODE_BYTES / bytes);
        count as usize > scanned && self.linked() + LINK_LAG_ROWS <= count
    }

    /// Links a few more of the first `count` rows.
    pub(super) fn link_some(&self, rows: &Rows, count: u32) {
        let _only_linker = self.linking.lock();
        let unlinked = count.saturating_sub(self.linked());
        (0..unlinked.min(LINK_LAG_ROWS)).for_each(|_| self.link_next(rows));
    }

    /// The rows that are in the graph.
    pub(super) fn linked(&self) -> u32 {
        self.nodes.count() as u32
    }

    /// About the `list` nearest among the first `linked` rows, dead ones included, nearest first.
    pub(super) fn walk(
        &self,
        rows: &Rows,
        query: &Query,
        linked: u32,
        list: usize,
    ) -> Vec<Candidate> {
        let mut seen = vec![0u64; (linked as usize).div_ceil(64)];
        let mut best: Vec<Candidate> = Vec::with_capacity(list + 1);
        // Rows spread over the buffer's history make a start in each cluster likely.
        let mut fresh: Vec<u32> = (0..linked).step_by((linked as usize / 16).max(1)).collect();
        let mut vectors = Vec::with_capacity(EDGES + 2);
        loop {
            fresh.retain(|&row| {
                seen.get_mut(row as usize / 64).is_some_and(|word| {
                    let unseen = row < linked && *word & 1 << (row % 64) == 0;
                    *word |= 1 << (row % 64);
                    unseen
                })
            });
            // Touching all the vectors first lets their cache misses overlap.
            vectors.extend(fresh.iter().map(|&row| &rows.point(row).vector[..]));
            let lines = vectors.iter().flat_map(|vector| vector.iter().step_by(64).take(8));
            std::hint::black_box(lines.fold(0, |all, byte| all ^ byte));
            for (row, vector) in fresh.drain(..).zip(vectors.drain(..)) {
                let distance = query.distance(vector);
                if best.get(list - 1).is_none_or(|last| distance < last.distance) {
                    let at = best.partition_point(|known| known.distance <= distance);
                    best.insert(at, Candidate { row, distance, expanded: false });
                    best.truncate(list);
                }
            }
            let Some(next) = best.iter_mut().find(|known| !known.expanded) else { return best };
            next.expanded = true;
            if let Some(node) = self.nodes.get(next.row as usize) {
                fresh.extend(node.edges());
                fresh.extend([node.first_child.load(Ordering::Relaxed), node.next_sibling]);
            }
        }
    }

    fn link_next(&self, rows: &Rows) {
        let row = self.linked();
        let query = Query::from_vec(rows.space, rows.space.widen(&rows.point(row).vector));
        let near = self.walk(rows, &query, row, LINK_LIST);
        let neighbours = prune(rows, near.iter().map(|found| (found.distance, found.row)));
        let parent = near.first().map(|found| &self.nodes[found.row as usize].first_child);
        let node = Node {
            edges: [const { AtomicU32::new(NO_ROW) }; EDGES],
            first_child: AtomicU32::new(NO_ROW),
            next_sibling: parent.map_or(NO_ROW, |first_child| first_child.load(Ordering::Relaxed)),
        };
        node.set_edges(&neighbours);
        self.nodes.push(node);
        if let Some(first_child) = parent {
            first_child.store(row, Ordering::Relaxed);
        }
        neighbours.into_iter().for_each(|neighbour| self.add_edge(rows, neighbour, row));
    }

    fn add_edge(&self, rows: &Rows, from: u32, to: u32) {
        let node = &self.nodes[from as usize];
        if let Some(free) = node.edges.get(node.edges().count()) {
            return free.store(to, Ordering::Relaxed);
        }
        let mut near: Vec<_> =
            node.edges().chain([to]).map(|row| (apart(rows, from, row), row)).collect();
        near.sort_by(|a, b| a.0.total_cmp(&b.0));
        node.set_edges(&prune(rows, near.into_iter()));
    }
}

/// Keeps those of the candidates, nearest first, that no nearer one leads to.
fn prune(rows: &Rows, candidates: impl Iterator<Item = (f32, u32)>) -> Vec<u32> {
    // A negated dot product has no zero from which to scale.
    let alpha = if rows.space.metric == Metric::Dot { 1.0 } else { ALPHA };
    let mut kept = Vec::with_capacity(DEGREE);
    for (distance, row) in candidates {
        if kept.len() == DEGREE {
            break;
        }
        if kept.iter().all(|&nearer| alpha * apart(rows, nearer, row) > distance) {
            kept.push(row);
        }
    }
    kept
}

fn apart(rows: &Rows, a: u32, b: u32) -> f32 {
    between(rows.space, &rows.point(a).vector, &rows.point(b).vector)
}
