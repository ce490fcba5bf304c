//! The step after a search that wants more than ids: it reads the hits' payloads.

use std::collections::VecDeque;

use dvs_shared::{Point, Result};

use super::context::{Context, QUERY_PAGES};
use crate::io::Span;
use crate::segment::Unpacker;
use crate::slot::Slot;

struct Read {
    point: usize,
    source: usize,
    row: u32,
    span: Span,
    at: usize,
}

#[derive(Default)]
pub(super) struct Fetcher {
    /// One for each hit, in order.
    pub points: Vec<Point>,
    /// The points whose reads have not been started, each with its slot.
    waiting: VecDeque<(usize, Slot)>,
    reads: VecDeque<Read>,
    joined: Vec<u8>,
}

impl Fetcher {
    pub fn reset(&mut self) {
        self.points.clear();
        self.waiting.clear();
        self.reads.clear();
    }

    pub fn push(&mut self, point: Point, payload_of: Option<Slot>) {
        self.waiting.extend(payload_of.map(|slot| (self.points.len(), slot)));
        self.points.push(point);
    }

    /// The read that must end before [`Fetcher::complete_read`], or `None` if the round is over.
    pub fn awaited(&self) -> Option<usize> {
        self.reads.front().map(|read| read.at)
    }

    /// Starts as many reads as the query has memory for. With none to await, all is fetched.
    pub fn next_round(&mut self, cx: &mut Context, unpacker: &mut Unpacker) -> Result<()> {
        let (store, mut used) = (&cx.generation.payloads, 0);
        while let Some(&(point, slot)) = self.waiting.front() {
            if let Some((source, row)) = store.locate(slot) {
                let payloads = &store.sources()[source].payloads;
                let span = payloads.file.span(row);
                if span.pages as usize > QUERY_PAGES {
                    self.points[point].payload = payloads.reader().get(row, unpacker)?;
                } else if used + span.pages as usize > QUERY_PAGES {
                    break;
                } else {
                    let at = cx.first_page + used;
                    cx.ring.start(&payloads.file, span, at);
                    self.reads.push_back(Read { point, source, row, span, at });
                    used += span.pages as usize;
                }
            }
            self.waiting.pop_front();
        }
        Ok(())
    }

    /// Unpacks the payload of the oldest read, which has ended.
    pub fn complete_read(&mut self, cx: &mut Context, unpacker: &mut Unpacker) -> Result<()> {
        let Some(Read { point, source, row, span, at }) = self.reads.pop_front() else {
            return Ok(());
        };
        let payloads = &cx.generation.payloads.sources()[source].payloads;
        let pages = cx.ring.finish(&payloads.file, span, at)?;
        let record = pages.record(row, span, &mut self.joined)?;
        self.points[point].payload = unpacker.unpack(payloads, row, record)?;
        Ok(())
    }
}
