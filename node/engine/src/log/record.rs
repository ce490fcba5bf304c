//! One entry as it is stored in a log file. Integers are little-endian.
//!
//! ```text
//! record  = body size u32 | CRC-32C of the body u32 | body
//! body    = epoch u64 | seq u64 | committed seq u64 | request | change
//! request = 0 | 1, id u128
//! change  = 0, count u32, count x point | 1, count u32, count x id
//!           | 2, count u32, count x point without its vector (from format 2 on)
//!           | 3, count u32, count x point with its vector after a size u32 (from format 2 on)
//! point   = id | vector | payload size u32 (0: none) | payload
//! id      = 0, u64 | 1, UUID
//! ```

use dvs_shared::{Change, Entry, Epoch, Point, PointId, Position, RequestId, Seq};

use crate::codec::bytes::Fields;
use crate::io::header::checksum;

/// The size and the checksum.
pub(super) const PREFIX_BYTES: usize = 8;

/// Appends `entry` to `out`. `committed` is the commit point once the entry is durable. Vectors
/// of `vector_bytes` need no size.
pub(super) fn encode(entry: &Entry, committed: Seq, vector_bytes: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; PREFIX_BYTES]);
    for number in [entry.position.epoch.0, entry.position.seq.0, committed.0] {
        out.extend(number.to_le_bytes());
    }
    out.push(entry.request.is_some().into());
    if let Some(request) = entry.request {
        out.extend(request.0.to_le_bytes());
    }
    match &entry.change {
        Change::Upsert(points) | Change::SetPayloads(points) => {
            let kind = match entry.change {
                Change::SetPayloads(_) => 2,
                _ if points.iter().all(|point| point.vector.len() == vector_bytes) => 0,
                _ => 3,
            };
            out.push(kind);
            out.extend((points.len() as u32).to_le_bytes());
            for point in points {
                let payload = point.payload.as_deref().unwrap_or_default();
                encode_id(point.id, out);
                if kind == 3 {
                    out.extend((point.vector.len() as u32).to_le_bytes());
                }
                out.extend(&point.vector);
                out.extend((payload.len() as u32).to_le_bytes());
                out.extend(payload);
            }
        }
        Change::Delete(ids) => {
            out.push(1);
            out.extend((ids.len() as u32).to_le_bytes());
            ids.iter().for_each(|&id| encode_id(id, out));
        }
    }
    let (prefix, body) = out[start..].split_at_mut(PREFIX_BYTES);
    prefix[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
    prefix[4..].copy_from_slice(&checksum(body).to_le_bytes());
}

fn encode_id(id: PointId, out: &mut Vec<u8>) {
    out.push(matches!(id, PointId::Uuid(_)).into());
    match id {
        PointId::Number(number) => out.extend(number.to_le_bytes()),
        PointId::Uuid(bytes) => out.extend(bytes),
    }
}

/// The size that the record at the start of `bytes` claims to have.
pub(super) fn size_bytes(bytes: &[u8]) -> Option<usize> {
    Some(PREFIX_BYTES + Fields(bytes).value::<u32>()? as usize)
}

