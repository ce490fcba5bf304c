//! The values of a payload by which points are ordered, and those by which they are counted.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::datetime_micros;
use crate::{FieldTest, PayloadKeys, PayloadPath, Scalar};

/// Orders points by the numbers or datetimes of a payload field. A point comes once for each
/// distinct value that it has there, and not at all if it has none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OrderBy {
    /// The field.
    pub key: PayloadPath,
    /// Whether the highest value comes first.
    pub descending: bool,
    /// The first value that is wanted. Those that come before it are left out.
    pub start_from: Option<OrderValue>,
}

impl OrderBy {
    /// Ascending, from the lowest value.
    pub fn new(key: PayloadPath) -> Self {
        Self { key, descending: false, start_from: None }
    }

    /// `Less` if `a` comes before `b`.
    #[doc(hidden)]
    pub fn compare(&self, a: OrderValue, b: OrderValue) -> Ordering {
        if self.descending { b.cmp(&a) } else { a.cmp(&b) }
    }

    /// The distinct values of `payload` from `start_from` on, in this order.
    #[doc(hidden)]
    pub fn values(&self, payload: Option<&[u8]>) -> Vec<OrderValue> {
        let mut values = elements_at(&self.key, payload, OrderValue::from_json);
        values.retain(|&it| self.start_from.is_none_or(|start| self.compare(start, it).is_le()));
        if self.descending {
            values.reverse();
        }
        values
    }
}

/// A value to order by. Values compare as the numbers that they are, so 1 equals 1.0.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum OrderValue {
    /// A whole number, or a datetime as its microseconds since 1970.
    Integer(i64),
    /// Any other number.
    Float(f64),
}

impl OrderValue {
    /// `None` unless it is a number, or a string that is a datetime.
    pub fn from_json(value: &Value) -> Option<Self> {
        let integer = value.as_i64().or_else(|| datetime_micros(value.as_str()?));
        integer.map(Self::Integer).or_else(|| value.as_f64().map(Self::Float))
    }
}

impl Ord for OrderValue {
    fn cmp(&self, other: &Self) -> Ordering {
        // Rounding to `f64` keeps the order, and the integer part settles what it makes equal.
        // Adding zero removes the sign of a zero.
        let key = |value: &Self| match *value {
            Self::Integer(integer) => (integer as f64, i128::from(integer)),
            Self::Float(float) => (float + 0.0, float as i128),
        };
        let (a, b) = (key(self), key(other));
        a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))
    }
}

impl PartialOrd for OrderValue {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for OrderValue {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for OrderValue {}

/// The distinct bools, integers and strings at `path`, ascending, as a facet counts them.
#[doc(hidden)]
pub fn facet_values(path: &PayloadPath, payload: Option<&[u8]>) -> Vec<Scalar> {
    elements_at(path, payload, |value| Scalar::of(value).map(|it| it.respelled().unwrap_or(it)))
}

impl Scalar {
    /// The usual spelling of a UUID that is spelled otherwise. A facet counts them as one.
    pub fn respelled(&self) -> Option<Self> {
        let Self::Keyword(text) = self else { return None };
        let usual = Uuid::try_parse(text).ok()?.to_string();
        (*usual != **text).then(|| Self::Keyword(usual.into()))
    }
}

/// Distinct and ascending.
fn elements_at<T: Ord>(
    path: &PayloadPath,
    payload: Option<&[u8]>,
    read: impl Fn(&Value) -> Option<T>,
) -> Vec<T> {
    let mut values = Vec::new();
    path.any(&PayloadKeys::of([path]).parse(payload), |value| {
        values.extend(FieldTest::elements(value).iter().filter_map(&read));
        false
    });
    values.sort();
    values.dedup();
    values
}

#[cfg(test)]
mod tests {
    use super::OrderValue::{Float, Integer};
    use super::*;

    #[test]
    fn values_compare_exactly_across_types() {
        let ascending =
            [Float(-1e300), Integer(0), Float(2f64.powi(53)), Integer((1 << 53) + 1), Float(1e19)];
        assert!(ascending.is_sorted_by(|a, b| a < b));
        assert!(Float(-0.0) == Integer(0) && Integer(i64::MAX) < Float(2f64.powi(63)));
    }

    #[test]
    fn a_point_has_its_numbers_and_datetimes_from_the_start_on() {
        let payload = br#"{"a": [3, 1.5, 3.0, true, "x", "1970-01-01T00:00:01Z", [2], null]}"#;
        let mut order = OrderBy::new("a".parse().unwrap());
        assert_eq!(order.values(Some(payload)), [Float(1.5), Integer(3), Integer(1_000_000)]);
        (order.descending, order.start_from) = (true, Some(Float(3.0)));
        assert_eq!(order.values(Some(payload)), [Integer(3), Float(1.5)]);
    }

    #[test]
    fn a_facet_counts_each_value_once_and_a_uuid_in_any_spelling() {
        let usual = "550e8400-e29b-41d4-a716-446655440000";
        let payload = serde_json::json!({"a": [1, 1, 1.5, true, usual, usual.to_uppercase()]});
        let values = facet_values(&"a".parse().unwrap(), Some(payload.to_string().as_bytes()));
        assert_eq!(values, [Scalar::Bool(true), Scalar::Integer(1), Scalar::Keyword(usual.into())]);
    }
}
