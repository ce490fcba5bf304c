//! One column's rows at one position of the log.

use std::sync::Arc;

use dvs_shared::{Fields, Filter, Point, PointId, Position, Result, Scroll};
use itertools::Itertools;
use roaring::RoaringBitmap;

use super::shape::{COPY, Shape};
use crate::buffer::{Buffer, Edits};
use crate::filter::{Filters, Matches};
use crate::generation::Generation;
use crate::slot::{Slot, SlotRange, SlotSet};

/// Slots whose ids are read at a time.
const BATCH: usize = 512;
/// Below this share of matches, reading them all is cheaper than walking the id map.
const SPARSE_ONE_IN: u64 = 2048;

/// A generation, and what the log's later entries have changed. Later writes do not change it.
#[derive(Clone)]
pub(super) struct ColumnView {
    pub shape: Arc<Shape>,
    pub position: Position,
    pub generation: Option<Arc<Generation>>,
    /// The generation's slots whose points were deleted or replaced since.
    pub deleted: Arc<SlotSet>,
    pub buffer: Buffer,
    /// The payloads that were set since, for slots that are not deleted.
    pub edits: Edits,
    /// What the entries since the generation count against the buffer's limit.
    pub weight_bytes: u64,
    pub filters: Arc<Filters>,
}

#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    Buffer(&'a Point),
    Index(PointId, Slot),
}

impl Place<'_> {
    pub fn id(&self) -> PointId {
        match *self {
            Self::Buffer(point) => point.id,
            Self::Index(id, _) => id,
        }
    }
}

/// A copy in which the parts that are not wanted are empty.
pub(super) fn wanted_parts(point: &Point, fields: Fields) -> Point {
    Point {
        id: point.id,
        vector: if fields.vector { point.vector.clone() } else { Vec::new() },
        payload: if fields.payload { point.payload.clone() } else { None },
    }
}

impl ColumnView {
    /// Exactly the rows of `generation`, which covers the log up to `position`.
    pub fn of(
        (shape, filters): (Arc<Shape>, Arc<Filters>),
        generation: Option<Arc<Generation>>,
        position: Position,
    ) -> Self {
        let model = generation.as_ref().map(|generation| generation.layout.model.clone());
        let (deleted, buffer) = (Arc::default(), Buffer::new(shape.space.vector_bytes(), model));
        let edits = Edits::new();
        Self { shape, position, generation, deleted, buffer, edits, weight_bytes: 0, filters }
    }

    /// As [`ColumnView::of`], for the same column.
    pub fn restarted(&self, generation: Option<Arc<Generation>>, position: Position) -> Self {
        Self::of((self.shape.clone(), self.filters.clone()), generation, position)
    }

    /// Whether it has had no row at any position since the last that it covers.
    pub fn is_vacant(&self) -> bool {
        self.generation.is_none() && self.buffer.rows() == 0
    }

    /// Adds the newest rows to the buffer's payload indexes, so that no query has to.
    pub fn index_buffer(&self) {
        if let Some(fields) = self.filters.fields() {
            let fields: Vec<_> = fields.iter().collect();
            self.buffer.index(&fields);
            self.edits.rows.index(&fields);
        }
    }

    /// Whether the matches of `filter` can be had without reading many payloads.
    pub fn filters_quickly(&self, filter: &Filter) -> bool {
        let filter = &self.filters.bind(filter);
        self.generation.iter().all(|generation| self.filters.is_quick(generation, filter))
            && self.buffer.is_quick(filter)
            && self.edits.rows.is_quick(filter)
    }

    /// Copies are among them.
    pub fn points(&self) -> u64 {
        let indexed = self.generation.as_ref().map_or(0, |generation| generation.points());
        indexed - self.deleted.len() + self.buffer.points()
    }

    pub fn copies(&self) -> u64 {
        if !self.shape.has_copies() {
            return 0;
        }
        let stored = self.generation.iter().map(|it| it.having(COPY).difference_len(&self.deleted));
        stored.sum::<u64>() + self.buffer.having(COPY).intersection_len(&self.buffer.live())
    }

