//! A parsed filter, and what it means for one point. Indexes must agree with this file.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::slice;

use serde_json::{Number, Value};
use siphasher::sip::SipHasher24;

use super::geo::{Area, GeoPoint};
use crate::{Parts, PayloadPath, PointId, TextOptions, TextQuery, datetime_micros};

/// A filter, or a part of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    /// Every one holds.
    All(Vec<Condition>),
    /// At least this many hold.
    AtLeast(usize, Vec<Condition>),
    /// None holds.
    NoneOf(Vec<Condition>),
    /// The point's id is one of these, which are sorted.
    HasId(Vec<PointId>),
    /// The point's id is in this slice.
    Slice(Slice),
    /// The point has the vector of this name.
    HasVector(String),
    /// What that becomes in an index: the point's extras have a part at this position.
    HasExtra(u8),
    /// A test of the payload.
    Field(FieldCondition),
}

impl Condition {
    /// An object inside a payload has no id and no extras.
    pub(super) fn holds(&self, id: Option<PointId>, payload: &Value, extras: &[u8]) -> bool {
        let holds = |inner: &Self| inner.holds(id, payload, extras);
        match self {
            Self::All(all) => all.iter().all(holds),
            Self::AtLeast(least, all) => {
                all.iter().filter(|inner| holds(inner)).take(*least).count() == *least
            }
            Self::NoneOf(all) => !all.iter().any(holds),
            Self::HasId(ids) => id.is_some_and(|id| ids.binary_search(&id).is_ok()),
            Self::Slice(slice) => id.is_some_and(|id| slice.contains(id)),
            Self::HasVector(_) => false,
            Self::HasExtra(position) => Parts(extras).any(|part| part.position == *position),
            Self::Field(field) => field.holds(payload),
        }
    }

    /// Every test of the payload in it.
    pub fn fields(&self) -> Vec<&FieldCondition> {
        match self {
            Self::All(all) | Self::AtLeast(_, all) | Self::NoneOf(all) => {
                all.iter().flat_map(Self::fields).collect()
            }
            Self::HasId(_) | Self::Slice(_) | Self::HasVector(_) | Self::HasExtra(_) => Vec::new(),
            Self::Field(field) => vec![field],
        }
    }

    /// Whether it must see the id of every point.
    pub fn has_slice(&self) -> bool {
        match self {
            Self::All(all) | Self::AtLeast(_, all) | Self::NoneOf(all) => {
                all.iter().any(Self::has_slice)
            }
            _ => matches!(self, Self::Slice(_)),
        }
    }

    /// See [`Filter::bind_vectors`](super::Filter::bind_vectors).
    pub(super) fn bind_vectors(&mut self, names: &[String], own: Option<u8>) {
        match self {
            Self::All(all) | Self::AtLeast(_, all) | Self::NoneOf(all) => {
                all.iter_mut().for_each(|inner| inner.bind_vectors(names, own));
            }
            Self::HasVector(name) => {
                match names.iter().position(|it| it == name).map(|at| at as u8) {
                    None => {}
                    position if position == own => *self = Self::All(Vec::new()),
                    Some(position) => *self = Self::HasExtra(position),
                }
            }
            _ => {}
        }
    }

    /// Gives each text condition the options of its field, or else the default ones.
    pub(super) fn bind(&mut self, text: &[(PayloadPath, TextOptions)]) {
        match self {
            Self::All(all) | Self::AtLeast(_, all) | Self::NoneOf(all) => {
                all.iter_mut().for_each(|inner| inner.bind(text));
            }
            Self::Field(FieldCondition { path, test: FieldTest::Text(query) }) => {
                let own = text.iter().find(|(field, _)| field == path);
                query.set_options(own.map(|(_, options)| options.clone()).unwrap_or_default());
            }
            Self::Field(FieldCondition { path, test: FieldTest::Nested(inner) }) => {
                let inside = text
                    .iter()
                    .filter_map(|(it, options)| Some((it.inside(path)?, options.clone())));
                inner.bind(&inside.collect::<Vec<_>>());
            }
            _ => {}
        }
    }
}

/// One of `total` disjoint shares of all ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slice {
    pub(super) index: u64,
    pub(super) total: u64,
}

impl Slice {
    /// Whether `id` is in it. The hash is Qdrant's.
    pub fn contains(self, id: PointId) -> bool {
        let hash = match id {
            PointId::Number(number) => SipHasher24::new().hash(&number.to_le_bytes()),
            PointId::Uuid(bytes) => SipHasher24::new().hash(&bytes),
        };
        hash % self.total == self.index
    }
}

/// A test of the values at one path. It never holds where the path reaches nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FieldCondition {
    /// Where the values are.
    pub path: PayloadPath,
    /// What one of them must pass.
    pub test: FieldTest,
}

impl FieldCondition {
    /// Whether it holds for `payload`.
    pub fn holds(&self, payload: &Value) -> bool {
        self.path.any(payload, |value| self.test.passes(value))
    }
}

