//! Reads a request one level at a time, borrowing from its text.
//!
//! Derived parsers cannot do what this API needs: a null is an absent key, an unknown key is
//! refused by name, a list's limit is checked while it is read, and a payload keeps its own text.

use std::borrow::Cow;
use std::fmt;
use std::ops::RangeInclusive;

use dvs_shared::{Filter, MAX_DIMENSION, PayloadPath, PointId};
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::reply::{ApiError, ApiResult};

/// The most keys of one object of the API. Payloads are not read as such objects.
const MAX_KEYS: usize = 64;

/// The text of one valid JSON value.
#[derive(Clone, Copy)]
pub(super) struct Json<'a>(&'a str);

impl<'a> Json<'a> {
    pub fn text(self) -> &'a str {
        self.0
    }

    pub fn is_list(self) -> bool {
        self.0.starts_with('[')
    }

    pub fn is_object(self) -> bool {
        self.0.starts_with('{')
    }

    /// Whether it is `{}` or `[]`.
    pub fn is_empty(self) -> bool {
        (self.is_list() || self.is_object()) && self.0[1..self.0.len() - 1].trim_ascii().is_empty()
    }

    fn scalar<T: Deserialize<'a>>(self, expected: &str) -> ApiResult<T> {
        serde_json::from_str(self.0).map_err(|_| self.not(expected))
    }

    fn not(self, expected: &str) -> ApiError {
        ApiError::bad_request(format_args!("expected {expected}, found {:.60}", self.0))
    }

    pub fn bool(self) -> ApiResult<bool> {
        self.scalar("true or false")
    }

    pub fn string(self) -> ApiResult<String> {
        self.scalar("a string")
    }

    pub fn float(self) -> ApiResult<f32> {
        self.0.parse().map_err(|_| self.not("a number"))
    }

    pub fn within(self, limits: RangeInclusive<u32>) -> ApiResult<u32> {
        let number: i128 = self.0.parse().map_err(|_| self.not("an integer"))?;
        u32::try_from(number).ok().filter(|number| limits.contains(number)).ok_or_else(|| {
            let (least, most) = limits.into_inner();
            ApiError::over_limit(format_args!("it is {number}; it must be from {least} to {most}"))
        })
    }

    pub fn id(self) -> ApiResult<PointId> {
        if self.is_list() || self.is_object() {
            return Err(self.not("an unsigned integer or a UUID"));
        }
        Ok(PointId::from_json(&self.scalar("an unsigned integer or a UUID")?)?)
    }

    pub fn value(self) -> ApiResult<serde_json::Value> {
        self.scalar("a value of at most 127 levels")
    }

    /// The choice that a string names.
    pub fn one_of<T: Clone>(self, choices: &[(&str, T)]) -> ApiResult<T> {
        let name = self.string()?;
        choices.iter().find(|choice| choice.0 == name).map(|choice| choice.1.clone()).ok_or_else(
            || {
                let names: Vec<_> = choices.iter().map(|choice| choice.0).collect();
                ApiError::bad_request(format_args!(
                    "{name:?} is not supported; use one of {}",
                    names.join(", ")
                ))
            },
        )
    }

    pub fn path(self) -> ApiResult<PayloadPath> {
        Ok(self.string()?.parse()?)
    }

    pub fn filter(self) -> ApiResult<Filter> {
        // The caller adds the place again.
        let unplaced = |error: dvs_shared::Error| {
            ApiError::bad_request(error.to_string().trim_start_matches("filter: "))
        };
        Filter::from_json(self.0).map_err(unplaced)
    }

    /// A list of numbers, each rounded once, from its digits to the nearest `f32`.
    pub fn floats(self) -> ApiResult<Vec<f32>> {
        if self.is_object() {
            return Err(ApiError::bad_request(
                "the vector is dense, and inference is only for sparse ones: give a list of numbers",
            ));
        }
        let inside = self.0.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let inside = inside.ok_or_else(|| self.not("a list of numbers"))?.trim_ascii();
        if inside.starts_with('[') {
            return Err(ApiError::bad_request("expected a list of numbers, found a multivector"));
        }
        let mut values = Vec::with_capacity((inside.len() / 8).min(MAX_DIMENSION));
        for (column, text) in inside.split_terminator(',').enumerate() {
            if column == MAX_DIMENSION {
                return Err(ApiError::bad_request(format_args!(
                    "it has over {MAX_DIMENSION} values"
                )));
            }
            let value = Json(text.trim_ascii()).float();
            values.push(value.map_err(|error| error.at(format_args!("column {column}")))?);
        }
        Ok(values)
    }

    /// A list of at most `most` elements, each read by `read`.
    pub fn list<T>(
        self,
        most: usize,
        mut read: impl FnMut(Self) -> ApiResult<T>,
    ) -> ApiResult<Vec<T>> {
        if !self.is_list() {
            return Err(self.not("a list"));
        }
        let elements = serde_json::Deserializer::from_str(self.0).deserialize_seq(Elements(most));
        let too_long =
            |_| ApiError::over_limit(format_args!("it is longer than the limit of {most}"));
        let rows = elements.map_err(too_long)?.into_iter().enumerate();
        rows.map(|(row, one)| read(one).map_err(|error| error.at(format_args!("row {row}"))))
            .collect()
    }

    /// As [`Json::list`], but one element may stand alone.
    pub fn one_or_list<T>(
        self,
        most: usize,
        mut read: impl FnMut(Self) -> ApiResult<T>,
    ) -> ApiResult<Vec<T>> {
        if self.is_list() { self.list(most, read) } else { Ok(vec![read(self)?]) }
    }

    /// An object, every key of which `read` must take or ignore.
    pub fn object<T>(self, read: impl FnOnce(&mut Object<'a>) -> ApiResult<T>) -> ApiResult<T> {
        if !self.is_object() {
            return Err(self.not("an object"));
        }
        Object::read(self.0.as_bytes(), read)
    }
}

