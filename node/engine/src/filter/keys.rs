//! The keys under which a payload index files values, and the ranges of keys that pass a test.
//!
//! A field has keys for values of every type, whatever type its index was declared with, so that
//! an index always agrees with [`FieldTest::passes`]. Keys sort as their values do.
//!
//! ```text
//! 0 is present | 1 has a null | 2 has an object or a nested array | 3, a float's 8 ordered bytes
//! | 4, 0 or 1 for a bool | 5, an integer plus 2⁶³ in 9 bytes, highest first | 6, a string
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use dvs_shared::{FieldTest, Interval, PayloadPath, Scalar};
use serde_json::{Number, Value};

const PRESENT: u8 = 0;
const NULL: u8 = 1;
const STRUCTURED: u8 = 2;
const FLOAT: u8 = 3;
const BOOL: u8 = 4;
const INTEGER: u8 = 5;
const KEYWORD: u8 = 6;

pub(super) type KeyRange = Range<Vec<u8>>;

/// Calls `each` with the keys of the values that `path` reaches. A key may come twice.
pub(super) fn for_each_key(path: &PayloadPath, payload: &Value, mut each: impl FnMut(&[u8])) {
    path.any(payload, |value| {
        if FieldTest::IsPresent.passes(value) {
            each(&[PRESENT]);
        }
        for element in FieldTest::elements(value) {
            match (Scalar::of(element), element.as_f64()) {
                (Some(scalar), _) => each(&scalar_key(&scalar)),
                (None, Some(float)) => each(&float_key(ordered(float))),
                (None, None) => each(&[if element.is_null() { NULL } else { STRUCTURED }]),
            }
        }
        false
    });
}

/// Whether [`ranges`] has an answer.
pub(crate) fn can_answer(test: &FieldTest) -> bool {
    !matches!(test, FieldTest::Words(_) | FieldTest::Nested(_))
}

/// The keys that pass `test`, ascending. There are none for a test that no index can answer.
pub(super) fn ranges(test: &FieldTest) -> Vec<KeyRange> {
    let only = |key: Vec<u8>| key.clone()..[&key[..], &[0]].concat();
    let mut ranges = match test {
        FieldTest::OneOf(set) => set.iter().map(scalar_key).map(only).collect(),
        FieldTest::Except(set) => {
            let (mut ranges, mut start) = (Vec::new(), vec![STRUCTURED]);
            for left_out in set.iter().map(scalar_key).map(only) {
                ranges.push(std::mem::replace(&mut start, left_out.end)..left_out.start);
            }
            ranges.push(start..vec![KEYWORD + 1]);
            ranges
        }
        FieldTest::Within(interval) => within(interval),
        FieldTest::IsNull => vec![only(vec![NULL])],
        FieldTest::IsPresent => vec![only(vec![PRESENT])],
        FieldTest::Words(_) | FieldTest::Nested(_) => Vec::new(),
    };
    ranges.retain(|range| range.start < range.end);
    ranges
}

fn scalar_key(scalar: &Scalar) -> Vec<u8> {
    match scalar {
        Scalar::Bool(flag) => vec![BOOL, u8::from(*flag)],
        Scalar::Integer(integer) => integer_key(*integer),
        Scalar::Keyword(text) => [&[KEYWORD], text.as_bytes()].concat(),
    }
}

fn integer_key(integer: i128) -> Vec<u8> {
    [&[INTEGER], &(integer + (1 << 63)).to_be_bytes()[7..]].concat()
}

fn float_key(ordered: i128) -> Vec<u8> {
    [&[FLOAT][..], &(ordered as u64).to_be_bytes()].concat()
}

/// A number that rises with `float`.
fn ordered(float: f64) -> i128 {
    let bits = float.to_bits();
    (if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }).into()
}

fn float_of(ordered: i128) -> f64 {
    let bits = ordered as u64;
    f64::from_bits(if bits >> 63 == 1 { bits & !(1 << 63) } else { !bits })
}

/// The bounds may be of either kind of number, so the first and the last key of each kind are
/// found by bisection, with the interval's own comparison.
fn within(interval: &Interval) -> Vec<KeyRange> {
    let inside = |all: Range<i128>, number: fn(i128) -> Option<Number>| {
        [Ordering::Equal, Ordering::Greater].map(|wanted| {
            let Range { mut start, mut end } = all;
            while start < end {
                let middle = start + (end - start) / 2;
                match number(middle).is_some_and(|number| interval.place(&number) < wanted) {
                    true => start = middle + 1,
                    false => end = middle,
                }
            }
            start
        })
    };
    let floats = ordered(f64::MIN)..ordered(f64::MAX) + 1;
    let floats = inside(floats, |ordered| Number::from_f64(float_of(ordered))).map(float_key);
    let integers = i64::MIN.into()..i128::from(u64::MAX) + 1;
    let integers = inside(integers, Number::from_i128).map(integer_key);
    [floats, integers].map(|[start, end]| start..end).into()
}
