//! String ids. A collection knows such a point by a UUID that is made from the string, and the
//! string is in its payload under [`STRING_ID_KEY`].

use std::borrow::Cow;

use anyhow::{Result, bail, ensure};
use dvs_shared::{PointId, STRING_ID_KEY};
use serde_json::Value;
use serde_json::value::to_raw_value;
use uuid::{Uuid, uuid};

use crate::input::{Object, excerpt, is_number, parse_id};
use crate::notice::notice;

/// Stored collections depend on it: it never changes.
const NAMESPACE: Uuid = uuid!("6f1d3c52-8a47-4b9e-9d05-c2e7a1b84f36");
const MAX_STRING_ID_BYTES: usize = 4096;

/// How a collection's ids are read from text, and shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IdStyle {
    /// Text must be an integer or a UUID, in any spelling.
    Plain,
    /// Likewise, but text that is neither a number nor a UUID is a string id.
    #[default]
    Mixed,
    /// Each text is its own id, so `007` is not `7`, and each id is shown as a string.
    Strings,
}

impl IdStyle {
    /// The id that `text` stands for, and whether it is a string id.
    pub fn parse(self, text: &str) -> Result<(PointId, bool)> {
        match (self, parse_id(text)) {
            (Self::Plain, id) => return Ok((id?, false)),
            (_, Ok(id)) if id.to_string() == text => return Ok((id, false)),
            (Self::Mixed, Ok(id)) => {
                if text.trim().trim_end_matches(".0") != id.to_string() {
                    notice(
                        "some ids are read as integers or UUIDs, and come back in another \
                         spelling, as 007 does as 7; a build with --string-ids keeps them",
                    );
                }
                return Ok((id, false));
            }
            // A spreadsheet may have made `1.23457E+11` of an integer.
            (Self::Mixed, Err(error)) if is_number(text.trim()) => {
                bail!("{error}; a build with --string-ids takes it as a string")
            }
            _ => {}
        }
        ensure!(!text.trim().is_empty(), "the id is empty");
        ensure!(
            text.len() <= MAX_STRING_ID_BYTES,
            "the id {:?} has {} bytes, and the limit is {MAX_STRING_ID_BYTES}",
            excerpt(text),
            text.len()
        );
        Ok((uuid_of(text), true))
    }

    /// The id as it was stored, as JSON. A string id is taken out of `payload`.
    pub fn show(self, id: PointId, payload: &mut Option<Vec<u8>>) -> Value {
        match id {
            PointId::Number(number) if self != Self::Strings => number.into(),
            _ => take_string(id, payload).unwrap_or_else(|| id.to_string()).into(),
        }
    }
}

fn uuid_of(text: &str) -> PointId {
    PointId::Uuid(Uuid::new_v5(&NAMESPACE, text.as_bytes()).into_bytes())
}

/// Whether only its payload can tell how this id is shown.
pub fn may_be_string(id: PointId) -> bool {
    matches!(id, PointId::Uuid(bytes) if Uuid::from_bytes(bytes).get_version_num() == 5)
}

/// Whether no style could take the text for a number or a UUID.
pub(crate) fn is_only_string(text: &str) -> bool {
    parse_id(text).is_err() && !is_number(text.trim())
}

/// A string that does not give the point's UUID is an ordinary field.
fn take_string(id: PointId, payload: &mut Option<Vec<u8>>) -> Option<String> {
    let json = payload.as_deref().filter(|_| may_be_string(id))?;
    let mut object: Object = serde_json::from_slice(json).ok()?;
    let at = object.0.iter().position(|(key, _)| key == STRING_ID_KEY)?;
    let text = serde_json::from_str::<String>(object.0.remove(at).1.get()).ok();
    let text = text.filter(|text| uuid_of(text) == id)?;
    *payload = object.to_json().ok()?;
    Some(text)
}

/// `payload` with the string id in it.
pub(crate) fn with_string(payload: Option<&[u8]>, text: &str) -> Result<Option<Vec<u8>>> {
    let mut object: Object = serde_json::from_slice(payload.unwrap_or(b"{}"))?;
    match object.0.iter().find(|(key, _)| key == STRING_ID_KEY) {
        Some((_, own)) => ensure!(
            serde_json::from_str::<String>(own.get()).is_ok_and(|own| own == text),
            "its payload has the key {STRING_ID_KEY:?}, under which a string id is kept; rename it"
        ),
        None => object.0.insert(0, (STRING_ID_KEY.into(), Cow::Owned(to_raw_value(text)?))),
    }
    object.to_json()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_uuid_of_a_string_never_changes() {
        // Python's `uuid.uuid5` gives the same.
        assert_eq!(uuid_of("20231101.en_17_0").to_string(), "3dbf8082-0f17-513a-9cbb-0cfa8fe53e66");
    }

    #[test]
    fn only_the_style_of_strings_tells_spellings_of_a_number_apart() {
        let hex = "123E4567E89B12D3A456426614174000";
        for text in ["007", "7.0", "+7", hex] {
            assert!(!IdStyle::Mixed.parse(text).unwrap().1, "{text}");
            assert_eq!(IdStyle::Strings.parse(text).unwrap(), (uuid_of(text), true));
        }
        assert_eq!(IdStyle::Strings.parse("7").unwrap(), (7.into(), false));
        assert_eq!(IdStyle::Strings.show(7.into(), &mut None), "7");
        for text in ["-1", "2301.00001", "1.23457E+11"] {
            assert!(IdStyle::Mixed.parse(text).unwrap_err().to_string().contains("--string-ids"));
        }
        assert!(IdStyle::Plain.parse("a").is_err() && IdStyle::Strings.parse(" ").is_err());
        assert!(IdStyle::Strings.parse(&"a".repeat(MAX_STRING_ID_BYTES + 1)).is_err());
    }

    #[test]
    fn the_key_counts_only_where_it_gives_the_id() {
        let stored = with_string(Some(br#"{"n":0.10}"#), "a\"b").unwrap();
        let (mut own, mut other) = (stored.clone(), stored.clone());
        assert_eq!(IdStyle::Mixed.show(uuid_of("a\"b"), &mut own), "a\"b");
        assert_eq!(own.unwrap(), br#"{"n":0.10}"#);
        assert_eq!(IdStyle::Mixed.show(uuid_of("c"), &mut other), uuid_of("c").to_string());
        assert_eq!(other, stored);
        assert!(with_string(stored.as_deref(), "c").is_err());
    }
}
