//! The second step of a search: Vamana's greedy walk, with pipelined reads.
//!
//! Only the best few candidates are worth a page. Once a page is here, other good candidates with a
//! list on it are expanded for free.

use std::collections::VecDeque;

use dvs_shared::Result;

use super::context::{BATCH, Context, MAX_WIDTH};
use crate::io::{RecordFile, Span};
use crate::pool::{Mark, Pool};
use crate::quantize::Table;
use crate::slot::{Slot, StoredSlot};

/// Free expansions still cost CPU, so they reach only this many times as far as the paid ones.
const FREE_REACH: usize = 4;

struct Read {
    span: Span,
    at: usize,
}

#[derive(Default)]
pub(super) struct Walk {
    reads: VecDeque<Read>,
    started: usize,
    /// Expansions since the top K + B last changed.
    quiet: usize,
    neighbours: Vec<Slot>,
}

impl Walk {
    pub fn reset(&mut self) {
        self.reads.clear();
        (self.started, self.quiet) = (0, 0);
    }

    /// The read that must end before [`Walk::complete_read`], or `None` if the walk is over.
    pub fn awaited(&self) -> Option<usize> {
        self.reads.front().map(|read| read.at)
    }

    pub fn has_settled(&self) -> bool {
        self.quiet >= BATCH
    }

    /// Fills the pipeline.
    pub fn start_reads(&mut self, cx: &mut Context, pool: &mut Pool) {
        let file = &cx.generation.graph.file;
        let expanded = cx.effort.expanded(pool.entries());
        for entry in pool.entries_mut().iter_mut().take(expanded) {
            if self.reads.len() == cx.effort.width {
                return;
            }
            // A point of a run has no neighbours yet.
            let has_list = entry.slot() < cx.generation.linked;
            if !has_list || entry.is(Mark::Requested) || entry.is(Mark::Expanded) {
                continue;
            }
            entry.mark(Mark::Requested);
            let span = file.span(cx.generation.gaps.stored(entry.slot()).0);
            if self.reads.iter().any(|read| read.span == span) {
                continue;
            }
            let at = cx.first_page + self.started % MAX_WIDTH;
            let read = cx.ring.start(file, span, at);
            cx.cost.graph_pages += u64::from(read);
            cx.cost.cache_hits += u64::from(span.pages - read);
            self.reads.push_back(Read { span, at });
            self.started += 1;
        }
    }

    /// Expands the candidates on the oldest page, whose read has ended.
    pub fn complete_read(
        &mut self,
        cx: &mut Context,
        table: &Table,
        pool: &mut Pool,
    ) -> Result<()> {
        let Some(Read { span, at }) = self.reads.pop_front() else { return Ok(()) };
        let (graph, filter) = (&cx.generation.graph, cx.filter());
        let page = cx.ring.finish(&graph.file, span, at)?.page(span.first);
        let (records, gaps) = (RecordFile::records_in(page), &cx.generation.gaps);
        let [start, end] = [records.start, records.end].map(|it| gaps.slot_from(StoredSlot(it)));
        self.neighbours.clear();
        let free = cx.effort.expanded(pool.entries()) * FREE_REACH;
        for (rank, entry) in pool.entries_mut().iter_mut().enumerate() {
            let slot = entry.slot();
            if (start..end).contains(&slot)
                && !entry.is(Mark::Expanded)
                && (rank < free || entry.is(Mark::Requested))
            {
                entry.mark(Mark::Expanded);
                let stored = gaps.stored(slot);
                cx.generation.neighbours(
                    stored,
                    graph.file.extract(stored.0, page, &mut Vec::new())?,
                    &mut self.neighbours,
                )?;
                self.quiet += 1;
            }
        }
        let boundary =
            |pool: &Pool| pool.entries().get(cx.effort.k + BATCH - 1).map(|entry| entry.slot());
        let before = boundary(pool);
        cx.cost.codes_scored += pool.scan(table, filter, Mark::Linked, |scanner| {
            self.neighbours.iter().for_each(|&slot| filter.push(scanner, slot));
        });
        if boundary(pool) != before {
            self.quiet = 0;
        }
        Ok(())
    }
}