    /// The points that are at home here and match.
    pub fn count(&self, filter: &Filter) -> Result<u64> {
        let indexed = match self.shape.has_copies() {
            true => self.home_slots(Some(filter))?.len(),
            false => {
                self.matching_slots(Some(filter))?.map_or(0, |it| it.len_without(&self.deleted))
            }
        };
        Ok(indexed + self.home_rows(Some(filter))?.len())
    }

    /// Deleted slots are among them.
    pub fn matching_slots(&self, filter: Option<&Filter>) -> Result<Option<Arc<Matches>>> {
        let Some((generation, filter)) = self.generation.as_ref().zip(filter) else {
            return Ok(None);
        };
        let filter = &self.filters.bind(filter);
        let stored = self.filters.matching(generation, filter)?;
        Ok(Some(Arc::new(Matches::new(stored, &self.edits.slots, &self.edits.matching(filter)?))))
    }

    /// The buffer's live rows that match.
    pub fn live_rows(&self, filter: Option<&Filter>) -> Result<RoaringBitmap> {
        filter.map_or_else(
            || Ok(self.buffer.live()),
            |it| self.buffer.matching(&self.filters.bind(it)),
        )
    }

    /// Those of them that are no copies.
    pub fn home_rows(&self, filter: Option<&Filter>) -> Result<RoaringBitmap> {
        let rows = self.live_rows(filter)?;
        Ok(if self.shape.has_copies() { rows - self.buffer.having(COPY) } else { rows })
    }

    /// The live slots that match, and are no copies.
    pub fn home_slots(&self, filter: Option<&Filter>) -> Result<SlotSet> {
        let Some(generation) = &self.generation else { return Ok(SlotSet::new()) };
        let slots =
            self.matching_slots(filter)?.map_or_else(|| generation.live(), |it| it.to_set());
        Ok(slots - &*self.deleted - &*generation.having(COPY))
    }

    /// The points among `slots` and `rows` whose payloads are in no file yet.
    pub fn unflushed(&self, slots: &SlotSet, rows: &RoaringBitmap) -> impl Iterator<Item = &Point> {
        let edited = self.edits.sorted().into_iter().filter(|(slot, _)| slots.contains(*slot));
        edited.map(|(_, point)| point).chain(rows.iter().map(|row| self.buffer.point(row)))
    }

    pub fn has_stored_payloads(&self) -> bool {
        !self.edits.slots.is_empty()
            || self.generation.iter().any(|it| it.payloads.files().next().is_some())
    }