/// The keys of an object that have not been read yet, without those that are null.
pub(super) struct Object<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

impl<'a> Object<'a> {
    /// As [`Json::object`], for text that has not been checked yet. No text is an empty object.
    pub fn read<T>(text: &'a [u8], read: impl FnOnce(&mut Self) -> ApiResult<T>) -> ApiResult<T> {
        let text = if text.is_empty() { b"{}" } else { text };
        let mut object: Self = serde_json::from_slice(text).map_err(|cause| {
            ApiError::bad_request(format_args!("the JSON is not valid: {cause}"))
        })?;
        let outcome = read(&mut object)?;
        object.refuse_rest()?;
        Ok(outcome)
    }

    /// Refuses the first key that is left, if any is.
    pub fn refuse_rest(&self) -> ApiResult<()> {
        match self.0.first() {
            Some((key, _)) => Err(ApiError::bad_request(format_args!("{key:?} is not supported"))),
            None => Ok(()),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(key, _)| &**key)
    }

    pub fn holds_only_objects(&self) -> bool {
        self.0.iter().all(|(_, value)| value.is_object())
    }

    pub fn optional<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(Json<'a>) -> ApiResult<T>,
    ) -> ApiResult<Option<T>> {
        let Some(at) = self.keys().position(|known| known == key) else { return Ok(None) };
        read(self.0.remove(at).1).map(Some).map_err(|error| error.at(key))
    }

    pub fn required<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(Json<'a>) -> ApiResult<T>,
    ) -> ApiResult<T> {
        self.optional(key, read)?
            .ok_or_else(|| ApiError::bad_request(format_args!("{key:?} is missing")))
    }

    /// Accepts keys whose values cannot change an answer.
    pub fn ignore(&mut self, keys: &[&str]) {
        self.0.retain(|(key, _)| !keys.contains(&&**key));
    }

    /// The keys that are left, as the text of an object.
    pub fn take_rest(&mut self) -> String {
        let entry = |(key, value): (Cow<str>, Json)| {
            format!("{}:{}", serde_json::Value::from(key), value.0)
        };
        format!("{{{}}}", self.0.drain(..).map(entry).collect::<Vec<_>>().join(","))
    }

    pub fn ignore_rest(&mut self) {
        self.0.clear();
    }

    /// Accepts keys of unsupported features as long as they ask for nothing.
    pub fn ignore_if_empty(&mut self, keys: &[&str]) {
        self.0.retain(|(key, value)| !(keys.contains(&&**key) && value.is_empty()));
    }

    /// Accepts a key of an unsupported feature as long as it has the JSON text `default`.
    pub fn ignore_if(&mut self, key: &str, default: &str) {
        self.0.retain(|(known, value)| !(known == key && value.0 == default));
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(text: D) -> Result<Self, D::Error> {
        text.deserialize_map(Entries)
    }
}

struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Object<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Object<'de>, A::Error> {
        #[derive(Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        let mut object = Object(Vec::new());
        while let Some((Key(key), value)) = entries.next_entry::<_, &RawValue>()? {
            if object.keys().any(|known| known == key) {
                return Err(de::Error::custom(format_args!("the key {key:?} comes twice")));
            } else if object.0.len() == MAX_KEYS {
                return Err(de::Error::custom(format_args!("it has over {MAX_KEYS} keys")));
            } else if value.get() != "null" {
                object.0.push((key, Json(value.get())));
            }
        }
        Ok(object)
    }
}

struct Elements(usize);

impl<'de> Visitor<'de> for Elements {
    type Value = Vec<Json<'de>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut elements = Vec::new();
        while let Some(element) = list.next_element::<&RawValue>()? {
            if elements.len() == self.0 {
                return Err(de::Error::invalid_length(self.0 + 1, &self));
            }
            elements.push(Json(element.get()));
        }
        Ok(elements)
    }
}
