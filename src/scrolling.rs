//! Reads a whole collection in id order, with several pages on their way at once.
//!
//! Points that are neighbours by id lie far apart on disk, so one scroll mostly waits for the
//! device. Ids alone are cheap to list: they cut the collection into spans, which are read together.

use std::cell::Cell;
use std::pin::pin;

use anyhow::Result;
use dvs_files::held_bytes;
use dvs_shared::{
    Client, Fields, MAX_BATCH_BYTES, MAX_BATCH_POINTS, Point, PointId, ScrollPage, ScrollRequest,
};
use futures::{TryStreamExt, stream};

use crate::budget::MIB;
use crate::target::Session;

const MAX_PAGES_IN_FLIGHT: u64 = 8;
/// The most that a shard returns at once.
const SHARD_PAGE_BYTES: u64 = 4 * MIB;
/// The first pages are small, and show how large the payloads are.
const FIRST_PAGE_POINTS: usize = 16;

pub struct Scroller<'a> {
    client: Client,
    name: &'a str,
    pages_in_flight: usize,
    /// What the pages in flight should hold together.
    pub window_bytes: usize,
}

/// The ids from `from` up to but not including `end`. `None` is the collection's start or end.
#[derive(Clone, Copy)]
struct Span {
    from: Option<PointId>,
    end: Option<PointId>,
    /// How many it had when they were listed, at most.
    points: usize,
}

impl Span {
    fn reaches(self, id: PointId) -> bool {
        self.end.is_none_or(|end| id < end)
    }
}

impl<'a> Scroller<'a> {
    pub fn new(session: &'a Session, shards: u32, memory_bytes: u64) -> Self {
        // A page is held a few times over: as read from each shard, merged, and written.
        let window_bytes = (memory_bytes / u64::from(shards + 7)).clamp(MIB / 4, 16 * MIB);
        // Where payloads suddenly grow, every page in flight may be as large as a server allows.
        let largest_bytes = MAX_BATCH_BYTES as u64 + u64::from(shards) * SHARD_PAGE_BYTES;
        Self {
            client: session.bulk_client(),
            name: &session.name,
            pages_in_flight: (memory_bytes / largest_bytes).clamp(1, MAX_PAGES_IN_FLIGHT) as usize,
            window_bytes: window_bytes as usize,
        }
    }

    /// UUIDs come after all numbers.
    pub async fn has_uuids(&self) -> Result<bool> {
        let page = self.page(Some(PointId::Uuid([0; 16])), 1, Fields::NONE).await?;
        Ok(!page.points.is_empty())
    }

    pub async fn for_each_page(
        &self,
        mut each: impl FnMut(Vec<Point>) -> Result<()>,
    ) -> Result<()> {
        let page_points = &Cell::new(FIRST_PAGE_POINTS);
        let spans = stream::try_unfold(Some(None), |start| async move {
            let Some(from) = start else { return anyhow::Ok(None) };
            let points = page_points.get();
            let end = self.page(from, points, Fields::NONE).await?.next;
            Ok(Some((Span { from, end, points }, end.map(Some))))
        });
        let first_page = |span: Span| async move {
            anyhow::Ok((span, self.page(span.from, span.points, Fields::ALL).await?))
        };
        let mut pages = pin!(spans.map_ok(first_page).try_buffered(self.pages_in_flight));
        while let Some((span, mut page)) = pages.try_next().await? {
            // Writes and large payloads make a page end before or after its span does.
            loop {
                page_points.set(self.fitting_points(&page.points));
                page.points.retain(|point| span.reaches(point.id));
                each(page.points)?;
                let Some(next) = page.next.filter(|next| span.reaches(*next)) else { break };
                page = self.page(Some(next), page_points.get(), Fields::ALL).await?;
            }
        }
        Ok(())
    }

    /// How many points like these make a page.
    fn fitting_points(&self, points: &[Point]) -> usize {
        let page_bytes = self.window_bytes / self.pages_in_flight;
        (page_bytes * points.len() / held_bytes(points).max(1)).clamp(1, MAX_BATCH_POINTS)
    }

    async fn page(
        &self,
        from: Option<PointId>,
        limit: usize,
        fields: Fields,
    ) -> Result<ScrollPage> {
        let mut request = ScrollRequest::new(limit, fields);
        request.from = from;
        Ok(self.client.scroll(self.name, request).await?)
    }
}
