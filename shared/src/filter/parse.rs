//! Reads Qdrant's filter syntax. A key that is not understood is refused, since ignoring it would
//! change the answer. A null stands for an absent key, as clients send it.

use std::collections::{BTreeSet, HashSet};

use serde_json::{Map, Number, Value};

use super::condition::{Condition, FieldCondition, FieldTest, Interval, Scalar, Slice};
use super::geo::{Area, GeoPoint};
use super::{MAX_FILTER_BYTES, MAX_FILTER_CONDITIONS, MAX_FILTER_DEPTH};
use crate::{
    Error, PayloadPath, PointId, Result, TextMatch, TextOptions, TextQuery, Version,
    datetime_micros,
};

/// The most conditions that each cost time for each point. Version 1 took no more of any kind.
const MAX_COSTLY_CONDITIONS: usize = 1024;
/// The most points in all the polygons of a filter.
const MAX_POLYGON_POINTS: usize = 10_000;
/// The longest text of a `text_any` or a `phrase`.
const MAX_QUERY_BYTES: usize = 16 << 10;

/// What a filter makes use of.
pub(super) struct Usage {
    pub version: Version,
    pub has_text: bool,
    pub names_vectors: bool,
}

/// The JSON of a filter or a formula.
pub(crate) fn bounded_json(json: &str, too_deep: fn() -> Error) -> Result<Value> {
    if json.len() > MAX_FILTER_BYTES {
        return Err(Error::invalid(format_args!(
            "it has {} bytes; the limit is {MAX_FILTER_BYTES}",
            json.len()
        )));
    }
    serde_json::from_str(json).map_err(|cause| match cause.to_string() {
        text if text.starts_with("recursion limit") => too_deep(),
        text => Error::invalid(format_args!("it is not JSON: {text}")),
    })
}

pub(super) fn filter(json: &str) -> Result<(Condition, Usage)> {
    let value = bounded_json(json, too_deep)?;
    let mut parser = Parser::default();
    let condition = parser.clauses(Keys::of(value, "a filter")?, 1)?;
    let is_newer = parser.has_newer_syntax || parser.conditions > MAX_COSTLY_CONDITIONS;
    let version = if is_newer { Version::V2 } else { Version::V1 };
    Ok((
        condition,
        Usage { version, has_text: parser.has_text, names_vectors: parser.names_vectors },
    ))
}

fn too_deep() -> Error {
    Error::invalid(format_args!("it is nested deeper than the limit of {MAX_FILTER_DEPTH} levels"))
}

/// The keys of a JSON object that have not been understood yet.
pub(crate) struct Keys(pub Map<String, Value>);

impl Keys {
    pub fn of(value: Value, what: &str) -> Result<Self> {
        let Value::Object(mut entries) = value else {
            return Err(Error::invalid(format_args!("{what} must be a JSON object")));
        };
        entries.retain(|_, value| !value.is_null());
        Ok(Self(entries))
    }

    pub fn take(&mut self, key: &str) -> Option<Value> {
        self.0.remove(key)
    }

    pub fn need(&mut self, key: &str) -> Result<Value> {
        self.take(key).ok_or_else(|| Error::invalid(format_args!("`{key}` is missing")))
    }

    fn path(&mut self) -> Result<PayloadPath> {
        self.need("key")?.as_str().ok_or_else(|| Error::invalid("`key` must be a string"))?.parse()
    }

    pub fn string(&mut self, key: &str) -> Result<Option<String>> {
        match self.take(key) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(Error::invalid(format_args!("`{key}` must be a string"))),
        }
    }

    pub fn finish<T>(self, parsed: T) -> Result<T> {
        match self.0.keys().next() {
            Some(key) => Err(Error::invalid(format_args!("{key:?} is not supported here"))),
            None => Ok(parsed),
        }
    }
}

#[derive(Default)]
struct Parser {
    conditions: usize,
    costly_conditions: usize,
    /// Inside a `nested`, or a `min_should` of several, every condition is costly.
    is_in_costly: bool,
    /// A point's values are looked up once for all the matches of one value on a key.
    matched_paths: HashSet<PayloadPath>,
    polygon_points: usize,
    has_newer_syntax: bool,
    has_text: bool,
    names_vectors: bool,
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
            let conditions = Some(inner.need("conditions")?);
            let conditions = self.inside(least > 1, |parser| parser.list(conditions, depth))?;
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

    fn inside<T>(&mut self, is_costly: bool, parse: impl FnOnce(&mut Self) -> T) -> T {
        let outside = self.is_in_costly;
        self.is_in_costly |= is_costly;
        let parsed = parse(self);
        self.is_in_costly = outside;
        parsed
    }

