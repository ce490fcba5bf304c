//! Paths into a payload, such as `author.name` or `reviews[].stars`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use crate::{Error, Result};

const MAX_PATH_BYTES: usize = 1024;
const MAX_PATH_STEPS: usize = 32;

/// One move down into a JSON value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    Key(String),
    Element(usize),
    EveryElement,
}

/// Keys joined by dots. `[N]` after a key takes one element of an array, and `[]` every element.
/// A key in double quotes may hold dots and brackets.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PayloadPath {
    /// Never empty, and the first is a key.
    steps: Vec<Step>,
}

impl PayloadPath {
    pub(super) fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The rest of it, if it leads into the objects of `array`.
    pub(crate) fn inside(&self, array: &Self) -> Option<Self> {
        match self.steps.strip_prefix(&array.steps[..])? {
            [Step::EveryElement, rest @ ..] if matches!(rest, [Step::Key(_), ..]) => {
                Some(Self { steps: rest.to_vec() })
            }
            _ => None,
        }
    }

    /// Whether `test` holds for any value that the path reaches in `payload`.
    #[doc(hidden)]
    pub fn any<'a>(&self, payload: &'a Value, mut test: impl FnMut(&'a Value) -> bool) -> bool {
        fn descend<'a>(
            value: &'a Value,
            steps: &[Step],
            test: &mut impl FnMut(&'a Value) -> bool,
        ) -> bool {
            let Some((step, rest)) = steps.split_first() else { return test(value) };
            let mut go_on = |inner| descend(inner, rest, test);
            match step {
                Step::Key(key) => value.get(key).is_some_and(go_on),
                Step::Element(at) => value.get(at).is_some_and(go_on),
                Step::EveryElement => {
                    value.as_array().is_some_and(|all| all.iter().any(&mut go_on))
                }
            }
        }
        descend(payload, &self.steps, &mut test)
    }
}

impl FromStr for PayloadPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.len() > MAX_PATH_BYTES {
            return Err(Error::invalid(format_args!(
                "a payload key has {} bytes; the limit is {MAX_PATH_BYTES}",
                text.len()
            )));
        }
        match parse_steps(text) {
            Some(steps) if steps.len() <= MAX_PATH_STEPS => Ok(Self { steps }),
            Some(_) => Err(Error::invalid(format_args!(
                "payload key {text:?} goes deeper than the limit of {MAX_PATH_STEPS} levels"
            ))),
            None => Err(Error::invalid(format_args!(
                "payload key {text:?} is not a path like a.b, a[].b, a[0] or \"a.b\""
            ))),
        }
    }
}

const PUNCTUATION: [char; 4] = ['.', '[', ']', '"'];

fn parse_steps(mut rest: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    loop {
        let key;
        (key, rest) = match rest.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => Some(rest.split_at(rest.find(PUNCTUATION).unwrap_or(rest.len())))
                .filter(|(key, _)| !key.is_empty())?,
        };
        steps.push(Step::Key(key.to_owned()));
        while let Some(bracketed) = rest.strip_prefix('[') {
            let inside;
            (inside, rest) = bracketed.split_once(']')?;
            steps.push(match inside {
                "" => Step::EveryElement,
                _ => Step::Element(inside.parse().ok()?),
            });
        }
        if rest.is_empty() {
            return Some(steps);
        }
        rest = rest.strip_prefix('.')?;
    }
}

impl fmt::Display for PayloadPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (depth, step) in self.steps.iter().enumerate() {
            let dot = if depth == 0 { "" } else { "." };
            match step {
                Step::Key(key) if key.is_empty() || key.contains(PUNCTUATION) => {
                    write!(f, "{dot}\"{key}\"")?;
                }
                Step::Key(key) => write!(f, "{dot}{key}")?,
                Step::Element(at) => write!(f, "[{at}]")?,
                Step::EveryElement => f.write_str("[]")?,
            }
        }
        Ok(())
    }
}

impl TryFrom<String> for PayloadPath {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<PayloadPath> for String {
    fn from(path: PayloadPath) -> Self {
        path.to_string()
    }
}

/// The top-level keys that some paths start with. Parsing only those skips a payload's long texts.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct PayloadKeys(Vec<String>);

impl PayloadKeys {
    /// The keys that `paths` need.
    pub fn of<'a>(paths: impl IntoIterator<Item = &'a PayloadPath>) -> Self {
        let first = |path: &PayloadPath| match path.steps.first() {
            Some(Step::Key(key)) => Some(key.clone()),
            _ => None,
        };
        let mut keys: Vec<_> = paths.into_iter().filter_map(first).collect();
        keys.sort_unstable();
        keys.dedup();
        Self(keys)
    }

    /// The payload with only these keys. What is no JSON object has none of them.
    pub fn parse(&self, payload: Option<&[u8]>) -> Value {
        let Some(payload) = payload.filter(|_| !self.0.is_empty()) else { return Value::Null };
        self.deserialize(&mut serde_json::Deserializer::from_slice(payload)).unwrap_or_default()
    }
}

impl<'de> DeserializeSeed<'de> for &PayloadKeys {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, payload: D) -> Result<Value, D::Error> {
        payload.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for &PayloadKeys {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        #[derive(Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        let mut wanted = Map::new();
        while let Some(Key(key)) = entries.next_key()? {
            if self.0.binary_search_by(|known| known.as_str().cmp(&key)).is_ok() {
                wanted.insert(key.into_owned(), entries.next_value()?);
            } else {
                entries.next_value::<IgnoredAny>()?;
            }
        }
        Ok(Value::Object(wanted))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn reached(path: &str, payload: &Value) -> Vec<Value> {
        let mut values = Vec::new();
        path.parse::<PayloadPath>().unwrap().any(payload, |value| {
            values.push(value.clone());
            false
        });
        values
    }

    #[test]
    fn a_path_reaches_keys_and_elements() {
        let payload = json!({"a": [{"b": 1}, {"b": [2]}, 3], "x.y": {"é z": 4}});
        assert_eq!(reached("a[].b", &payload), [json!(1), json!([2])]);
        assert_eq!(reached("a[2]", &payload), [json!(3)]);
        assert_eq!(reached("\"x.y\".é z", &payload), [json!(4)]);
        assert!(reached("a.b", &payload).is_empty());
    }

    #[test]
    fn a_path_prints_as_it_parses() {
        for text in ["a", "a.b[0][].c", "\"a.b\".c", "\"\""] {
            assert_eq!(text.parse::<PayloadPath>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn malformed_and_oversized_paths_are_refused() {
        let (long, deep) = ("a".repeat(1025), ["a"; 33].join("."));
        for text in ["", "a.", ".a", "a[", "a[x]", "a[-1]", "[0]", "a]b", "\"a", &long, &deep] {
            assert!(text.parse::<PayloadPath>().is_err(), "{text:?}");
        }
    }
}
