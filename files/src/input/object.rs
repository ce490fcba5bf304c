//! A row's fields as JSON text, from which the vector and the id are taken to leave the payload.

use std::borrow::Cow;
use std::fmt;

use anyhow::{Result, ensure};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::columns;
use crate::notice::notice;

/// The field that holds the whole payload, in an export and in Qdrant's records.
pub const PAYLOAD_KEY: &str = "payload";
/// What Qdrant's clients write beside the payload, as null unless the feature is in use.
const QDRANT_KEYS: [&str; 2] = ["shard_key", "order_value"];
/// A sparse vector has this beside its `values`.
pub const SPARSE_KEY: &str = "indices";
/// How far into objects the vector and the id are looked for.
const MAX_DEPTH: usize = 4;

/// An object's keys in their order, with the values as they were written.
#[derive(Default)]
pub struct Object<'a>(pub Vec<(Cow<'a, str>, Cow<'a, RawValue>)>);

impl<'a> Object<'a> {
    pub fn keys(&self) -> Vec<&str> {
        self.0.iter().map(|(key, _)| &**key).collect()
    }

    /// Calls `visit` with the path and the text of each value that is not an object.
    pub fn visit(&self, parent: &[String], visit: &mut dyn FnMut(Vec<String>, &str)) {
        for (key, json) in &self.0 {
            let path = [parent, &[key.to_string()]].concat();
            match serde_json::from_str::<Object>(json.get()) {
                Ok(inner) if path.len() < MAX_DEPTH => inner.visit(&path, visit),
                _ => visit(path, json.get()),
            }
        }
    }

    /// Removes the value at `path`, and any object around it that this leaves empty.
    pub fn take(&mut self, path: &[impl AsRef<str>]) -> Result<Option<Cow<'a, RawValue>>> {
        let Some((key, rest)) = path.split_first() else { return Ok(None) };
        let Some(at) = columns::position(&self.keys(), key.as_ref()) else { return Ok(None) };
        if rest.is_empty() {
            return Ok(Some(self.0.remove(at).1));
        }
        let Ok(mut inner) = serde_json::from_str::<Object>(self.0[at].1.get()) else {
            return Ok(None);
        };
        let taken = inner.take(rest)?.map(Cow::into_owned);
        match inner.to_json()? {
            Some(json) => {
                self.0[at].1 = Cow::Owned(RawValue::from_string(String::from_utf8(json)?)?)
            }
            None => drop(self.0.remove(at)),
        }
        Ok(taken.map(Cow::Owned))
    }

    /// Spark keeps a vector as the `values` of an object, dense or sparse. This refuses a sparse
    /// one, and removes what a dense one has left.
    pub fn unwrap_dense(&mut self, vector: &[String]) -> Result<()> {
        let parent = match vector {
            [parent @ .., last] if last == "values" && !parent.is_empty() => parent,
            _ => return Ok(()),
        };
        let (mut is_sparse, mut is_wrapper) = (false, true);
        self.visit(&[], &mut |path, json| {
            if let Some([key, ..]) = path.strip_prefix(parent) {
                is_sparse |= key == SPARSE_KEY && json != "null";
                is_wrapper &=
                    matches!((key.as_str(), json), ("type", "1") | ("size" | SPARSE_KEY, "null"));
            }
        });
        ensure!(!is_sparse, "{:?} is a sparse vector; save it as a dense one", parent.join("."));
        if is_wrapper {
            self.take(parent)?;
        }
        Ok(())
    }

    /// The object under `payload` if it stands alone, or else all the fields.
    pub fn into_payload(self, label: &str) -> Result<Option<Vec<u8>>> {
        let is_blank =
            |key: &str, json: &RawValue| QDRANT_KEYS.contains(&key) && json.get() == "null";
        let Some((_, whole)) = self.0.iter().find(|(key, _)| key == PAYLOAD_KEY) else {
            return self.to_json();
        };
        let is_alone = self.0.iter().all(|(key, json)| key == PAYLOAD_KEY || is_blank(key, json));
        match (is_alone, whole.get()) {
            (true, "null") => return Ok(None),
            (true, json) if json.starts_with('{') => return Ok(Some(json.into())),
            (false, json) if json.starts_with('{') => notice(format_args!(
                "{label}: {PAYLOAD_KEY:?} has other fields beside it, so it becomes one field of \
                 the payload, and filters name its keys as {PAYLOAD_KEY}.KEY"
            )),
            _ => {}
        }
        self.to_json()
    }

    pub fn to_json(&self) -> Result<Option<Vec<u8>>> {
        columns::payload(self.0.iter().map(|(key, json)| (&**key, json)))
    }
}

/// Whether fields with these keys may be nothing but a wrapper around the payload.
pub fn wraps_payload<'a>(mut keys: impl Iterator<Item = &'a str>) -> bool {
    keys.all(|key| key == PAYLOAD_KEY || QDRANT_KEYS.contains(&key))
}

/// `text` if it is JSON as Python writes it.
pub fn parse_python_json(text: &str, label: &str) -> Option<Box<RawValue>> {
    serde_json::from_str(text).ok().or_else(|| {
        let json = serde_json::from_str(&replace_non_finite(text, |_| "null".into())?).ok()?;
        announce_non_finite(label);
        Some(json)
    })
}

pub fn announce_non_finite(label: &str) {
    notice(format_args!("{label}: NaN and Infinity in a payload become null"));
}

/// Replaces the `NaN`, `Infinity` and `-Infinity` that Python writes and JSON forbids, if any.
pub fn replace_non_finite(json: &str, replacement: fn(&str) -> String) -> Option<String> {
    let (mut replaced, mut copied, mut in_string, mut escaped) = (String::new(), 0, false, false);
    for (at, byte) in json.bytes().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = in_string,
            b'"' => in_string = !in_string,
            b'N' | b'I' | b'-' if !in_string && at >= copied => {
                let mut words = ["NaN", "Infinity", "-Infinity"].into_iter();
                if let Some(word) = words.find(|word| json[at..].starts_with(word)) {
                    replaced += &json[copied..at];
                    replaced += &replacement(word);
                    copied = at + word.len();
                }
            }
            _ => {}
        }
    }
    (copied > 0).then(|| replaced + &json[copied..])
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object::default())
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, json)) = map.next_entry::<String, &RawValue>()? {
            self.0.push((key.into(), Cow::Borrowed(json)));
        }
        Ok(self)
    }
}
