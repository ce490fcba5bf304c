//! Changes to a payload. They work on its text, so that values they leave alone keep every digit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::path::Step;
use crate::{Error, PayloadPath, Result, STRING_ID_KEY, check_payload};

pub(super) type Json = Box<RawValue>;
type Object = BTreeMap<String, Json>;

/// A change to a point's payload. The key `_dvs_id`, under which the command line keeps a string
/// id, stays unless the change names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum PayloadEdit {
    /// Adds or replaces keys, and keeps the others. Setting a key to null removes it.
    Set {
        /// A JSON object with the keys to set.
        values: String,
        /// The object to set them in, which is made if it is missing. `None` is the payload itself.
        under: Option<PayloadPath>,
    },
    /// Replaces the whole payload by this JSON object.
    Overwrite(String),
    /// Removes keys. A path that ends in `[]` empties its array, and one in `[N]` does nothing.
    DeleteKeys(Vec<PayloadPath>),
    /// Removes the payload.
    Clear,
}

impl PayloadEdit {
    /// Refuses an edit that carries anything but a valid payload.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        match self {
            Self::Set { values, .. } | Self::Overwrite(values) => check_payload(values.as_bytes()),
            Self::DeleteKeys(_) | Self::Clear => Ok(()),
        }
    }

    /// The payload after the edit, `None` if it is empty. One that outgrows its limits is refused.
    #[doc(hidden)]
    pub fn apply(&self, payload: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let edited = self
            .edited(payload.unwrap_or(b"{}"))
            .map_err(|cause| Error::invalid(format_args!("cannot edit the payload: {cause}")))?;
        check_payload(edited.get().as_bytes())?;
        Ok(Some(edited.get()).filter(|text| *text != "{}").map(|text| text.as_bytes().to_vec()))
    }

    fn edited(&self, payload: &[u8]) -> serde_json::Result<Json> {
        let mut payload: Json = serde_json::from_slice(payload)?;
        match self {
            Self::Set { values, under } => {
                let steps = under.as_ref().map_or(&[][..], PayloadPath::steps);
                set(&mut payload, steps, &serde_json::from_str(values)?, &mut 0)?;
            }
            Self::Overwrite(values) => payload = replace(&payload, values)?,
            Self::DeleteKeys(paths) => {
                paths.iter().try_for_each(|path| delete(&mut payload, path.steps()))?;
            }
            Self::Clear => payload = replace(&payload, "{}")?,
        }
        Ok(payload)
    }
}

fn replace(old: &RawValue, new: &str) -> serde_json::Result<Json> {
    let Some(id) = object(old).and_then(|mut old| old.remove(STRING_ID_KEY)) else {
        return serde_json::from_str(new);
    };
    let mut entries: Object = serde_json::from_str(new)?;
    entries.entry(STRING_ID_KEY.into()).or_insert(id);
    to_raw_value(&entries)
}

pub(super) fn object(value: &RawValue) -> Option<Object> {
    serde_json::from_str(value.get()).ok()
}

pub(super) fn array(value: &RawValue) -> Option<Vec<Json>> {
    serde_json::from_str(value.get()).ok()
}

fn chosen<'a>(elements: &'a mut [Json], step: &Step) -> &'a mut [Json] {
    match *step {
        Step::Element(at) if at < elements.len() => &mut elements[at..=at],
        Step::EveryElement => elements,
        _ => &mut [],
    }
}

/// A value on the way that is not the object or array that the path needs is replaced by one.
fn set(
    value: &mut Json,
    steps: &[Step],
    values: &Object,
    added_bytes: &mut usize,
) -> serde_json::Result<()> {
    *value = match steps.split_first() {
        None => {
            // `[]` copies the values into every element, which must not take unbounded memory.
            *added_bytes += values.iter().map(|(k, v)| k.len() + v.get().len()).sum::<usize>();
            if *added_bytes > crate::MAX_PAYLOAD_BYTES {
                return Err(serde::ser::Error::custom("it would outgrow the limit on its size"));
            }
            let mut entries = object(value).unwrap_or_default();
            entries.extend(values.clone());
            entries.retain(|key, _| values.get(key).is_none_or(|new| new.get() != "null"));
            to_raw_value(&entries)?
        }
        Some((Step::Key(key), rest)) => {
            let mut entries = object(value).unwrap_or_default();
            set(entries.entry(key.clone()).or_default(), rest, values, added_bytes)?;
            to_raw_value(&entries)?
        }
        Some((step, rest)) => {
            let mut elements = array(value).unwrap_or_default();
            for element in chosen(&mut elements, step) {
                set(element, rest, values, added_bytes)?;
            }
            to_raw_value(&elements)?
        }
    };
    Ok(())
}

