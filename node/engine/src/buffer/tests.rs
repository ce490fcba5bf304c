use dvs_shared::{Codecs, Element, Metric, Space};
use rand::prelude::*;

use super::*;
use crate::io::Format;
use crate::quantize::Sample;

const DIMENSION: usize = 24;

/// Near one of twenty centres, which lie on a line, and of differing lengths.
fn vector(random: &mut StdRng, shift: f32) -> Vec<f32> {
    let (centre, scale) = (random.random_range(0..20) as f32, random.random_range(0.5..2.0));
    let value = |at| scale * ((centre * at as f32).sin() + random.random::<f32>()) + shift;
    (0..DIMENSION).map(value).collect()
}

/// 3,000 rows. A third are unlike the model's sample, a few are zero, and a tenth are deleted.
fn buffer(metric: Metric, random: &mut StdRng) -> Buffer {
    let space = Space { dimension: DIMENSION, element: Element::F32, metric };
    let mut sample = Sample::with_capacity(space, 2000);
    (0..2000).for_each(|_| sample.push(&Element::F32.narrow(&vector(random, 0.0)).unwrap()));
    let point = |id: u64| {
        let shift = if id.is_multiple_of(3) { 40.0 } else { 0.0 };
        let values = if id % 500 == 1 { vec![0.0; DIMENSION] } else { vector(random, shift) };
        Point { id: id.into(), vector: Element::F32.narrow(&values).unwrap(), payload: None }
    };
    let mut buffer = Buffer::new(
        space.vector_bytes(),
        Some(Model::train(&sample, 8, (16, Codecs::Auto), Format::V2).into()),
    );
    buffer.upsert((0..3000).map(point).collect());
    buffer.delete(&(0..300).map(|id| PointId::Number(10 * id)).collect::<Vec<_>>());
    buffer
}

/// How many of 1,000 exact hits a search finds.
fn found(buffer: &Buffer, random: &mut StdRng) -> usize {
    let found = |query: usize| {
        let values = match query {
            0 => vec![0.0; DIMENSION],
            _ => vector(random, if query.is_multiple_of(3) { 40.0 } else { 0.0 }),
        };
        let query = Query::from_vec(buffer.shared.model.as_ref().unwrap().space, values);
        let search = |exact| {
            let params = SearchParams::top(10).with_exact(exact);
            buffer.search(&query, &params, None, &[])
        };
        let exact = search(true);
        search(false).iter().filter(|hit| exact.contains(hit)).count()
    };
    (0..100).map(found).sum()
}

#[test]
fn codes_rule_out_no_hit_even_among_rows_unlike_the_index() {
    for metric in [Metric::L2, Metric::Cosine, Metric::Dot] {
        let mut random = StdRng::seed_from_u64(6);
        let buffer = buffer(metric, &mut random);
        assert_eq!(buffer.shared.codes.encoded(), 2944);
        assert_eq!(found(&buffer, &mut random), 1000, "{metric:?}");
    }
}