    fn condition(&mut self, value: Value, depth: usize) -> Result<Condition> {
        self.conditions += 1;
        if self.conditions > MAX_FILTER_CONDITIONS {
            return Err(Error::invalid(format_args!(
                "it has more than the limit of {MAX_FILTER_CONDITIONS} conditions"
            )));
        }
        let condition = self.uncounted(Keys::of(value, "a condition")?, depth)?;
        let is_cheap = match &condition {
            Condition::All(_) | Condition::HasId(_) => true,
            Condition::Field(FieldCondition { path, test: FieldTest::OneOf(set) }) => {
                set.len() == 1 && !self.matched_paths.insert(path.clone())
            }
            _ => false,
        };
        self.costly_conditions += usize::from(self.is_in_costly || !is_cheap);
        if self.costly_conditions > MAX_COSTLY_CONDITIONS {
            return Err(Error::invalid(format_args!(
                "it has more than the limit of {MAX_COSTLY_CONDITIONS} conditions, apart from \
                 clauses, `has_id`, and further matches of one `value` on the same key"
            )));
        }
        Ok(condition)
    }

    fn uncounted(&mut self, mut keys: Keys, depth: usize) -> Result<Condition> {
        if keys.0.contains_key("key") {
            let path = keys.path()?;
            let condition = self.field(&path, keys);
            return condition.map_err(|error| error.at(format!("key {:?}", path.to_string())));
        }
        let condition = if let Some(ids) = keys.take("has_id") {
            Condition::HasId(id_list(&ids)?)
        } else if let Some(value) = keys.take("is_empty") {
            Condition::NoneOf(vec![on(&only_path(value, "`is_empty`")?, FieldTest::IsPresent)])
        } else if let Some(value) = keys.take("is_null") {
            on(&only_path(value, "`is_null`")?, FieldTest::IsNull)
        } else if let Some(value) = keys.take("nested") {
            self.nested(Keys::of(value, "`nested`")?, depth)?
        } else if let Some(value) = keys.take("has_vector") {
            let name = value.as_str().ok_or_else(|| Error::invalid("`has_vector` takes a name"))?;
            self.names_vectors = true;
            self.newer(Condition::HasVector(name.into()))
        } else if let Some(value) = keys.take("slice") {
            self.newer(Condition::Slice(slice(Keys::of(value, "`slice`")?)?))
        } else {
            return self.clauses(keys, depth + 1);
        };
        keys.finish(condition)
    }

    /// Notes that version 1 has no syntax for `parsed`.
    fn newer<T>(&mut self, parsed: T) -> T {
        self.has_newer_syntax = true;
        parsed
    }

    fn nested(&mut self, mut keys: Keys, depth: usize) -> Result<Condition> {
        let array = keys.path()?.to_string();
        let array = array.strip_suffix("[]").unwrap_or(&array).parse()?;
        let inner = Keys::of(keys.need("filter")?, "`filter`")?;
        let inner = self.inside(true, |parser| parser.clauses(inner, depth + 1))?;
        keys.finish(on(&array, FieldTest::Nested(Box::new(inner))))
    }

    fn field(&mut self, path: &PayloadPath, mut keys: Keys) -> Result<Condition> {
        let stated = |flag: Value, holds: Condition, when: bool| match flag {
            Value::Bool(flag) if flag == when => Ok(holds),
            Value::Bool(_) => Ok(Condition::NoneOf(vec![holds])),
            _ => Err(Error::invalid("`is_empty` and `is_null` must be true or false here")),
        };
        let condition = if let Some(value) = keys.take("match") {
            on(path, self.matching(Keys::of(value, "`match`")?)?)
        } else if let Some(value) = keys.take("range") {
            on(path, self.range(Keys::of(value, "`range`")?)?)
        } else if let Some(flag) = keys.take("is_empty") {
            stated(flag, on(path, FieldTest::IsPresent), false)?
        } else if let Some(flag) = keys.take("is_null") {
            stated(flag, on(path, FieldTest::IsNull), true)?
        } else if let Some(value) = keys.take("values_count") {
            self.newer(values_count(path, Keys::of(value, "`values_count`")?)?)
        } else if let Some(area) = self.area(&mut keys)? {
            self.newer(on(path, FieldTest::Inside(area)))
        } else {
            keys.finish(())?;
            return Err(Error::invalid("it needs a test, such as a `match` or a `range`"));
        };
        keys.finish(condition)
    }

    fn matching(&mut self, mut keys: Keys) -> Result<FieldTest> {
        let test = if let Some(value) = keys.take("value") {
            FieldTest::OneOf(scalars(&Value::Array(vec![value]))?)
        } else if let Some(values) = keys.take("any") {
            FieldTest::OneOf(scalars(&values)?)
        } else if let Some(values) = keys.take("except") {
            FieldTest::Except(scalars(&values)?)
        } else if let Some(text) = keys.string("text")? {
            self.text(TextMatch::All, &text)?
        } else if let Some(text) = keys.string("text_any")? {
            self.text(TextMatch::Any, &text)?
        } else if let Some(text) = keys.string("phrase")? {
            self.text(TextMatch::Phrase, &text)?
        } else if let Some(start) = keys.string("prefix")? {
            self.newer(FieldTest::Prefix(start))
        } else if let Some(part) = keys.string("substring")? {
            self.newer(FieldTest::Substring(part))
        } else {
            keys.finish(())?;
            return Err(Error::invalid(
                "`match` needs `value`, `any`, `except`, `text`, `text_any`, `phrase`, `prefix` \
                 or `substring`",
            ));
        };
        keys.finish(test)
    }

