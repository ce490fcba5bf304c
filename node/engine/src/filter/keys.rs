//! The keys under which a payload index files values, and the ranges of keys that pass a test.
//!
//! A field has keys for values of every type, whatever type its index was declared with, so that
//! an index always agrees with [`FieldTest::passes`]. Keys sort as their values do. Numbers have
//! their highest byte first.
//!
//! ```text
//! values  0, the count of elements, u32 | 1 has a null | 2 has an object or a nested array
//!         | 3, a float's 8 ordered bytes | 4, 0 or 1 for a bool | 5, an integer plus 2⁶³ in 9 bytes
//!         | 6, a string | 7, a datetime's microseconds, like an integer
//!         | 8, a point's cell, u32, and the bits of its latitude and its longitude
//! text    9 has several strings | 10, a term
//! cell    16 bits each of longitude and of latitude, interleaved, so that near points sort together
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use dvs_shared::{
    Area, FieldTest, GeoPoint, OrderBy, OrderValue, PayloadPath, Scalar, Term, TextOptions,
    datetime_micros,
};
use serde_json::{Number, Value};

const COUNT: u8 = 0;
const NULL: u8 = 1;
const STRUCTURED: u8 = 2;
const FLOAT: u8 = 3;
const BOOL: u8 = 4;
const INTEGER: u8 = 5;
const KEYWORD: u8 = 6;
const DATETIME: u8 = 7;
const GEO: u8 = 8;
const SEVERAL_TEXTS: u8 = 9;
const TERM: u8 = 10;

/// A box is covered by at most so many squares of cells in each direction.
const SQUARES_ACROSS: u32 = 8;

pub(super) type KeyRange = Range<Vec<u8>>;

/// Calls `each` with the keys of the values that `path` reaches.
pub(super) fn for_each_value_key(path: &PayloadPath, payload: &Value, mut each: impl FnMut(&[u8])) {
    path.any(payload, |value| {
        each(&count_key(FieldTest::count(value) as i128));
        for element in FieldTest::elements(value) {
            match (Scalar::of(element), element.as_f64()) {
                (Some(scalar), _) => each(&scalar_key(&scalar)),
                (None, Some(float)) => each(&float_key(ordered(float))),
                (None, None) => each(&[if element.is_null() { NULL } else { STRUCTURED }]),
            }
            if let Some(micros) = element.as_str().and_then(datetime_micros) {
                each(&integer_key(DATETIME, micros.into()));
            }
            if let Some(point) = GeoPoint::of(element) {
                let (x, y) = column_and_row(point);
                let [lat, lon] = [point.lat, point.lon].map(f64::to_be_bytes);
                each(&[&[GEO][..], &cell(x, y).to_be_bytes(), &lat, &lon].concat());
            }
        }
        false
    });
}

/// Calls `each` with the keys of the terms of the strings that `path` reaches.
pub(super) fn for_each_text_key(
    path: &PayloadPath,
    options: &TextOptions,
    payload: &Value,
    mut each: impl FnMut(&[u8]),
) {
    let (mut key, mut texts) = (vec![TERM], 0);
    path.any(payload, |value| {
        for text in FieldTest::elements(value).iter().filter_map(Value::as_str) {
            texts += 1;
            options.for_each_term(text, |term| {
                key.truncate(1);
                key.extend(term.as_bytes());
                each(&key);
            });
        }
        false
    });
    if texts > 1 {
        each(&[SEVERAL_TEXTS]);
    }
}

