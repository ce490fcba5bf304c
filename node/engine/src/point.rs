//! Borrowed points and vectors, and the form in which a point waits in scratch files.

use dvs_shared::{Point, PointId, Space};

use crate::codec::bytes::{Fields, Put};

#[derive(Clone, Copy)]
pub(crate) struct PointRef<'a> {
    pub id: PointId,
    pub vector: &'a [u8],
    /// See [`Extras`](crate::segment::Extras). A [`Point`] has them behind its vector.
    pub extras: &'a [u8],
    pub payload: Option<&'a [u8]>,
}

impl<'a> PointRef<'a> {
    pub fn of(point: &'a Point, space: Space) -> Self {
        let (vector, extras) = point.vector.split_at(space.vector_bytes());
        Self { id: point.id, vector, extras, payload: point.payload.as_deref() }
    }

    pub fn to_point(self) -> Point {
        let vector = [self.vector, self.extras].concat();
        Point { id: self.id, vector, payload: self.payload.map(Vec::from) }
    }

    pub fn size_bytes(self) -> u64 {
        (self.vector.len() + self.extras.len() + self.payload.map_or(0, <[u8]>::len)) as u64
    }

    pub fn write(self, out: &mut Vec<u8>) {
        out.put_id(self.id);
        out.extend(self.vector);
        out.put_bytes(self.extras);
        out.put_varint(self.payload.map_or(0, |payload| payload.len() as u64 + 1));
        out.extend(self.payload.unwrap_or_default());
    }

    pub fn read(fields: &mut Fields<'a>, space: Space) -> Option<Self> {
        let (id, vector, extras) =
            (fields.id()?, fields.take(space.vector_bytes())?, fields.bytes()?);
        let payload = match fields.varint::<usize>()?.checked_sub(1) {
            Some(size) => Some(fields.take(size)?),
            None => None,
        };
        Some(Self { id, vector, extras, payload })
    }
}

/// A vector with what a codec may know of it. `number` counts from the start of the segment.
#[derive(Clone, Copy)]
pub(crate) struct VectorRow<'a> {
    pub number: u32,
    /// See [`Model::predictor`](crate::model::Model::predictor).
    pub code: &'a [u8],
    pub stored: &'a [u8],
}