fn delete(value: &mut Json, steps: &[Step]) -> serde_json::Result<()> {
    match steps {
        // Removing one element would remove another if the request were repeated.
        [] | [Step::Element(_)] => {}
        [Step::Key(key), rest @ ..] => {
            let Some(mut entries) = object(value) else { return Ok(()) };
            match entries.get_mut(key) {
                None => return Ok(()),
                Some(_) if rest.is_empty() => drop(entries.remove(key)),
                Some(inner) => delete(inner, rest)?,
            }
            *value = to_raw_value(&entries)?;
        }
        [step, rest @ ..] => {
            let Some(mut elements) = array(value) else { return Ok(()) };
            if rest.is_empty() {
                elements.clear();
            }
            chosen(&mut elements, step).iter_mut().try_for_each(|inner| delete(inner, rest))?;
            *value = to_raw_value(&elements)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn applied(edit: PayloadEdit, payload: &str) -> Option<String> {
        edit.apply(Some(payload.as_bytes())).unwrap().map(|new| String::from_utf8(new).unwrap())
    }

    fn setting(values: &str, under: Option<&str>) -> PayloadEdit {
        PayloadEdit::Set { values: values.into(), under: under.map(|path| path.parse().unwrap()) }
    }

    #[test]
    fn untouched_numbers_keep_every_digit() {
        let payload = r#"{"big":123456789012345678901234567890,"x":0.10000000000000000555}"#;
        let expected = payload.replace('}', r#","y":1}"#);
        assert_eq!(applied(setting(r#"{"y":1}"#, None), payload), Some(expected));
    }

    #[test]
    fn setting_under_a_path_makes_what_is_missing() {
        let new = applied(setting(r#"{"k":1}"#, Some("a[].b")), r#"{"a":[{"b":{"j":0}},7]}"#);
        assert_eq!(new.unwrap(), r#"{"a":[{"b":{"j":0,"k":1}},{"b":{"k":1}}]}"#);
    }

    #[test]
    fn deleting_the_last_key_leaves_no_payload() {
        let paths = |all: &[&str]| {
            PayloadEdit::DeleteKeys(all.iter().map(|path| path.parse().unwrap()).collect())
        };
        let payload = r#"{"a":{"b":1,"c":[1]}}"#;
        assert_eq!(applied(paths(&["a.b", "a.c[]", "z"]), payload).unwrap(), r#"{"a":{"c":[]}}"#);
        assert_eq!(applied(paths(&["a"]), payload), None);
    }

    #[test]
    fn a_string_id_outlasts_the_payload() {
        let payload = r#"{"_dvs_id":"a","n":1}"#;
        assert_eq!(applied(PayloadEdit::Clear, payload).unwrap(), r#"{"_dvs_id":"a"}"#);
        let overwrite = PayloadEdit::Overwrite(r#"{"m":2}"#.into());
        assert_eq!(applied(overwrite, payload).unwrap(), r#"{"_dvs_id":"a","m":2}"#);
    }

    #[test]
    fn an_edit_cannot_outgrow_the_limit() {
        let values = format!(r#"{{"k":"{}"}}"#, "x".repeat(600_000));
        let error = setting(&values, Some("a[]")).apply(Some(br#"{"a":[1,2,3]}"#)).unwrap_err();
        assert!(error.to_string().contains("limit"), "{error}");
        assert!(PayloadEdit::Overwrite("[1]".into()).apply(None).is_err());
    }
}