/// The keys of values that pass `test`. Those of an area also have points near it.
pub(super) fn ranges(test: &FieldTest) -> Vec<KeyRange> {
    let mut ranges = match test {
        FieldTest::OneOf(set) => set.iter().map(of_scalar).collect(),
        FieldTest::Except(set) => {
            let (mut ranges, mut start) = (Vec::new(), vec![STRUCTURED]);
            for left_out in set.iter().map(of_scalar) {
                ranges.push(std::mem::replace(&mut start, left_out.end)..left_out.start);
            }
            ranges.push(start..vec![KEYWORD + 1]);
            ranges
        }
        FieldTest::Prefix(start) => vec![starting_with(KEYWORD, start)],
        FieldTest::Within(interval) => numbers(&|number| interval.place(number)).into(),
        FieldTest::During(interval) => vec![integers(DATETIME, &|it| interval.place(it))],
        FieldTest::Inside(area) => around(area),
        FieldTest::Count(interval) => {
            let counts = inside(0..u32::MAX.into(), Number::from_i128, &|it| interval.place(it));
            vec![count_key(counts.start)..count_key(counts.end)]
        }
        FieldTest::IsNull => vec![only(vec![NULL])],
        FieldTest::IsPresent => vec![count_key(1)..vec![COUNT + 1]],
        FieldTest::Text(_) | FieldTest::Substring(_) | FieldTest::Nested(_) => Vec::new(),
    };
    ranges.retain(|range| range.start < range.end);
    ranges
}

/// A text that has `term` has a key in each of these.
pub(super) fn of_term(term: &Term) -> impl Iterator<Item = KeyRange> {
    term.indexed().into_iter().map(move |text| match term {
        Term::Prefix(_) => starting_with(TERM, text),
        _ => only([&[TERM], text.as_bytes()].concat()),
    })
}

pub(super) fn several_texts() -> KeyRange {
    only(vec![SEVERAL_TEXTS])
}

pub(super) fn of_scalar(scalar: &Scalar) -> KeyRange {
    only(scalar_key(scalar))
}

pub(super) fn scalars() -> KeyRange {
    vec![BOOL]..vec![KEYWORD + 1]
}

/// The keys of the floats, the integers and the datetimes from the order's start on.
pub(super) fn in_order(order: &OrderBy) -> [KeyRange; 3] {
    let place = |number: &Number| {
        let value = OrderValue::from_json(&number.clone().into());
        match value.zip(order.start_from) {
            Some((value, start)) if order.compare(value, start).is_lt() => value.cmp(&start),
            _ => Ordering::Equal,
        }
    };
    let [floats, whole] = numbers(&place);
    [floats, whole, integers(DATETIME, &place)]
}

pub(super) fn scalar(key: &[u8]) -> Option<Scalar> {
    match key.split_first()? {
        (&BOOL, &[flag]) => Some(Scalar::Bool(flag == 1)),
        (&INTEGER, bytes) => integer_of(bytes).map(Scalar::Integer),
        (&KEYWORD, text) => Some(Scalar::Keyword(str::from_utf8(text).ok()?.into())),
        _ => None,
    }
}

pub(super) fn order_value(key: &[u8]) -> Option<OrderValue> {
    let number = match key.split_first()? {
        (&FLOAT, bits) => {
            Number::from_f64(float_of(u64::from_be_bytes(bits.try_into().ok()?).into()))
        }
        (&(INTEGER | DATETIME), bytes) => Number::from_i128(integer_of(bytes)?),
        _ => None,
    };
    OrderValue::from_json(&number?.into())
}

pub(super) fn geo_point(key: &[u8]) -> Option<GeoPoint> {
    let (&[lat, lon], []) = key.get(5..)?.as_chunks() else { return None };
    Some(GeoPoint { lat: f64::from_be_bytes(lat), lon: f64::from_be_bytes(lon) })
}

fn only(key: Vec<u8>) -> KeyRange {
    key.clone()..[&key[..], &[0]].concat()
}

/// UTF-8 never has the highest byte.
fn starting_with(kind: u8, start: &str) -> KeyRange {
    [&[kind], start.as_bytes()].concat()..[&[kind], start.as_bytes(), &[u8::MAX]].concat()
}

