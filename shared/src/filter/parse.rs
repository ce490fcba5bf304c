//! Reads Qdrant's filter syntax. A key that is not understood is refused, since ignoring it would
//! change the answer. A null stands for an absent key, as clients send it.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

use super::condition::{Condition, FieldCondition, FieldTest, Interval, Scalar, words};
use super::{MAX_FILTER_BYTES, MAX_FILTER_CONDITIONS, MAX_FILTER_DEPTH};
use crate::{Error, PayloadPath, PointId, Result};

pub(super) fn filter(json: &str) -> Result<Condition> {
    if json.len() > MAX_FILTER_BYTES {
        return Err(Error::invalid(format_args!(
            "it has {} bytes; the limit is {MAX_FILTER_BYTES}",
            json.len()
        )));
    }
    let value = serde_json::from_str(json).map_err(|cause| match cause.to_string() {
        text if text.starts_with("recursion limit") => too_deep(),
        text => Error::invalid(format_args!("it is not JSON: {text}")),
    })?;
    Parser { conditions: 0 }.clauses(Keys::of(value, "a filter")?, 1)
}

fn too_deep() -> Error {
    Error::invalid(format_args!("it is nested deeper than the limit of {MAX_FILTER_DEPTH} levels"))
}

/// The keys of a JSON object that have not been understood yet.
struct Keys(Map<String, Value>);

impl Keys {
    fn of(value: Value, what: &str) -> Result<Self> {
        let Value::Object(mut entries) = value else {
            return Err(Error::invalid(format_args!("{what} must be a JSON object")));
        };
        entries.retain(|_, value| !value.is_null());
        Ok(Self(entries))
    }

    fn take(&mut self, key: &str) -> Option<Value> {
        self.0.remove(key)
    }

    fn need(&mut self, key: &str) -> Result<Value> {
        self.take(key).ok_or_else(|| Error::invalid(format_args!("`{key}` is missing")))
    }

    fn path(&mut self) -> Result<PayloadPath> {
        self.need("key")?.as_str().ok_or_else(|| Error::invalid("`key` must be a string"))?.parse()
    }

    fn finish<T>(self, parsed: T) -> Result<T> {
        match self.0.keys().next() {
            Some(key) => Err(Error::invalid(format_args!("{key:?} is not supported here"))),
            None => Ok(parsed),
        }
    }
}

struct Parser {
    conditions: usize,
}

impl Parser {
    fn clauses(&mut self, mut keys: Keys, depth: usize) -> Result<Condition> {
        if depth > MAX_FILTER_DEPTH {
            return Err(too_deep());
        }
        let mut all = self.list(keys.take("must"), depth)?;
        let should = self.list(keys.take("should"), depth)?;
        if !should.is_empty() {
            all.push(Condition::AtLeast(1, should));
        }
        let must_not = self.list(keys.take("must_not"), depth)?;
        if !must_not.is_empty() {
            all.push(Condition::NoneOf(must_not));
        }
        if let Some(value) = keys.take("min_should") {
            let mut inner = Keys::of(value, "`min_should`")?;
            let least = inner.need("min_count")?.as_u64().filter(|least| *least > 0);
            let least = least.ok_or_else(|| Error::invalid("`min_count` must be 1 or more"))?;
            let conditions = self.list(Some(inner.need("conditions")?), depth)?;
            all.push(inner.finish(Condition::AtLeast(least as usize, conditions))?);
        }
        keys.finish(Condition::All(all))
    }

    fn list(&mut self, clause: Option<Value>, depth: usize) -> Result<Vec<Condition>> {
        let values = match clause {
            Some(Value::Array(values)) => values,
            one => Vec::from_iter(one),
        };
        values.into_iter().map(|value| self.condition(value, depth)).collect()
    }

    fn condition(&mut self, value: Value, depth: usize) -> Result<Condition> {
        self.conditions += 1;
        if self.conditions > MAX_FILTER_CONDITIONS {
            return Err(Error::invalid(format_args!(
                "it has more than the limit of {MAX_FILTER_CONDITIONS} conditions"
            )));
        }
        let mut keys = Keys::of(value, "a condition")?;
        if keys.0.contains_key("key") {
            let path = keys.path()?;
            return field(&path, keys)
                .map_err(|error| error.at(format!("key {:?}", path.to_string())));
        }
        let condition = if let Some(ids) = keys.take("has_id") {
            Condition::HasId(id_list(&ids)?)
        } else if let Some(value) = keys.take("is_empty") {
            Condition::NoneOf(vec![on(&only_path(value, "`is_empty`")?, FieldTest::IsPresent)])
        } else if let Some(value) = keys.take("is_null") {
            on(&only_path(value, "`is_null`")?, FieldTest::IsNull)
        } else if let Some(value) = keys.take("nested") {
            self.nested(Keys::of(value, "`nested`")?, depth)?
        } else {
            return self.clauses(keys, depth + 1);
        };
        keys.finish(condition)
    }

