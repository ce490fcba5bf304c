//! JSON objects that carry a `format` number: the store's records, and the small files of folders.
//!
//! ```text
//! a record        {"format": the cluster's version, "record": …}
//! a leased record {"format": 1, "record": …, "release": "0.1.1", "versions": [oldest, newest]}
//! a sealed file   {"format": the oldest that holds it, "checksum": CRC-32C of the content's text,
//!                  "content": …}
//! ```
//!
//! A leased record says which process runs, so every release must be able to read it. It keeps
//! format 1, and grows by keys that older releases skip.

use std::fmt::Display;

use dvs_shared::{Error, ErrorKind, Result, Version};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::record::Release;
use crate::stored::Persist;

/// Reads an object of a format from 1 to `newest`. Any other is refused by its number, whatever
/// its other keys. Errors call the object `what`.
pub fn parse_format<T: DeserializeOwned>(
    what: impl Display,
    newest: u32,
    text: &[u8],
) -> Result<T> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let Head { format } = serde_json::from_slice(text).map_err(|cause| damaged(&what, cause))?;
    if !(1..=newest).contains(&format) {
        let known = if newest == 1 { "format 1".into() } else { format!("formats 1 to {newest}") };
        return Err(Error::invalid(format_args!(
            "{what} has format {format}, and this version of dvs reads {known}"
        )));
    }
    serde_json::from_slice(text).map_err(|cause| damaged(&what, cause))
}

fn damaged(what: impl Display, cause: impl Display) -> Error {
    Error::new(ErrorKind::Damaged, format_args!("{what} is damaged: {cause}"))
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u16,
    record: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    release: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    versions: Option<(u16, u16)>,
}

/// A record with what its envelope says.
pub(crate) struct Decoded<T> {
    pub record: T,
    pub format: Version,
    /// Of the process that holds it, if it is a leased record.
    pub release: Release,
}

pub(crate) fn encode(record: &impl Persist, format: Version) -> Result<Vec<u8>> {
    let record = record.to_stored(format)?;
    let envelope = Envelope { format: format.0, record, release: None, versions: None };
    serde_json::to_vec(&envelope).map_err(Error::invalid)
}

/// Encodes what this process says about itself.
pub(crate) fn encode_leased(record: &impl Persist) -> Vec<u8> {
    let Release { name, oldest, newest } = Release::current();
    let envelope = Envelope {
        format: Version::V1.0,
        record: record.to_stored(newest).expect("the newest format holds every leased record"),
        release: Some(name),
        versions: Some((oldest.0, newest.0)),
    };
    serde_json::to_vec(&envelope).expect("records have string keys")
}

pub(crate) fn decode<T: Persist>(key: &str, value: &[u8]) -> Result<T> {
    decode_envelope(key, value).map(|decoded| decoded.record)
}

pub(crate) fn decode_envelope<T: Persist>(key: &str, value: &[u8]) -> Result<Decoded<T>> {
    let what = format_args!("record {key:?}");
    let envelope: Envelope<T::Stored> = parse_format(what, Version::NEWEST.0.into(), value)?;
    let release = match envelope.release.zip(envelope.versions) {
        Some((name, (oldest, newest))) => {
            Release { name, oldest: Version(oldest), newest: Version(newest) }
        }
        None => Release::first(),
    };
    let record = T::from_stored(envelope.record).map_err(|cause| damaged(what, cause))?;
    Ok(Decoded { record, format: Version(envelope.format), release })
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    format: u16,
    checksum: u64,
    content: Box<RawValue>,
}

fn checksum(content: &RawValue) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, content.get().as_bytes())
}

/// The bytes of a small file, in the oldest format that leaves nothing out.
pub(crate) fn seal(content: &impl Persist) -> Result<Vec<u8>> {
    let text = |format| to_raw_value(&content.to_stored(Version(format))?).map_err(Error::invalid);
    let content = text(Version::NEWEST.0)?;
    let holds_all = |format: &u16| text(*format).is_ok_and(|older| older.get() == content.get());
    let format = (Version::OLDEST.0..Version::NEWEST.0).find(holds_all);
    let format = format.unwrap_or(Version::NEWEST.0);
    serde_json::to_vec(&Sealed { format, checksum: checksum(&content), content })
        .map_err(Error::invalid)
}

/// Reads a small file. Errors call it `what`.
pub(crate) fn unseal<T: Persist>(what: impl Display, bytes: &[u8]) -> Result<T> {
    let sealed: Sealed = parse_format(&what, Version::NEWEST.0.into(), bytes)?;
    if sealed.checksum != checksum(&sealed.content) {
        return Err(damaged(what, "its checksum is wrong"));
    }
    let stored = serde_json::from_str(sealed.content.get()).map_err(|it| damaged(&what, it))?;
    T::from_stored(stored).map_err(|cause| damaged(&what, cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_of_another_shape_is_not_taken_for_damage() {
        let parse = |text: &str| parse_format::<[u8; 1]>("x", 2, text.as_bytes()).unwrap_err();
        let newer = Error::invalid("x has format 3, and this version of dvs reads formats 1 to 2");
        assert_eq!(parse(r#"{"other": 0, "format": 3}"#), newer);
        assert_eq!(parse(r#"{"other": 0, "format": 1}"#).kind(), ErrorKind::Damaged);
    }

    #[test]
    fn any_flipped_bit_is_an_error_that_names_the_file() {
        let intact = seal(&vec![4u32, 2]).unwrap();
        assert_eq!(unseal("the file", &intact), Ok(vec![4u32, 2]));
        for bit in 0..intact.len() * 8 {
            let mut bytes = intact.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let error = unseal::<Vec<u32>>("the file", &bytes).unwrap_err();
            assert!(error.to_string().contains("the file"), "{error}");
        }
    }
}
