//! Reads a whole collection in id order, with several pages on their way at once.
//!
//! Points that are neighbours by id lie far apart on disk, so one scroll mostly waits for the
//! device. Ids alone are cheap to list: they cut the collection into spans, which are read together.
//!
//! A [`Salvager`] is slower, but goes on after damage: it reads each shard on its own.

use std::cell::Cell;
use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use dvs_files::held_bytes;
use dvs_shared::service::Salvage;
use dvs_shared::transport::{flatten, within};
use dvs_shared::{
    Client, CollectionConfig, Error, ErrorKind, Fields, MAX_BATCH_BYTES, MAX_BATCH_POINTS, Point,
    PointId, Schema, ScrollPage, ScrollRequest,
};
use futures::future::join_all;
use futures::{TryStreamExt, stream};

use crate::budget::MIB;
use crate::target::Session;
use crate::vectors;

const MAX_PAGES_IN_FLIGHT: u64 = 8;
/// The most that a shard returns at once.
const SHARD_PAGE_BYTES: u64 = 4 * MIB;
/// The first pages are small, and show how large the payloads are.
const FIRST_PAGE_POINTS: usize = 16;
/// The first page after a bad block of an id map waits while the node reads the whole map.
const SALVAGE_CALL_TIME: Duration = Duration::from_secs(3600);

pub struct Scroller<'a> {
    client: Client,
    name: &'a str,
    schema: Schema,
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

/// A page is held a few times over: as read from each shard, merged, and written.
fn window_bytes(shards: u32, memory_bytes: u64) -> usize {
    (memory_bytes / u64::from(shards + 7)).clamp(MIB / 4, 16 * MIB) as usize
}

/// How many points like these make a page of `page_bytes`.
fn fitting_points(points: &[Point], page_bytes: usize) -> usize {
    (page_bytes * points.len() / held_bytes(points).max(1)).clamp(1, MAX_BATCH_POINTS)
}

impl<'a> Scroller<'a> {
    pub fn new(session: &'a Session, config: &CollectionConfig, memory_bytes: u64) -> Self {
        let shards = config.shards;
        // Where payloads suddenly grow, every page in flight may be as large as a server allows.
        let largest_bytes = MAX_BATCH_BYTES as u64 + u64::from(shards) * SHARD_PAGE_BYTES;
        Self {
            client: session.bulk_client(),
            name: &session.name,
            schema: config.schema(),
            pages_in_flight: (memory_bytes / largest_bytes).clamp(1, MAX_PAGES_IN_FLIGHT) as usize,
            window_bytes: window_bytes(shards, memory_bytes),
        }
    }

    pub async fn for_each_page(
        &self,
        mut each: impl FnMut(Vec<Point>) -> Result<()>,
    ) -> Result<()> {
        let page_points = &Cell::new(FIRST_PAGE_POINTS);
        let page_bytes = self.window_bytes / self.pages_in_flight;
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
                page_points.set(fitting_points(&page.points, page_bytes));
                page.points.retain(|point| span.reaches(point.id));
                each(page.points)?;
                let Some(next) = page.next.filter(|next| span.reaches(*next)) else { break };
                page = self.page(Some(next), page_points.get(), Fields::ALL).await?;
            }
        }
        Ok(())
    }

    async fn page(
        &self,
        from: Option<PointId>,
        limit: usize,
        fields: Fields,
    ) -> Result<ScrollPage> {
        let mut request = ScrollRequest::new(limit, fields);
        request.from = from;
        Ok(vectors::scroll(&self.client, self.name, &self.schema, request).await?)
    }
}

/// Reads every point that any in-sync replica can read, in id order.
pub struct Salvager<'a> {
    session: &'a Session,
    cursors: Vec<Cursor>,
    /// What one shard's page should hold.
    pub window_bytes: usize,
}

/// What a [`Salvager`] had to leave out.
#[derive(Default)]
pub struct Skipped {
    pub points: u64,
    /// Points without a readable id. Another replica may have given some of them.
    pub unidentified: u64,
    /// The shards that could not be read to their end, each with the cause.
    pub shards: Vec<(u32, Error)>,
}

/// How far one shard has been read.
struct Cursor {
    shard: u32,
    /// Read, and waiting for the other shards to come as far.
    points: Vec<Point>,
    next: Option<PointId>,
    has_ended: bool,
    page_points: usize,
}

impl<'a> Salvager<'a> {
    pub fn new(session: &'a Session, shards: u32, memory_bytes: u64) -> Self {
        let cursor = |shard| Cursor {
            shard,
            points: Vec::new(),
            next: None,
            has_ended: false,
            page_points: FIRST_PAGE_POINTS,
        };
        let cursors = (0..shards).map(cursor).collect();
        Self { session, cursors, window_bytes: window_bytes(shards, memory_bytes) }
    }

    /// Whether a shard that answers has any UUID.
    pub async fn has_uuids(&self) -> bool {
        let first = Some(PointId::Uuid([0; 16]));
        let pages = join_all(self.cursors.iter().map(|it| self.page(it.shard, first, 1))).await;
        pages.into_iter().flatten().any(|page| !page.points.is_empty() || page.next.is_some())
    }

    pub async fn for_each_page(
        mut self,
        mut each: impl FnMut(Vec<Point>) -> Result<()>,
    ) -> Result<Skipped> {
        let mut skipped = Skipped::default();
        while self.cursors.iter().any(|cursor| !cursor.has_ended) {
            self.refill(&mut skipped).await?;
            // Beyond this id, some shard may have points that it has not shown.
            let end = self.cursors.iter().filter_map(|cursor| cursor.next).min();
            let mut points = Vec::new();
            for cursor in &mut self.cursors {
                let ready = cursor.points.partition_point(|it| end.is_none_or(|end| it.id < end));
                points.extend(cursor.points.drain(..ready));
            }
            points.sort_by_key(|point| point.id);
            each(points)?;
        }
        Ok(skipped)
    }

    /// Reads the next page of each shard that has no points waiting.
    async fn refill(&mut self, skipped: &mut Skipped) -> Result<()> {
        let empty = self.cursors.iter().filter(|it| it.points.is_empty() && !it.has_ended);
        let read =
            async |it: &Cursor| (it.shard, self.page(it.shard, it.next, it.page_points).await);
        let pages = join_all(empty.map(read)).await;
        for (shard, page) in pages {
            let page = match page {
                Ok(page) => page,
                Err(error) if error.kind() == ErrorKind::Invalid => return Err(error.into()),
                Err(error) => {
                    // It is not the shard's fault if the server or the collection is gone.
                    self.session.client.describe(&self.session.name).await?;
                    skipped.shards.push((shard, error));
                    Salvage::default()
                }
            };
            skipped.points += page.unreadable.len() as u64;
            skipped.unidentified += page.unidentified;
            let cursor = &mut self.cursors[shard as usize];
            if !page.points.is_empty() {
                cursor.page_points = fitting_points(&page.points, self.window_bytes);
            }
            (cursor.points, cursor.next) = (page.points, page.next);
            cursor.has_ended = page.next.is_none();
        }
        Ok(())
    }

    async fn page(
        &self,
        shard: u32,
        from: Option<PointId>,
        limit: usize,
    ) -> Result<Salvage, Error> {
        let (service, name) = (self.session.client.service(), self.session.name.clone());
        flatten(service.salvage(within(SALVAGE_CALL_TIME), name, shard, from, limit as u32).await)
    }
}