/// A test of one value. An array passes if any of its elements does.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FieldTest {
    /// It equals one of these. The float 1.0 does not equal the integer 1.
    OneOf(BTreeSet<Scalar>),
    /// It is not null, and equals none of these.
    Except(BTreeSet<Scalar>),
    /// It is a string that starts with this.
    Prefix(String),
    /// It is a string that has this in it.
    Substring(String),
    /// It is a string with the words of this query.
    Text(TextQuery),
    /// It is a number in this interval.
    Within(Interval),
    /// It is a datetime whose microseconds are in this interval.
    During(Interval),
    /// It is a point in this area.
    Inside(Area),
    /// Its [`FieldTest::count`] is in this interval.
    Count(Interval),
    /// It is null.
    IsNull,
    /// It is neither null nor an empty array.
    IsPresent,
    /// It is an array with an object for which this holds.
    Nested(Box<Condition>),
}

impl FieldTest {
    /// The elements of an array, or any other value by itself.
    pub fn elements(value: &Value) -> &[Value] {
        value.as_array().map_or(slice::from_ref(value), Vec::as_slice)
    }

    /// The number of its elements. A null has none.
    pub fn count(value: &Value) -> usize {
        if value.is_null() { 0 } else { Self::elements(value).len() }
    }

    /// Whether `value` passes.
    pub fn passes(&self, value: &Value) -> bool {
        let mut elements = Self::elements(value).iter();
        let mut strings = elements.clone().filter_map(Value::as_str);
        let among = |set: &BTreeSet<_>, value| Scalar::of(value).is_some_and(|s| set.contains(&s));
        match self {
            Self::OneOf(set) => elements.any(|value| among(set, value)),
            Self::Except(set) => elements.any(|value| !value.is_null() && !among(set, value)),
            Self::Prefix(start) => strings.any(|text| text.starts_with(start)),
            Self::Substring(part) => strings.any(|text| text.contains(part)),
            Self::Text(query) => strings.any(|text| query.matches(text)),
            Self::Within(interval) => {
                elements.filter_map(Value::as_number).any(|number| interval.place(number).is_eq())
            }
            Self::During(interval) => {
                strings.filter_map(datetime_micros).any(|it| interval.place(&it.into()).is_eq())
            }
            Self::Inside(area) => elements.filter_map(GeoPoint::of).any(|it| area.contains(it)),
            Self::Count(interval) => interval.place(&Self::count(value).into()).is_eq(),
            Self::IsNull => elements.any(Value::is_null),
            Self::IsPresent => Self::count(value) > 0,
            Self::Nested(inner) => {
                value.is_array()
                    && elements.any(|one| one.is_object() && inner.holds(None, one, &[]))
            }
        }
    }
}

/// A value that can be matched exactly.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scalar {
    /// `true` or `false`.
    Bool(bool),
    /// A number written without a fraction or an exponent, which fits an `i64` or a `u64`.
    Integer(i128),
    /// A string.
    Keyword(Box<str>),
}

impl Scalar {
    /// The same value as JSON.
    #[doc(hidden)]
    pub fn to_json(&self) -> Value {
        match self {
            Self::Bool(flag) => Value::Bool(*flag),
            Self::Integer(integer) => {
                Number::from_i128(*integer).map_or(Value::Null, Value::Number)
            }
            Self::Keyword(text) => Value::from(&**text),
        }
    }

    /// `None` for a null, a float, an array or an object.
    #[doc(hidden)]
    pub fn of(value: &Value) -> Option<Self> {
        match value {
            Value::Bool(flag) => Some(Self::Bool(*flag)),
            Value::Number(number) => number.as_i128().map(Self::Integer),
            Value::String(text) => Some(Self::Keyword(text.as_str().into())),
            Value::Null | Value::Array(_) | Value::Object(_) => None,
        }
    }
}

/// Bounds on a number. Comparisons are exact, also between large integers and floats.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Interval {
    pub(super) gt: Option<Number>,
    pub(super) gte: Option<Number>,
    pub(super) lt: Option<Number>,
    pub(super) lte: Option<Number>,
}

impl Interval {
    /// Whether `number` lies below the interval, in it or above it. It rises with `number`.
    pub fn place(&self, number: &Number) -> Ordering {
        let breaks = |bound: &Option<Number>, broken: fn(Ordering) -> bool| {
            bound.as_ref().is_some_and(|bound| broken(compare(number, bound)))
        };
        if breaks(&self.gt, Ordering::is_le) || breaks(&self.gte, Ordering::is_lt) {
            Ordering::Less
        } else if breaks(&self.lt, Ordering::is_ge) || breaks(&self.lte, Ordering::is_gt) {
            Ordering::Greater
        } else {
            Ordering::Equal
        }
    }
}

fn compare(a: &Number, b: &Number) -> Ordering {
    // Rounding to `f64` keeps the order, and the integer part settles what it makes equal.
    let key = |number: &Number| {
        let rounded = number.as_f64().unwrap_or_default();
        (rounded, number.as_i128().unwrap_or(rounded as i128))
    };
    key(a).partial_cmp(&key(b)).unwrap_or(Ordering::Equal)
}
