//! A partition's points at one position of its log, and the reads that are not searches.

use std::sync::Arc;

use crc_fast::CrcAlgorithm;
use dvs_shared::{
    Digest, Error, Fields, Filter, Point, PointId, Position, Result, Schema, Scroll, ScrollPage,
};

use super::column_view::{ColumnView, Place};
use super::shape::COPY;

/// A scroll's page ends once it holds this much.
pub(super) const PAGE_BYTES: usize = 4 << 20;
/// What a point takes in a page beyond its vector and payload.
pub(super) const POINT_BYTES: usize = 32;
/// Points read at a time where payloads are wanted, and where sparse vectors or multivectors are.
/// The size of neither is known beforehand.
const PAYLOAD_BATCH: usize = 512;
const EXTRAS_BATCH: usize = 64;

/// A partition's points at one moment. Later writes, merges and rebuilds do not change it.
#[derive(Clone)]
pub struct View {
    /// There is at least one, and all are at the same position.
    pub(super) columns: Vec<Arc<ColumnView>>,
}

/// A column's number, and a place in it.
pub(super) type Home<'a> = (usize, Place<'a>);

impl View {
    pub(crate) fn schema(&self) -> &Schema {
        &self.columns[0].shape.schema
    }

    pub(super) fn position(&self) -> Position {
        self.columns[0].position
    }

    /// What the entries that some column has not flushed count against the buffer's limit.
    pub(super) fn weight_bytes(&self) -> u64 {
        self.columns.iter().map(|column| column.weight_bytes).sum()
    }

    /// The columns that may have points.
    pub(super) fn occupied(&self) -> impl Iterator<Item = &Arc<ColumnView>> {
        self.columns.iter().filter(|column| !column.is_vacant())
    }

    /// The column of the dense vector at `position`.
    pub(super) fn column_of(&self, position: u8) -> Option<&Arc<ColumnView>> {
        self.columns.iter().find(|column| column.shape.position == Some(position))
    }

    /// The least that a point's vectors take in a page.
    pub(super) fn vector_bytes(&self) -> usize {
        self.columns[0].shape.space.vector_bytes()
    }

    pub(super) fn points(&self) -> u64 {
        self.occupied().map(|column| column.points() - column.copies()).sum()
    }

    /// The number of points, or of those that match `filter`.
    pub fn count(&self, filter: Option<&Filter>) -> Result<u64> {
        let Some(filter) = filter else { return Ok(self.points()) };
        self.occupied().map(|column| column.count(filter)).sum()
    }

    /// Those of the points that exist, in the order asked. A part that is not wanted is empty.
    pub fn get(
        &self,
        ids: &[PointId],
        with_payload: bool,
        with_vector: bool,
    ) -> Result<Vec<Point>> {
        let mut homes: Vec<Option<Home>> = vec![None; ids.len()];
        for column in self.occupied() {
            let missing = ids.iter().zip(&homes).filter(|(_, home)| home.is_none());
            let places = column.locate(&missing.map(|(id, _)| *id).collect::<Vec<_>>())?;
            for (home, place) in homes.iter_mut().filter(|home| home.is_none()).zip(places) {
                *home = place.map(|place| (column.shape.at, place));
            }
        }
        let fields = Fields { payload: with_payload, vector: with_vector };
        self.read(&homes.into_iter().flatten().collect::<Vec<_>>(), fields)
    }

    /// Those of `points`, which were read from this view with their payloads, that match.
    pub(super) fn keep_matching(
        &self,
        mut points: Vec<Point>,
        filter: &Filter,
    ) -> Result<Vec<Point>> {
        if !filter.names_vectors() {
            let filter = self.columns[0].filters.bind(filter);
            points.retain(|point| filter.matches(point.id, point.payload.as_deref()));
            return Ok(points);
        }
        let ids: Vec<_> = points.iter().map(|point| point.id).collect();
        let mut matches = vec![false; ids.len()];
        for column in self.occupied() {
            let filter = column.filters.bind(filter);
            for (at, place) in column.locate(&ids)?.into_iter().enumerate() {
                matches[at] |=
                    place.is_some_and(|it| filter.matches_row(&points[at], &column.extras_at(it)));
            }
        }
        Ok(points
            .into_iter()
            .zip(matches)
            .filter_map(|(point, matches)| matches.then_some(point))
            .collect())
    }

