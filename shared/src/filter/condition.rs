//! A parsed filter, and what it means for one point. Indexes must agree with this file.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::slice;

use serde_json::{Number, Value};

use crate::{PayloadPath, PointId};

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
    /// A test of the payload.
    Field(FieldCondition),
}

impl Condition {
    /// An object inside a payload has no id.
    pub(super) fn holds(&self, id: Option<PointId>, payload: &Value) -> bool {
        let holds = |inner: &Self| inner.holds(id, payload);
        match self {
            Self::All(all) => all.iter().all(holds),
            Self::AtLeast(least, all) => {
                all.iter().filter(|inner| holds(inner)).take(*least).count() == *least
            }
            Self::NoneOf(all) => !all.iter().any(holds),
            Self::HasId(ids) => id.is_some_and(|id| ids.binary_search(&id).is_ok()),
            Self::Field(field) => field.holds(payload),
        }
    }

    /// Every test of the payload in it.
    pub fn fields(&self) -> Vec<&FieldCondition> {
        match self {
            Self::All(all) | Self::AtLeast(_, all) | Self::NoneOf(all) => {
                all.iter().flat_map(Self::fields).collect()
            }
            Self::HasId(_) => Vec::new(),
            Self::Field(field) => vec![field],
        }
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
    /// It is a string with all these lower-case words, of which there is at least one.
    Words(BTreeSet<String>),
    /// It is a number in this interval.
    Within(Interval),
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

    /// Whether `value` passes.
    pub fn passes(&self, value: &Value) -> bool {
        let mut elements = Self::elements(value).iter();
        let among = |set: &BTreeSet<_>, value| Scalar::of(value).is_some_and(|s| set.contains(&s));
        match self {
            Self::OneOf(set) => elements.any(|value| among(set, value)),
            Self::Except(set) => elements.any(|value| !value.is_null() && !among(set, value)),
            Self::Words(wanted) => {
                elements.filter_map(Value::as_str).any(|text| wanted.is_subset(&words(text)))
            }
            Self::Within(interval) => {
                elements.filter_map(Value::as_number).any(|number| interval.place(number).is_eq())
            }
            Self::IsNull => elements.any(Value::is_null),
            Self::IsPresent => !value.is_null() && elements.len() > 0,
            Self::Nested(inner) => {
                value.is_array() && elements.any(|one| one.is_object() && inner.holds(None, one))
            }
        }
    }
}

/// The runs of letters and digits in `text`, in lower case.
pub(super) fn words(text: &str) -> BTreeSet<String> {
    let runs = text.split(|letter: char| !letter.is_alphanumeric());
    runs.filter(|run| !run.is_empty()).map(str::to_lowercase).collect()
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
    /// `None` for a null, a float, an array or an object.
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