    /// Where the row of each id is, if it has one.
    pub fn locate(&self, ids: &[PointId]) -> Result<Vec<Option<Place<'_>>>> {
        let slots = match &self.generation {
            Some(generation) => generation.lookup(ids)?,
            None => vec![None; ids.len()],
        };
        let place = |(&id, slot): (&PointId, Option<Slot>)| {
            let indexed = slot.filter(|slot| !self.deleted.contains(*slot));
            indexed
                .map(|slot| Place::Index(id, slot))
                .or_else(|| self.buffer.get(id).map(Place::Buffer))
        };
        Ok(ids.iter().zip(slots).map(place).collect())
    }

    /// Those of the rows that exist, in the order asked.
    pub fn get(&self, ids: &[PointId], fields: Fields) -> Result<Vec<Point>> {
        self.read(&self.locate(ids)?.into_iter().flatten().collect::<Vec<_>>(), fields)
    }

    /// Enough of a row's extras to tell which vectors it has.
    pub fn extras_at(&self, place: Place) -> Vec<u8> {
        match place {
            Place::Buffer(row) => row.vector[self.shape.space.vector_bytes()..].to_vec(),
            Place::Index(_, slot) => {
                self.generation.iter().flat_map(|it| it.empty_extras(slot)).collect()
            }
        }
    }

    pub fn ids_of(&self, slots: &[Slot]) -> Result<Vec<PointId>> {
        self.generation.as_ref().map_or(Ok(Vec::new()), |generation| generation.ids_of(slots))
    }

    /// The `limit` lowest ids of some live slots.
    pub fn lowest_ids(&self, slots: &SlotSet, limit: usize) -> Result<Vec<PointId>> {
        let Some(generation) = self.generation.as_ref().filter(|_| limit > 0) else {
            return Ok(Vec::new());
        };
        // The walk meets one of them in every `points / slots` ids, and a read costs as much as
        // passing a few hundred.
        if slots.len().pow(2) * 256 > generation.points() * limit as u64 && slots.len() > 16 {
            let ids = generation.ids_from(None).filter_ok(|(_, slot)| slots.contains(*slot));
            return ids.map_ok(|(id, _)| id).take(limit).collect();
        }
        let mut ids = generation.ids_of(&slots.iter().collect::<Vec<_>>())?;
        ids.sort_unstable();
        ids.truncate(limit);
        Ok(ids)
    }

    /// At least the `limit` lowest ids that a scroll wants, in any order.
    pub fn ascending(&self, scroll: &Scroll, limit: usize) -> Result<Vec<Place<'_>>> {
        let rows = scroll.filter.as_ref().map(|filter| self.live_rows(Some(filter))).transpose()?;
        let buffered = self.buffer.ascending(scroll.first, rows.as_ref(), limit);
        let mut places: Vec<_> = buffered.into_iter().map(Place::Buffer).collect();
        let Some(generation) = &self.generation else { return Ok(places) };
        let allowed = self.matching_slots(scroll.filter.as_ref())?;
        if let Some(few) =
            allowed.as_ref().filter(|few| few.len() * SPARSE_ONE_IN < generation.points())
        {
            let slots = few.range(generation.layout.all());
            let slots: Vec<Slot> = slots.filter(|slot| !self.deleted.contains(*slot)).collect();
            for slots in slots.chunks(BATCH) {
                let found = generation.ids_of(slots)?.into_iter().zip(slots);
                let wanted = found.filter(|(id, _)| Some(*id) >= scroll.first);
                places.extend(wanted.map(|(id, &slot)| Place::Index(id, slot)));
            }
            return Ok(places);
        }
        let wanted = generation.ids_from(scroll.first).filter_ok(|&(_, slot)| {
            !self.deleted.contains(slot) && allowed.as_ref().is_none_or(|it| it.contains(slot))
        });
        for entry in wanted.take(limit) {
            places.push(entry.map(|(id, slot)| Place::Index(id, slot))?);
        }
        Ok(places)
    }

    pub fn read(&self, places: &[Place], fields: Fields) -> Result<Vec<Point>> {
        let (mut points, mut stored_at, mut slots) = (Vec::new(), Vec::new(), Vec::new());
        for (at, place) in places.iter().enumerate() {
            points.push(match *place {
                Place::Buffer(point) => wanted_parts(point, fields),
                Place::Index(id, slot) => {
                    stored_at.push(at);
                    slots.push(slot);
                    Point { id, vector: Vec::new(), payload: None }
                }
            });
        }
        match &self.generation {
            Some(generation) if fields.vector => {
                let stored =
                    stored_at.iter().copied().zip(generation.read_rows(&slots, fields.payload)?);
                stored.for_each(|(at, point)| points[at] = point);
            }
            Some(generation) if fields.payload => {
                let stored = stored_at.iter().copied().zip(generation.payloads.read(&slots)?);
                stored.for_each(|(at, payload)| points[at].payload = payload);
            }
            _ => {}
        }
        if fields.payload {
            stored_at.into_iter().for_each(|at| self.edits.apply(&mut points[at]));
        }
        Ok(points)
    }

    /// Streams one of `parts` shares of the rows.
    pub fn for_each_row_in(
        &self,
        part: u32,
        parts: u32,
        mut each: impl FnMut(&Point) -> Result<()>,
    ) -> Result<()> {
        assert!(part < parts);
        if let Some(generation) = &self.generation {
            let all = u64::from(generation.slots());
            let [start, end] =
                [part, part + 1].map(|it| Slot((all * u64::from(it) / u64::from(parts)) as u32));
            generation.for_each_point_in(
                SlotRange { start, end },
                &self.deleted,
                |mut point| {
                    self.edits.apply(&mut point);
                    each(&point)
                },
            )?;
        }
        if part == 0 { self.buffer.iter().try_for_each(each) } else { Ok(()) }
    }
}
