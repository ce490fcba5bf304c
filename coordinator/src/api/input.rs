//! Reads a request one level at a time, borrowing from its JSON text or its decoded message.
//!
//! Derived parsers cannot do what this API needs: a null is an absent key, an unknown key is
//! refused by name, a list's limit is checked while it is read, and a payload keeps its own text.

use std::borrow::Cow;
use std::fmt::{self, Write as _};
use std::ops::RangeInclusive;

use dvs_shared::{Filter, MAX_DIMENSION, PayloadPath, PointId};
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::error::{ApiError, ApiResult};

/// The most keys of one object of the API. Payloads are not read as such objects.
const MAX_KEYS: usize = 64;

/// A request, or a part of one, that did not come as JSON. It has the shape of the REST API, and
/// its vectors stay numbers.
pub(crate) enum Decoded {
    Null,
    /// The text of one valid value.
    Json(String),
    Floats(Vec<f32>),
    /// Rows of this many values, which is not 0.
    Rows(Vec<f32>, usize),
    Indices(Vec<u32>),
    List(Vec<Decoded>),
    /// Its keys all differ.
    Object(Vec<(Cow<'static, str>, Decoded)>),
}

/// One value of a request.
#[derive(Clone, Copy)]
pub(super) enum Input<'a> {
    /// The text of one valid value.
    Json(&'a str),
    Floats(&'a [f32]),
    Rows(&'a [f32], usize),
    Indices(&'a [u32]),
    List(&'a [Decoded]),
    Object(&'a [(Cow<'static, str>, Decoded)]),
}

/// Writes it as JSON.
impl fmt::Display for Input<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn join<T: fmt::Display>(
            out: &mut fmt::Formatter<'_>,
            [open, close]: [char; 2],
            items: impl Iterator<Item = T>,
        ) -> fmt::Result {
            out.write_char(open)?;
            for (at, item) in items.enumerate() {
                write!(out, "{}{item}", if at == 0 { "" } else { "," })?;
            }
            out.write_char(close)
        }
        const LIST: [char; 2] = ['[', ']'];
        match *self {
            Self::Json(text) => out.write_str(text),
            Self::Floats(values) => join(out, LIST, values.iter()),
            Self::Rows(values, width) => join(out, LIST, values.chunks(width).map(Self::Floats)),
            Self::Indices(indices) => join(out, LIST, indices.iter()),
            Self::List(items) => join(out, LIST, items.iter().map(Self::of)),
            Self::Object(entries) => {
                let entries = entries.iter().map(|(key, value)| {
                    fmt::from_fn(move |out| {
                        write!(out, "{}:{}", Value::from(&**key), Self::of(value))
                    })
                });
                join(out, ['{', '}'], entries)
            }
        }
    }
}

impl<'a> Input<'a> {
    pub fn of(decoded: &'a Decoded) -> Self {
        match decoded {
            Decoded::Null => Self::Json("null"),
            Decoded::Json(text) => Self::Json(text),
            Decoded::Floats(values) => Self::Floats(values),
            Decoded::Rows(values, width) => Self::Rows(values, *width),
            Decoded::Indices(indices) => Self::Indices(indices),
            Decoded::List(items) => Self::List(items),
            Decoded::Object(entries) => Self::Object(entries),
        }
    }

    /// As JSON.
    pub fn text(self) -> Cow<'a, str> {
        if let Self::Json(text) = self { text.into() } else { self.to_string().into() }
    }

    pub fn is_list(self) -> bool {
        match self {
            Self::Json(text) => text.starts_with('['),
            other => !other.is_object(),
        }
    }

    pub fn is_object(self) -> bool {
        matches!(self, Self::Object(_)) || matches!(self, Self::Json(text) if text.starts_with('{'))
    }

    /// Whether it is a list that is empty, or starts with a list.
    pub fn is_list_of_lists(self) -> bool {
        match self {
            Self::Json(text) => text
                .strip_prefix('[')
                .is_some_and(|rest| rest.trim_ascii_start().starts_with(['[', ']'])),
            Self::Floats(values) => values.is_empty(),
            Self::Rows(..) => true,
            Self::List(items) => items.first().is_none_or(|first| Self::of(first).is_list()),
            Self::Indices(_) | Self::Object(_) => false,
        }
    }

    /// Whether it is `{}` or `[]`.
    pub fn is_empty(self) -> bool {
        let text = self.text();
        (self.is_list() || self.is_object()) && text[1..text.len() - 1].trim_ascii().is_empty()
    }

    /// False only if it is sure to have no key `key`, which must need no escapes. It is quick.
    pub fn may_have(self, key: &str) -> bool {
        match self {
            Self::Json(text) => text.contains(key),
            Self::Object(entries) => entries.iter().any(|entry| entry.0 == key),
            _ => false,
        }
    }

    /// The text of what may be a single value. A decoded list or object has none.
    fn literal(self) -> &'a str {
        if let Self::Json(text) = self { text } else { "" }
    }