/// A record whose checksum matches.
pub(super) struct Record<'a> {
    pub position: Position,
    pub committed: Seq,
    rest: Fields<'a>,
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`, if it is whole and intact.
    pub fn check(bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let [size_bytes, sum]: [u32; 2] = fields.value()?;
        let body = fields.take(size_bytes as usize).filter(|body| checksum(body) == sum)?;
        let mut rest = Fields(body);
        let position = Position { epoch: Epoch(rest.value()?), seq: Seq(rest.value()?) };
        Some(Self { position, committed: Seq(rest.value()?), rest })
    }

    pub fn entry(self, vector_bytes: usize) -> Option<Entry> {
        let Self { position, mut rest, .. } = self;
        let request = match flag(&mut rest)? {
            true => Some(RequestId(rest.value()?)),
            false => None,
        };
        let (kind, items) = (rest.value::<u8>()?, 0..rest.value::<u32>()?);
        let mut points = |vector_bytes| {
            items.clone().map(|_| decode_point(&mut rest, vector_bytes)).collect::<Option<_>>()
        };
        let change = match kind {
            0 => Change::Upsert(points(Some(vector_bytes))?),
            1 => Change::Delete(items.map(|_| decode_id(&mut rest)).collect::<Option<_>>()?),
            2 => Change::SetPayloads(points(Some(0))?),
            3 => Change::Upsert(points(None)?),
            _ => return None,
        };
        rest.end(Entry { position, request, change })
    }
}

fn flag(fields: &mut Fields) -> Option<bool> {
    fields.value().and_then(|byte: u8| (byte <= 1).then_some(byte == 1))
}

fn decode_id(fields: &mut Fields) -> Option<PointId> {
    match flag(fields)? {
        true => fields.value().map(PointId::Uuid),
        false => fields.value().map(PointId::Number),
    }
}

fn decode_point(fields: &mut Fields, vector_bytes: Option<usize>) -> Option<Point> {
    let id = decode_id(fields)?;
    let vector_bytes = vector_bytes.or_else(|| fields.value().map(|size: u32| size as usize))?;
    let vector = fields.take(vector_bytes)?.to_vec();
    let payload = match fields.value::<u32>()? {
        0 => None,
        size_bytes => Some(fields.take(size_bytes as usize)?.to_vec()),
    };
    Some(Point { id, vector, payload })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries() -> [Entry; 4] {
        let ids = [PointId::Number(u64::MAX), PointId::Uuid([7; 16])];
        let points = vec![
            Point { id: ids[0], vector: vec![1, 2, 3], payload: None },
            Point { id: ids[1], vector: vec![4, 5, 6], payload: Some(b"{}".to_vec()) },
        ];
        let edits = points.iter().map(|it| Point { vector: Vec::new(), ..it.clone() }).collect();
        let short = Point { vector: vec![9], ..points[0].clone() };
        let position = Position { epoch: Epoch(3), seq: Seq(1 << 40) };
        [
            Entry { position, request: Some(RequestId(u128::MAX)), change: Change::Upsert(points) },
            Entry { position, request: None, change: Change::Delete(ids.to_vec()) },
            Entry { position, request: None, change: Change::SetPayloads(edits) },
            Entry { position, request: None, change: Change::Upsert(vec![short]) },
        ]
    }

    #[test]
    fn entries_come_back_whole_and_any_cut_or_flipped_bit_is_noticed() {
        for entry in entries() {
            let mut bytes = Vec::new();
            encode(&entry, Seq(9), 3, &mut bytes);
            let record = Record::check(&bytes).unwrap();
            assert_eq!((record.committed, size_bytes(&bytes)), (Seq(9), Some(bytes.len())));
            assert_eq!(record.entry(3), Some(entry));
            for bit in 0..bytes.len() * 8 {
                let mut flipped = bytes.clone();
                flipped[bit / 8] ^= 1 << (bit % 8);
                assert!(Record::check(&flipped).is_none());
                assert!(Record::check(&bytes[..bit / 8]).is_none());
            }
        }
    }

    #[test]
    fn every_change_both_ids_and_a_request_keep_their_bytes() {
        let numbers = [3, 1 << 40, 9].map(u64::to_le_bytes).concat();
        let number = [&[0][..], &[255; 8]].concat();
        let uuid = [&[1][..], &[7; 16]].concat();
        let (first, second) = ([1, 2, 3, 0, 0, 0, 0], [4, 5, 6, 2, 0, 0, 0, b'{', b'}']);
        let bodies = [
            [&numbers[..], &[1], &[255; 16], &[0, 2, 0, 0, 0], &number, &first, &uuid, &second]
                .concat(),
            [&numbers[..], &[0], &[1, 2, 0, 0, 0], &number, &uuid].concat(),
            [&numbers[..], &[0], &[2, 2, 0, 0, 0], &number, &first[3..], &uuid, &second[3..]]
                .concat(),
            [&numbers[..], &[0], &[3, 1, 0, 0, 0], &number, &[1, 0, 0, 0, 9], &first[3..]].concat(),
        ];
        for (entry, body) in entries().iter().zip(bodies) {
            let mut bytes = Vec::new();
            encode(entry, Seq(9), 3, &mut bytes);
            assert_eq!(bytes[PREFIX_BYTES..], body);
        }
    }

    #[test]
    fn zeros_are_no_record() {
        assert!(Record::check(&[0; 64]).is_none());
    }
}
