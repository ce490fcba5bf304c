//! A partition's points at one position of its log, and the reads that are not searches.

use std::sync::Arc;

use crc_fast::CrcAlgorithm;
use dvs_shared::{
    Digest, Error, Fields, Filter, Point, PointId, Position, Result, Scroll, ScrollPage, Space,
};

use crate::buffer::{Buffer, Edits};
use crate::filter::{Filters, Matches};
use crate::generation::Generation;
use crate::slot::{Slot, SlotRange, SlotSet};

/// A scroll's page ends once it holds this much.
pub(super) const PAGE_BYTES: usize = 4 << 20;
/// What a point takes in a page beyond its vector and payload.
pub(super) const POINT_BYTES: usize = 32;
/// Points read at a time where their payloads, of unknown size, are wanted.
const PAYLOAD_BATCH: usize = 512;
/// Below this share of matches, reading them all is cheaper than walking the id map.
const SPARSE_ONE_IN: u64 = 2048;

/// A partition's points at one moment. Later writes, merges and rebuilds do not change it.
#[derive(Clone)]
pub struct View {
    pub(super) space: Space,
    pub(super) position: Position,
    pub(super) generation: Option<Arc<Generation>>,
    /// The generation's slots whose points were deleted or replaced since.
    pub(super) deleted: Arc<SlotSet>,
    pub(super) buffer: Buffer,
    /// The payloads that were set since, for slots that are not deleted.
    pub(super) edits: Edits,
    /// What the entries since the generation count against the buffer's limit.
    pub(super) weight_bytes: u64,
    pub(super) filters: Arc<Filters>,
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

impl View {
    /// Exactly the points of `generation`, which covers the log up to `position`.
    pub(super) fn of(
        space: Space,
        generation: Option<Arc<Generation>>,
        position: Position,
        filters: Arc<Filters>,
    ) -> Self {
        let model = generation.as_ref().map(|generation| generation.layout.model.clone());
        let (deleted, buffer) = (Arc::default(), Buffer::new(model));
        Self {
            space,
            position,
            generation,
            deleted,
            buffer,
            edits: Edits::new(),
            weight_bytes: 0,
            filters,
        }
    }

    /// Adds the newest rows to the buffer's payload indexes, so that no query has to.
    pub(super) fn index_buffer(&self) {
        if let Some(fields) = self.filters.fields() {
            let fields: Vec<_> = fields.iter().collect();
            self.buffer.index(&fields);
            self.edits.rows.index(&fields);
        }
    }

    /// Whether the matches of `filter` can be had without reading many payloads.
    pub(super) fn filters_quickly(&self, filter: &Filter) -> bool {
        self.generation.iter().all(|generation| self.filters.is_quick(generation, filter))
            && self.buffer.is_quick(filter)
            && self.edits.rows.is_quick(filter)
    }

    pub(super) fn points(&self) -> u64 {
        let indexed = self.generation.as_ref().map_or(0, |generation| generation.points());
        indexed - self.deleted.len() + self.buffer.points()
    }

    /// The number of points, or of those that match `filter`.
    pub fn count(&self, filter: Option<&Filter>) -> Result<u64> {
        let Some(filter) = filter else { return Ok(self.points()) };
        let slots = self.matching_slots(Some(filter))?;
        let indexed = slots.map_or(0, |slots| slots.len_without(&self.deleted));
        Ok(indexed + self.buffer.matching(filter)?.len())
    }

    /// Deleted slots are among them.
    pub(super) fn matching_slots(&self, filter: Option<&Filter>) -> Result<Option<Arc<Matches>>> {
        let Some((generation, filter)) = self.generation.as_ref().zip(filter) else {
            return Ok(None);
        };
        let stored = self.filters.matching(generation, filter)?;
        Ok(Some(Arc::new(Matches::new(stored, &self.edits.slots, &self.edits.matching(filter)?))))
    }

    /// Those of the points that exist, in the order asked. A part that is not wanted is empty.
    pub fn get(
        &self,
        ids: &[PointId],
        with_payload: bool,
        with_vector: bool,
    ) -> Result<Vec<Point>> {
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
        let places: Vec<_> = ids.iter().zip(slots).filter_map(place).collect();
        self.read(&places, with_payload, with_vector)
    }

