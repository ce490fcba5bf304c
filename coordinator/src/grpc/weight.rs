//! Estimates the memory that a message will take, before it is decoded.
//!
//! Two bytes on the wire can stand for an empty message that takes a kilobyte in a list, so a
//! limit on the size of a body bounds nothing. Without the schema, every field with a length may be
//! a message, and is walked as far as it reads as one. Strings and vectors stop that at once.

use axum::http::StatusCode;
use prost::encoding::{WireType, decode_key, decode_varint};

use crate::api::{ApiError, ApiResult};

const MAX_WEIGHT_BYTES: usize = 256 << 20;

/// As deep as `prost` decodes.
const MAX_DEPTH: usize = 100;

/// Room for the largest message of any list.
const FIELD_BYTES: usize = 2048;

/// Packed integers grow this much.
const BYTES_PER_BYTE: usize = 8;

/// What a field at a light place counts, and each one inside it.
const LIGHT_ROOT_BYTES: usize = 512;
const LIGHT_FIELD_BYTES: usize = 128;

/// The numbers of the fields that lead to points, payloads or ids, whose messages are all small.
pub(super) type Place = &'static [u32];

pub(super) fn weigh(message: &[u8], light: &[Place]) -> ApiResult<usize> {
    let mut scale = Scale { light, path: Vec::new(), weight_bytes: message.len() };
    scale.walk(message, false);
    if scale.weight_bytes <= MAX_WEIGHT_BYTES {
        return Ok(scale.weight_bytes);
    }
    let message = format_args!(
        "the message has so many parts that it would be over the limit of {MAX_WEIGHT_BYTES} bytes \
         once it is decoded: send less"
    );
    Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message))
}

struct Scale<'a> {
    light: &'a [Place],
    path: Vec<u32>,
    weight_bytes: usize,
}

impl Scale<'_> {
    /// What comes before a fault counts too, since the decoder would get as far.
    fn walk(&mut self, mut rest: &[u8], is_light: bool) {
        let (mut plain_bytes, is_too_deep) = (rest.len(), self.path.len() > MAX_DEPTH);
        while let Some((number, inner)) =
            next_nested(&mut rest).filter(|_| !is_too_deep && self.weight_bytes <= MAX_WEIGHT_BYTES)
        {
            plain_bytes -= inner.len();
            self.path.push(number);
            let is_root = !is_light && self.light.contains(&&self.path[..]);
            self.weight_bytes += match (is_light, is_root) {
                (true, _) => LIGHT_FIELD_BYTES,
                (_, true) => LIGHT_ROOT_BYTES,
                _ => FIELD_BYTES,
            };
            self.walk(inner, is_light || is_root);
            self.path.pop();
        }
        if !is_light {
            self.weight_bytes += plain_bytes * (BYTES_PER_BYTE - 1);
        }
    }
}

/// The number and the bytes of the next field that has a length.
fn next_nested<'a>(rest: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    while !rest.is_empty() {
        let (number, wire_type) = decode_key(rest).ok()?;
        let size_bytes = match wire_type {
            WireType::Varint => decode_varint(rest).ok().map(|_| 0)?,
            WireType::SixtyFourBit => 8,
            WireType::ThirtyTwoBit => 4,
            WireType::StartGroup | WireType::EndGroup => 0,
            WireType::LengthDelimited => usize::try_from(decode_varint(rest).ok()?).ok()?,
        };
        let value = rest.split_off(..size_bytes)?;
        if wire_type == WireType::LengthDelimited {
            return Some((number, value));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use qdrant_client::qdrant as pb;

    use super::*;

    #[test]
    fn a_field_counts_for_more_than_its_message_takes() {
        let largest = [
            size_of::<pb::QueryPoints>(),
            size_of::<pb::SearchPoints>(),
            size_of::<pb::RecommendPoints>(),
            size_of::<pb::DiscoverPoints>(),
            size_of::<pb::PrefetchQuery>(),
            size_of::<pb::PointsUpdateOperation>(),
            size_of::<pb::Condition>(),
            size_of::<pb::VectorParams>(),
        ];
        assert!(largest.iter().all(|size| *size <= FIELD_BYTES), "{largest:?}");
        assert!(size_of::<pb::PointStruct>() <= LIGHT_ROOT_BYTES);
        assert!(size_of::<(String, pb::Value)>() <= LIGHT_FIELD_BYTES);
    }

    #[test]
    fn the_most_points_pass_and_as_many_empty_conditions_do_not() {
        let point =
            pb::PointStruct::new(7, vec![0.1, 0.2], [("a", 1.into()), ("b", "text".into())]);
        let upsert = pb::UpsertPoints { points: vec![point; 100_000], ..Default::default() };
        assert!(weigh(&upsert.encode_to_vec(), &[&[3]]).is_ok());
        // An unknown group, which a decoder skips, and then `must`.
        let filter = [&[0x7b, 0x7c][..], &[0x12, 0].repeat(200_000)].concat();
        assert!(weigh(&filter, &[&[3]]).is_err());
    }
}