    fn text(&mut self, kind: TextMatch, text: &str) -> Result<FieldTest> {
        if kind != TextMatch::All && self.newer(text.len()) > MAX_QUERY_BYTES {
            return Err(Error::invalid(format_args!(
                "a `text_any` or `phrase` has {} bytes; the limit is {MAX_QUERY_BYTES}",
                text.len()
            )));
        }
        self.has_text = true;
        Ok(FieldTest::Text(TextQuery::new(kind, text, TextOptions::default())))
    }

    fn range(&mut self, keys: Keys) -> Result<FieldTest> {
        if !keys.0.values().any(Value::is_string) {
            let number = |bound: &Value| bound.as_number().cloned();
            return interval(keys, "a number or a datetime", number).map(FieldTest::Within);
        }
        let micros = |bound: &Value| datetime_micros(bound.as_str()?).map(Number::from);
        let wanted = "a datetime such as \"2024-02-29T12:00:00Z\", unless all bounds are numbers";
        Ok(self.newer(FieldTest::During(interval(keys, wanted, micros)?)))
    }

    fn area(&mut self, keys: &mut Keys) -> Result<Option<Area>> {
        let names = ["geo_bounding_box", "geo_radius", "geo_polygon"];
        let Some((name, value)) = names.iter().find_map(|&name| Some((name, keys.take(name)?)))
        else {
            return Ok(None);
        };
        let read = |mut keys: Keys| {
            let area = match name {
                "geo_bounding_box" => {
                    Area::Box(point(&keys.need("top_left")?)?, point(&keys.need("bottom_right")?)?)
                }
                "geo_radius" => match (point(&keys.need("center")?)?, keys.need("radius")?) {
                    (centre, Value::Number(radius_m)) => Area::Circle(centre, radius_m),
                    _ => return Err(Error::invalid("`radius` must be a number of metres")),
                },
                _ => {
                    let Value::Array(holes) =
                        keys.take("interiors").unwrap_or(Value::Array(vec![]))
                    else {
                        return Err(Error::invalid("`interiors` takes a list"));
                    };
                    let holes = holes.into_iter().map(|it| self.ring(it)).collect::<Result<_>>()?;
                    Area::Polygon(self.ring(keys.need("exterior")?)?, holes)
                }
            };
            keys.finish(Some(area))
        };
        Keys::of(value, "it").and_then(read).map_err(|error| error.at(format!("`{name}`")))
    }

    fn ring(&mut self, value: Value) -> Result<Vec<GeoPoint>> {
        let mut keys = Keys::of(value, "a ring")?;
        let points = keys.need("points")?;
        let points = points.as_array().ok_or_else(|| Error::invalid("`points` takes a list"))?;
        self.polygon_points += points.len();
        if self.polygon_points > MAX_POLYGON_POINTS {
            return Err(Error::invalid(format_args!(
                "the polygons have more than the limit of {MAX_POLYGON_POINTS} points"
            )));
        }
        let ring = points.iter().map(point).collect::<Result<Vec<_>>>()?;
        if ring.len() < 4 || ring.first() != ring.last() {
            return Err(Error::invalid("a ring needs 4 points or more, the last like the first"));
        }
        keys.finish(ring)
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

fn point(value: &Value) -> Result<GeoPoint> {
    let refusal = "a point needs a `lat` from -90 to 90, and a `lon` from -180 to 180";
    GeoPoint::of(value).ok_or_else(|| Error::invalid(refusal))
}

fn slice(mut keys: Keys) -> Result<Slice> {
    match (keys.need("index")?.as_u64(), keys.need("total")?.as_u64()) {
        (Some(index), Some(total)) if index < total => keys.finish(Slice { index, total }),
        _ => Err(Error::invalid("a `slice` needs a whole `total`, and an `index` from 0 below it")),
    }
}

fn values_count(path: &PayloadPath, keys: Keys) -> Result<Condition> {
    let counts = interval(keys, "a whole number", |bound| bound.as_u64().map(Number::from))?;
    if counts.place(&0.into()).is_ne() {
        return Ok(on(path, FieldTest::Count(counts)));
    }
    // A missing key has no values either, but passes no test.
    let is_missing = Condition::NoneOf(vec![on(path, FieldTest::Count(Interval::default()))]);
    Ok(Condition::AtLeast(1, vec![on(path, FieldTest::Count(counts)), is_missing]))
}

fn scalars(values: &Value) -> Result<BTreeSet<Scalar>> {
    let values =
        values.as_array().ok_or_else(|| Error::invalid("`any` and `except` take lists"))?;
    let refusal =
        || Error::invalid("`match` takes strings, integers and bools; floats need `range`");
    values.iter().map(|value| Scalar::of(value).ok_or_else(refusal)).collect()
}

fn interval(mut keys: Keys, wanted: &str, read: fn(&Value) -> Option<Number>) -> Result<Interval> {
    let mut bound = |name| {
        let refusal = || Error::invalid(format_args!("`{name}` must be {wanted}"));
        keys.take(name).map(|bound| read(&bound).ok_or_else(refusal)).transpose()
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