    fn scalar<T: Deserialize<'a>>(self, expected: &str) -> ApiResult<T> {
        serde_json::from_str(self.literal()).map_err(|_| self.not(expected))
    }

    fn not(self, expected: &str) -> ApiError {
        let found = match self {
            Self::Json(text) => text,
            Self::Object(_) => "an object",
            _ => "a list",
        };
        ApiError::bad_request(format_args!("expected {expected}, found {found:.60}"))
    }

    pub fn bool(self) -> ApiResult<bool> {
        self.scalar("true or false")
    }

    pub fn string(self) -> ApiResult<String> {
        self.scalar("a string")
    }

    pub fn float(self) -> ApiResult<f32> {
        self.literal().parse().map_err(|_| self.not("a number"))
    }

    pub fn within(self, limits: RangeInclusive<u32>) -> ApiResult<u32> {
        let number: i128 = self.literal().parse().map_err(|_| self.not("an integer"))?;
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

    pub fn value(self) -> ApiResult<Value> {
        serde_json::from_str(&self.text()).map_err(|_| self.not("a value of at most 127 levels"))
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
        Filter::from_json(&self.text()).map_err(unplaced)
    }

    /// A list of numbers, each rounded once, from its digits to the nearest `f32`.
    pub fn floats(self) -> ApiResult<Vec<f32>> {
        if self.is_object() {
            return Err(ApiError::bad_request(
                "the vector is dense, and inference is only for sparse ones: give a list of numbers",
            ));
        }
        if let Self::Floats(values) = self {
            return Ok(values.to_vec());
        }
        let inside = self.literal().strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let inside = inside.map(str::trim_ascii);
        if self.is_list_of_lists() && inside != Some("") {
            return Err(ApiError::bad_request("expected a list of numbers, found a multivector"));
        }
        let inside = inside.ok_or_else(|| self.not("a list of numbers"))?;
        let mut values = Vec::with_capacity((inside.len() / 8).min(MAX_DIMENSION));
        for (column, text) in inside.split_terminator(',').enumerate() {
            if column == MAX_DIMENSION {
                return Err(ApiError::bad_request(format_args!(
                    "it has over {MAX_DIMENSION} values"
                )));
            }
            let value = Self::Json(text.trim_ascii()).float();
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
        let elements = match self {
            Self::List(items) => {
                (items.len() <= most).then(|| items.iter().map(Self::of).collect())
            }
            Self::Rows(values, width) => (values.len() / width <= most)
                .then(|| values.chunks(width).map(Self::Floats).collect()),
            Self::Json(text) if self.is_list() => {
                serde_json::Deserializer::from_str(text).deserialize_seq(Elements(most)).ok()
            }
            _ => return Err(self.not("a list")),
        };
        let rows = elements.ok_or_else(|| too_long(most))?.into_iter().enumerate();
        rows.map(|(row, one)| read(one).map_err(|error| error.at(format_args!("row {row}"))))
            .collect()
    }

    /// A list of at most `most` indices of a sparse vector.
    pub fn indices(self, most: usize) -> ApiResult<Vec<u32>> {
        match self {
            Self::Indices(all) if all.len() > most => Err(too_long(most)),
            Self::Indices(all) => Ok(all.to_vec()),
            _ => self.list(most, |index| index.within(0..=u32::MAX)),
        }
    }

    /// A list of at most `most` numbers.
    pub fn numbers(self, most: usize) -> ApiResult<Vec<f32>> {
        match self {
            Self::Floats(all) if all.len() > most => Err(too_long(most)),
            Self::Floats(all) => Ok(all.to_vec()),
            _ => self.list(most, Self::float),
        }
    }

    /// As [`Input::list`], but one element may stand alone.
    pub fn one_or_list<T>(
        self,
        most: usize,
        mut read: impl FnMut(Self) -> ApiResult<T>,
    ) -> ApiResult<Vec<T>> {
        if self.is_list() { self.list(most, read) } else { Ok(vec![read(self)?]) }
    }

    /// An object, every key of which `read` must take or ignore.
    pub fn object<T>(self, read: impl FnOnce(&mut Object<'a>) -> ApiResult<T>) -> ApiResult<T> {
        match self {
            Self::Object(entries) if entries.len() > MAX_KEYS => {
                Err(ApiError::bad_request(format_args!("it has over {MAX_KEYS} keys")))
            }
            Self::Object(entries) => {
                let entries =
                    entries.iter().map(|(key, value)| (Cow::from(&**key), Self::of(value)));
                Object(entries.collect()).read_whole(read)
            }
            Self::Json(text) if self.is_object() => Object::read(text.as_bytes(), read),
            _ => Err(self.not("an object")),
        }
    }
}

fn too_long(most: usize) -> ApiError {
    ApiError::over_limit(format_args!("it is longer than the limit of {most}"))
}

/// The keys of an object that have not been read yet, without those that are null.
pub(super) struct Object<'a>(Vec<(Cow<'a, str>, Input<'a>)>);

impl<'a> Object<'a> {
    /// As [`Input::object`], for text that has not been checked yet. No text is an empty object.
    pub fn read<T>(text: &'a [u8], read: impl FnOnce(&mut Self) -> ApiResult<T>) -> ApiResult<T> {
        let text = if text.is_empty() { b"{}" } else { text };
        let object: Self = serde_json::from_slice(text).map_err(|cause| {
            ApiError::bad_request(format_args!("the JSON is not valid: {cause}"))
        })?;
        object.read_whole(read)
    }

    fn read_whole<T>(mut self, read: impl FnOnce(&mut Self) -> ApiResult<T>) -> ApiResult<T> {
        let outcome = read(&mut self)?;
        self.refuse_rest().map(|()| outcome)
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
        read: impl FnOnce(Input<'a>) -> ApiResult<T>,
    ) -> ApiResult<Option<T>> {
        let Some(at) = self.keys().position(|known| known == key) else { return Ok(None) };
        read(self.0.remove(at).1).map(Some).map_err(|error| error.at(key))
    }

    pub fn required<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(Input<'a>) -> ApiResult<T>,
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
        let entry = |(key, value): (Cow<str>, Input)| format!("{}:{value}", Value::from(key));
        format!("{{{}}}", self.0.drain(..).map(entry).collect::<Vec<_>>().join(","))
    }

    pub fn ignore_rest(&mut self) {
        self.0.clear();
    }

    /// Accepts a key of an unsupported feature as long as it has the JSON text `default`.
    pub fn ignore_if(&mut self, key: &str, default: &str) {
        self.0.retain(|(known, value)| !(known == key && value.literal() == default));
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
                object.0.push((key, Input::Json(value.get())));
            }
        }
        Ok(object)
    }
}

struct Elements(usize);

impl<'de> Visitor<'de> for Elements {
    type Value = Vec<Input<'de>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut elements = Vec::new();
        while let Some(element) = list.next_element::<&RawValue>()? {
            if elements.len() == self.0 {
                return Err(de::Error::invalid_length(self.0 + 1, &self));
            }
            elements.push(Input::Json(element.get()));
        }
        Ok(elements)
    }
}