    /// The next points in id order.
    pub fn scroll(&self, scroll: &Scroll) -> Result<ScrollPage> {
        if scroll.limit == 0 {
            return Err(Error::invalid("the limit is 0; it must be at least 1"));
        }
        let fields = Fields { payload: scroll.with_payload, vector: scroll.with_vector };
        let vector_bytes = if fields.vector { self.vector_bytes() } else { 0 };
        let limit = (scroll.limit as usize).min(PAGE_BYTES / (POINT_BYTES + vector_bytes));
        let mut homes = Vec::new();
        for column in self.occupied() {
            let places = column.ascending(scroll, limit + 1)?;
            homes.extend(places.into_iter().map(|place| (column.shape.at, place)));
        }
        sort_homes(&mut homes);

        let batch = if fields.vector && self.schema().plain().is_none() {
            EXTRAS_BATCH
        } else if fields.payload && self.occupied().any(|column| column.has_stored_payloads()) {
            PAYLOAD_BATCH
        } else {
            limit
        };
        let (mut points, mut size_bytes) = (Vec::new(), 0);
        'page: for batch in homes[..limit.min(homes.len())].chunks(batch) {
            for point in self.read(batch, fields)? {
                size_bytes += POINT_BYTES + point.size_bytes();
                points.push(point);
                if size_bytes >= PAGE_BYTES {
                    break 'page;
                }
            }
        }
        Ok(ScrollPage { next: homes.get(points.len()).map(|home| home.1.id()), points })
    }

    /// The points at `homes`, in that order.
    pub(super) fn read(&self, homes: &[Home], fields: Fields) -> Result<Vec<Point>> {
        let mut columns = Vec::with_capacity(self.columns.len());
        for column in &self.columns {
            let places = homes.iter().filter(|home| home.0 == column.shape.at).map(|home| home.1);
            let mut rows = column.read(&places.collect::<Vec<_>>(), fields)?;
            if fields.vector {
                self.complete(column, &mut rows)?;
            }
            columns.push(rows.into_iter());
        }
        Ok(homes.iter().filter_map(|home| columns[home.0].next()).collect())
    }

    /// Turns rows of `home` into whole points, with the dense vectors that later columns hold.
    fn complete(&self, home: &ColumnView, rows: &mut [Point]) -> Result<()> {
        if home.shape.is_plain() || rows.is_empty() {
            return Ok(());
        }
        let has =
            |row: &Point, at| home.shape.parts(&row.vector).any(|part| Some(part.position) == at);
        let mut later = Vec::new();
        for column in self.occupied().filter(|column| column.shape.at > home.shape.at) {
            let ids = rows.iter().filter(|row| has(row, column.shape.position)).map(|row| row.id);
            let copies =
                column.get(&ids.collect::<Vec<_>>(), Fields { vector: true, payload: false })?;
            later.push((&column.shape, copies.into_iter().peekable()));
        }
        for row in rows {
            let copies = later.iter_mut().filter_map(|(shape, copies)| {
                Some((*shape, copies.next_if(|copy| copy.id == row.id)?))
            });
            let copies: Vec<_> = copies.collect();
            let dense = copies.iter().filter_map(|(shape, it)| shape.parts(&it.vector).next());
            let vector = self.schema().join(dense.chain(home.shape.parts(&row.vector)));
            if self.schema().parts(&vector).any(|part| part.bytes.is_empty()) {
                let cause = format_args!("a vector of point {} is missing", row.id);
                return Err(Error::damaged(home.filters.folder().path(), cause));
            }
            row.vector = vector;
        }
        Ok(())
    }

    /// Streams every point, in no particular order.
    pub fn for_each_point(&self, each: impl FnMut(&Point) -> Result<()>) -> Result<()> {
        self.for_each_point_in(0, 1, each)
    }

    /// Streams one of `parts` shares of the points, so that several threads can read them all.
    #[doc(hidden)]
    pub fn for_each_point_in(
        &self,
        part: u32,
        parts: u32,
        mut each: impl FnMut(&Point) -> Result<()>,
    ) -> Result<()> {
        for column in self.occupied() {
            if column.shape.is_plain() {
                column.for_each_row_in(part, parts, &mut each)?;
                continue;
            }
            let mut rows = Vec::new();
            let mut hand_over = |rows: &mut Vec<Point>| {
                self.complete(column, rows)?;
                rows.drain(..).try_for_each(|point| each(&point))
            };
            column.for_each_row_in(part, parts, |row| {
                if column.shape.parts(&row.vector).all(|part| part.position != COPY) {
                    rows.push(row.clone());
                }
                if rows.len() < EXTRAS_BATCH { Ok(()) } else { hand_over(&mut rows) }
            })?;
            hand_over(&mut rows)?;
        }
        Ok(())
    }

    /// Sums up the points. Partitions that hold the same ones have the same hash.
    pub fn digest(&self) -> Result<Digest> {
        let mut digest = Digest { position: self.position(), points: self.points(), hash: 0 };
        let mut add = |row: &Point| {
            let mut sum = crc_fast::Digest::new(CrcAlgorithm::Crc64Nvme);
            match row.id {
                PointId::Number(number) => sum.update(&number.to_le_bytes()),
                PointId::Uuid(bytes) => sum.update(&bytes),
            }
            sum.update(&row.vector);
            sum.update(row.payload.as_deref().unwrap_or_default());
            // A CRC is linear: without this, two points could swap a value unnoticed.
            let square = u128::from(sum.finalize()).pow(2);
            digest.hash = digest.hash.wrapping_add(square as u64 ^ (square >> 64) as u64);
            Ok(())
        };
        self.occupied().try_for_each(|column| column.for_each_row_in(0, 1, &mut add))?;
        Ok(digest)
    }
}

/// Puts the rows of several columns in id order, and drops the copies.
pub(super) fn sort_homes(homes: &mut Vec<Home>) {
    homes.sort_by_key(|(column, place)| (place.id(), *column));
    homes.dedup_by_key(|home| home.1.id());
}
