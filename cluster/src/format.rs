//! JSON objects that carry a `format` number: the store's records, and the small files of folders.

use std::fmt::Display;

use dvs_shared::{Error, ErrorKind, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// Reads an object of this `format`. Any other is refused by its number, whatever its other keys.
/// Errors call the object `what`.
pub fn parse_format<T: DeserializeOwned>(
    what: impl Display,
    format: u32,
    text: &[u8],
) -> Result<T> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let damaged =
        |cause| Error::new(ErrorKind::Damaged, format_args!("{what} is damaged: {cause}"));
    let Head { format: found } = serde_json::from_slice(text).map_err(damaged)?;
    if found != format {
        return Err(Error::invalid(format_args!(
            "{what} has format {found}, and this version of dvs reads format {format}"
        )));
    }
    serde_json::from_slice(text).map_err(damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_of_another_shape_is_not_taken_for_damage() {
        let parse = |text: &str| parse_format::<[u8; 1]>("x", 1, text.as_bytes()).unwrap_err();
        let newer = Error::invalid("x has format 2, and this version of dvs reads format 1");
        assert_eq!(parse(r#"{"other": 0, "format": 2}"#), newer);
        assert_eq!(parse(r#"{"other": 0, "format": 1}"#).kind(), ErrorKind::Damaged);
    }
}
