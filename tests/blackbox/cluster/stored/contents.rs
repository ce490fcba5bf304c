//! What the kept collections hold. They cannot be written again, so none of this may change.

use std::collections::BTreeMap;
use std::ops::Range;

use dvs_shared::{
    Codecs, CollectionConfig, Element, Metric, PayloadIndex, PayloadType, Point, PointId, Space,
};

pub const ALIAS: (&str, &str) = ("current", "floats");

/// The name, and words that `dvs info` has for its codec.
pub const COLLECTIONS: [(&str, &str); 4] = [
    ("floats", "f32 given the code"),
    ("bytes", "u8 given the code"),
    ("halves", "f16 given the code"),
    ("paper", "XOR and Huffman"),
];

pub fn config(name: &str) -> CollectionConfig {
    let (element, metric, codecs, shards) = match name {
        "floats" => (Element::F32, Metric::Cosine, Codecs::Auto, 1),
        "bytes" => (Element::U8, Metric::L2, Codecs::Auto, 2),
        "halves" => (Element::F16, Metric::Dot, Codecs::Auto, 1),
        _ => (Element::I8, Metric::L2, Codecs::Paper, 1),
    };
    let mut config = CollectionConfig::new(Space { dimension: 24, element, metric });
    (config.shards, config.index.codecs) = (shards, codecs);
    (config.index.code_bytes, config.index.degree) = (Some(6), Some(12));
    let field = "group".parse().unwrap();
    config.payload_indexes.push(PayloadIndex { field, kind: PayloadType::Integer });
    config
}

/// The rows that are upserted, and then those that are deleted. The first step is built, the
/// second merged, and the third stays in the log.
pub const STEPS: [(Range<u64>, Range<u64>); 3] =
    [(0..1400, 0..0), (1350..1950, 0..40), (1940..1970, 100..110)];

pub fn id(row: u64) -> PointId {
    match row % 10 {
        0 => PointId::Uuid(u128::from(mix(row)).pow(2).to_le_bytes()),
        _ => PointId::Number(row * 1000),
    }
}

pub fn point(space: Space, step: usize, row: u64) -> Point {
    let value = |at: u64| {
        let noise = mix(row << 16 | (step as u64) << 8 | at) % 1000;
        let value = (mix(row % 16 * 100 + at) % 100) as f32 + noise as f32 / 143.0;
        if matches!(space.element, Element::U8 | Element::I8) { value.floor() } else { value }
    };
    let values: Vec<f32> = (0..space.dimension as u64).map(value).collect();
    let payload = format!(r#"{{"group":{},"title":"Größe {row}, step {step}"}}"#, row % 7);
    let payload = (!row.is_multiple_of(3)).then(|| payload.into_bytes());
    Point { id: id(row), vector: space.element.narrow(&values).unwrap(), payload }
}

/// The live points after all steps, in id order.
pub fn points(space: Space) -> Vec<Point> {
    let mut live = BTreeMap::new();
    for (step, (upserted, deleted)) in STEPS.into_iter().enumerate() {
        live.extend(upserted.map(|row| (id(row), point(space, step, row))));
        deleted.for_each(|row| drop(live.remove(&id(row))));
    }
    live.into_values().collect()
}

/// A library's generator might change between its versions.
fn mix(value: u64) -> u64 {
    let product = u128::from(value + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_pow(2);
    (product >> 64) as u64 ^ product as u64
}