    fn nested(&mut self, mut keys: Keys, depth: usize) -> Result<Condition> {
        let array = keys.path()?.to_string();
        let array = array.strip_suffix("[]").unwrap_or(&array).parse()?;
        let inner = self.clauses(Keys::of(keys.need("filter")?, "`filter`")?, depth + 1)?;
        keys.finish(on(&array, FieldTest::Nested(Box::new(inner))))
    }
}

fn on(path: &PayloadPath, test: FieldTest) -> Condition {
    Condition::Field(FieldCondition { path: path.clone(), test })
}

fn only_path(value: Value, what: &str) -> Result<PayloadPath> {
    let mut keys = Keys::of(value, what)?;
    let path = keys.path()?;
    keys.finish(path)
}

fn field(path: &PayloadPath, mut keys: Keys) -> Result<Condition> {
    let stated = |flag: Value, holds: Condition, when: bool| match flag {
        Value::Bool(flag) if flag == when => Ok(holds),
        Value::Bool(_) => Ok(Condition::NoneOf(vec![holds])),
        _ => Err(Error::invalid("`is_empty` and `is_null` must be true or false here")),
    };
    let condition = if let Some(value) = keys.take("match") {
        matching(path, Keys::of(value, "`match`")?)?
    } else if let Some(value) = keys.take("range") {
        on(path, FieldTest::Within(interval(Keys::of(value, "`range`")?)?))
    } else if let Some(flag) = keys.take("is_empty") {
        stated(flag, on(path, FieldTest::IsPresent), false)?
    } else if let Some(flag) = keys.take("is_null") {
        stated(flag, on(path, FieldTest::IsNull), true)?
    } else {
        keys.finish(())?;
        return Err(Error::invalid("it needs a `match` or a `range`"));
    };
    keys.finish(condition)
}

fn matching(path: &PayloadPath, mut keys: Keys) -> Result<Condition> {
    let condition = if let Some(value) = keys.take("value") {
        on(path, FieldTest::OneOf(scalars(&Value::Array(vec![value]))?))
    } else if let Some(values) = keys.take("any") {
        on(path, FieldTest::OneOf(scalars(&values)?))
    } else if let Some(values) = keys.take("except") {
        on(path, FieldTest::Except(scalars(&values)?))
    } else if let Some(text) = keys.take("text") {
        match words(text.as_str().ok_or_else(|| Error::invalid("`text` must be a string"))?) {
            none if none.is_empty() => Condition::AtLeast(1, Vec::new()),
            wanted => on(path, FieldTest::Words(wanted)),
        }
    } else {
        keys.finish(())?;
        return Err(Error::invalid("`match` needs `value`, `any`, `except` or `text`"));
    };
    keys.finish(condition)
}

fn scalars(values: &Value) -> Result<BTreeSet<Scalar>> {
    let values =
        values.as_array().ok_or_else(|| Error::invalid("`any` and `except` take lists"))?;
    let refusal =
        || Error::invalid("`match` takes strings, integers and bools; floats need `range`");
    values.iter().map(|value| Scalar::of(value).ok_or_else(refusal)).collect()
}

fn interval(mut keys: Keys) -> Result<Interval> {
    let mut bound = |name| match keys.take(name) {
        None => Ok(None),
        Some(Value::Number(number)) => Ok(Some(number)),
        Some(_) => Err(Error::invalid(format_args!(
            "`{name}` must be a number; datetime ranges are not supported"
        ))),
    };
    let interval =
        Interval { gt: bound("gt")?, gte: bound("gte")?, lt: bound("lt")?, lte: bound("lte")? };
    keys.finish(interval)
}

fn id_list(ids: &Value) -> Result<Vec<PointId>> {
    let ids = ids.as_array().ok_or_else(|| Error::invalid("`has_id` takes a list"))?;
    let mut ids = ids.iter().map(PointId::from_json).collect::<Result<Vec<_>>>()?;
    ids.sort_unstable();
    ids.dedup();
    Ok(ids)
}