fn scalar_key(scalar: &Scalar) -> Vec<u8> {
    match scalar {
        Scalar::Bool(flag) => vec![BOOL, u8::from(*flag)],
        Scalar::Integer(integer) => integer_key(INTEGER, *integer),
        Scalar::Keyword(text) => [&[KEYWORD], text.as_bytes()].concat(),
    }
}

fn count_key(count: i128) -> Vec<u8> {
    [&[COUNT][..], &(count as u32).to_be_bytes()].concat()
}

fn integer_key(kind: u8, integer: i128) -> Vec<u8> {
    [&[kind], &(integer + (1 << 63)).to_be_bytes()[7..]].concat()
}

fn integer_of(bytes: &[u8]) -> Option<i128> {
    let bytes: [u8; 9] = bytes.try_into().ok()?;
    Some(bytes.iter().fold(0, |high, &byte| high << 8 | i128::from(byte)) - (1 << 63))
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

/// Whether a number lies below the wanted ones, among them or above them.
type Place<'a> = &'a dyn Fn(&Number) -> Ordering;

fn numbers(place: Place) -> [KeyRange; 2] {
    let floats = ordered(f64::MIN)..ordered(f64::MAX) + 1;
    let floats = inside(floats, |ordered| Number::from_f64(float_of(ordered)), place);
    [float_key(floats.start)..float_key(floats.end), integers(INTEGER, place)]
}

fn integers(kind: u8, place: Place) -> KeyRange {
    let wanted = inside(i64::MIN.into()..i128::from(u64::MAX) + 1, Number::from_i128, place);
    integer_key(kind, wanted.start)..integer_key(kind, wanted.end)
}

/// The bounds may be of either kind of number, so the first and the last key of each kind are
/// found by bisection, with the caller's own comparison.
fn inside(all: Range<i128>, number: fn(i128) -> Option<Number>, place: Place) -> Range<i128> {
    let first = |wanted| {
        let Range { mut start, mut end } = all;
        while start < end {
            let middle = start + (end - start) / 2;
            match number(middle).is_some_and(|number| place(&number) < wanted) {
                true => start = middle + 1,
                false => end = middle,
            }
        }
        start
    };
    first(Ordering::Equal)..first(Ordering::Greater)
}

/// A point beyond the edge of the map falls into a cell on the edge.
fn column_and_row(point: GeoPoint) -> (u32, u32) {
    let share = |degrees: f64, most: f64| ((degrees + most) / (2.0 * most) * 65_536.0) as u16;
    (share(point.lon, 180.0).into(), share(point.lat, 90.0).into())
}

fn cell(x: u32, y: u32) -> u32 {
    (0..16)
        .fold(0, |cell, bit| cell | (x >> bit & 1) << (2 * bit + 1) | (y >> bit & 1) << (2 * bit))
}

/// The cells of an aligned square whose side is a power of two are consecutive.
fn around(area: &Area) -> Vec<KeyRange> {
    let mut spans = Vec::new();
    for corners in area.bounds() {
        let [(west, south), (east, north)] = corners.map(column_and_row);
        let shift =
            u32::BITS - ((east - west).max(north - south) / (SQUARES_ACROSS - 1)).leading_zeros();
        for x in west >> shift..=east >> shift {
            let first = |y: u32| cell(x << shift, y << shift);
            let firsts = (south >> shift..=north >> shift).map(first);
            spans.extend(firsts.map(|first| (first, first | ((1 << (2 * shift)) - 1))));
        }
    }
    spans.sort_unstable();
    spans.dedup_by(|next, span| {
        let touches = next.0 <= span.1.saturating_add(1);
        if touches {
            span.1 = span.1.max(next.1);
        }
        touches
    });
    // No latitude starts with the highest byte, which would make it infinite or huge.
    let key = |cell: u32, rest: &[u8]| [&[GEO][..], &cell.to_be_bytes(), rest].concat();
    spans.into_iter().map(|(first, last)| key(first, &[])..key(last, &[u8::MAX])).collect()
}