    /// The next points in id order.
    pub fn scroll(&self, scroll: &Scroll) -> Result<ScrollPage> {
        if scroll.limit == 0 {
            return Err(Error::invalid("the limit is 0; it must be at least 1"));
        }
        let vector_bytes = if scroll.with_vector { self.space.vector_bytes() } else { 0 };
        let limit = (scroll.limit as usize).min(PAGE_BYTES / (POINT_BYTES + vector_bytes));
        let rows = scroll.filter.as_ref().map(|filter| self.buffer.matching(filter)).transpose()?;
        let buffered = self.buffer.ascending(scroll.first, rows.as_ref(), limit + 1);
        let mut places = self.ascending_in_index(scroll, limit + 1)?;
        places.extend(buffered.into_iter().map(Place::Buffer));
        places.sort_by_key(Place::id);

        let (mut points, mut size_bytes) = (Vec::new(), 0);
        let stored_payloads = !self.edits.slots.is_empty()
            || self.generation.iter().any(|it| it.payloads.files().next().is_some());
        let batch = if scroll.with_payload && stored_payloads { PAYLOAD_BATCH } else { limit };
        'page: for batch in places[..limit.min(places.len())].chunks(batch) {
            for point in self.read(batch, scroll.with_payload, scroll.with_vector)? {
                size_bytes +=
                    POINT_BYTES + vector_bytes + point.payload.as_ref().map_or(0, Vec::len);
                points.push(point);
                if size_bytes >= PAGE_BYTES {
                    break 'page;
                }
            }
        }
        Ok(ScrollPage { next: places.get(points.len()).map(Place::id), points })
    }

    /// At least the `limit` lowest ids that a scroll wants from the index, in any order.
    fn ascending_in_index(&self, scroll: &Scroll, limit: usize) -> Result<Vec<Place<'_>>> {
        let Some(generation) = &self.generation else { return Ok(Vec::new()) };
        let allowed = self.matching_slots(scroll.filter.as_ref())?;
        let mut places = Vec::new();
        if let Some(few) =
            allowed.as_ref().filter(|few| few.len() * SPARSE_ONE_IN < generation.points())
        {
            let slots = few.range(generation.layout.all());
            let slots: Vec<Slot> = slots.filter(|slot| !self.deleted.contains(*slot)).collect();
            for slots in slots.chunks(PAYLOAD_BATCH) {
                let found = generation.read(slots, false)?.into_iter().zip(slots);
                let wanted = found.filter(|(point, _)| Some(point.id) >= scroll.first);
                places.extend(wanted.map(|(point, &slot)| Place::Index(point.id, slot)));
            }
            return Ok(places);
        }
        for next in generation.ids_from(scroll.first) {
            let (id, slot) = next?;
            if !self.deleted.contains(slot) && allowed.as_ref().is_none_or(|a| a.contains(slot)) {
                places.push(Place::Index(id, slot));
                if places.len() == limit {
                    break;
                }
            }
        }
        Ok(places)
    }

    pub(super) fn read(
        &self,
        places: &[Place],
        with_payload: bool,
        with_vector: bool,
    ) -> Result<Vec<Point>> {
        let (mut points, mut stored_at, mut slots) = (Vec::new(), Vec::new(), Vec::new());
        for (at, place) in places.iter().enumerate() {
            points.push(match *place {
                Place::Buffer(point) => {
                    wanted_parts(point, Fields { payload: with_payload, vector: with_vector })
                }
                Place::Index(id, slot) => {
                    stored_at.push(at);
                    slots.push(slot);
                    Point { id, vector: Vec::new(), payload: None }
                }
            });
        }
        match &self.generation {
            Some(generation) if with_vector => {
                let stored = stored_at.iter().copied().zip(generation.read(&slots, with_payload)?);
                stored.for_each(|(at, point)| points[at] = point);
            }
            Some(generation) if with_payload => {
                let stored = stored_at.iter().copied().zip(generation.payloads.read(&slots)?);
                stored.for_each(|(at, payload)| points[at].payload = payload);
            }
            _ => {}
        }
        if with_payload {
            stored_at.into_iter().for_each(|at| self.edits.apply(&mut points[at]));
        }
        Ok(points)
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

    /// Sums up the points. Partitions that hold the same ones have the same hash.
    pub fn digest(&self) -> Result<Digest> {
        let mut digest = Digest { position: self.position, points: 0, hash: 0 };
        self.for_each_point(|point| {
            let mut sum = crc_fast::Digest::new(CrcAlgorithm::Crc64Nvme);
            match point.id {
                PointId::Number(number) => sum.update(&number.to_le_bytes()),
                PointId::Uuid(bytes) => sum.update(&bytes),
            }
            sum.update(&point.vector);
            sum.update(point.payload.as_deref().unwrap_or_default());
            // A CRC is linear: without this, two points could swap a value unnoticed.
            let square = u128::from(sum.finalize()).pow(2);
            digest.hash = digest.hash.wrapping_add(square as u64 ^ (square >> 64) as u64);
            digest.points += 1;
            Ok(())
        })?;
        Ok(digest)
    }
}
