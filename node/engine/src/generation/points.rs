//! Reads whole points, with blocking I/O.

use dvs_shared::{Point, Result};
use roaring::RoaringBitmap;

use super::{Generation, Segment, Slot};
use crate::point::PointRef;
use crate::segment::{Decoding, Payloads};

impl Generation {
    /// The points in `slots`, in that order.
    pub fn read(&self, slots: &[Slot], with_payload: bool) -> Result<Vec<Point>> {
        let mut room = Decoding::default();
        let mut points = self.by_segment(slots, |segment, slots| {
            let mut reader = segment.vectors.reader();
            let read = |&slot: &u32| {
                let (id, vector) =
                    segment.decode(&self.layout.model, slot, reader.get(slot)?, &mut room)?;
                Ok(PointRef { id, vector, payload: None }.to_point())
            };
            slots.iter().map(read).collect()
        })?;
        if with_payload {
            points
                .iter_mut()
                .zip(self.payloads(slots)?)
                .for_each(|(point, payload)| point.payload = payload);
        }
        Ok(points)
    }

    /// The payloads of `slots`, in that order.
    pub fn payloads(&self, slots: &[Slot]) -> Result<Vec<Option<Vec<u8>>>> {
        self.by_segment(slots, |segment, slots| {
            match segment.payloads.as_ref().map(Payloads::reader) {
                Some(mut reader) => slots.iter().map(|&slot| reader.get(slot)).collect(),
                None => Ok(vec![None; slots.len()]),
            }
        })
    }

    /// Streams the points that are neither dead nor in `deleted`, in slot order.
    pub fn for_each_point(
        &self,
        deleted: &RoaringBitmap,
        mut each: impl FnMut(Point) -> Result<()>,
    ) -> Result<()> {
        self.layout.segments().try_for_each(|(first, segment)| {
            self.for_each_in(first, segment, deleted, |_, point| each(point.to_point()))
        })
    }

    /// As [`Generation::for_each_point`], for the segment that starts at slot `first`.
    pub fn for_each_in(
        &self,
        first: u32,
        segment: &Segment,
        deleted: &RoaringBitmap,
        mut each: impl FnMut(Slot, PointRef) -> Result<()>,
    ) -> Result<()> {
        let (mut room, mut payloads) =
            (Decoding::default(), segment.payloads.as_ref().map(Payloads::reader));
        segment.vectors.for_each(0..segment.slots(), |slot, record| {
            if deleted.contains(first + slot) || self.ids.dead.contains(first + slot) {
                return Ok(());
            }
            let (id, vector) = segment.decode(&self.layout.model, slot, record, &mut room)?;
            let payload = payloads.as_mut().map(|reader| reader.get(slot)).transpose()?.flatten();
            each(Slot(first + slot), PointRef { id, vector, payload: payload.as_deref() })
        })
    }

    /// Has `read` fetch each segment's share of `slots` in ascending order, so that a page is read
    /// once, and puts the results back in the order asked.
    fn by_segment<T>(
        &self,
        slots: &[Slot],
        mut read: impl FnMut(&Segment, &[u32]) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let mut order: Vec<usize> = (0..slots.len()).collect();
        order.sort_unstable_by_key(|&i| slots[i]);
        let (locate, mut found) = (|i: usize| self.layout.locate(slots[i].0), Vec::new());
        for share in order.chunk_by(|&a, &b| locate(a).0 == locate(b).0) {
            let (first, segment) = locate(share[0]);
            let within: Vec<u32> = share.iter().map(|&i| slots[i].0 - first).collect();
            found.extend(share.iter().zip(read(segment, &within)?));
        }
        found.sort_unstable_by_key(|(i, _)| **i);
        Ok(found.into_iter().map(|(_, value)| value).collect())
    }
}
