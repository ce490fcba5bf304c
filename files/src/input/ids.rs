//! Ids as text: in a cell, or one a line.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use dvs_shared::PointId;

use super::files::DataFile;
use super::text::Text;
use crate::format::Format;
use crate::id::IdStyle;

/// The most ids in one file. All are checked before the first is used, so all are in memory.
const MAX_IDS: usize = 100_000_000;

/// An unsigned integer or a UUID. Spreadsheets and pandas also write an integer as `7.0`.
pub fn parse_id(text: &str) -> Result<PointId> {
    let text = text.trim();
    let whole = text.split_once(['.', ',']).filter(|(_, zeros)| matches!(*zeros, "0" | "00"));
    match whole.and_then(|(digits, _)| digits.parse::<u64>().ok()) {
        // Above this, a float may have been rounded from another id.
        Some(number) if number < 1 << f64::MANTISSA_DIGITS => Ok(number.into()),
        _ => Ok(super::text::excerpt(text).parse()?),
    }
}

/// For a fault in a data file's id.
pub fn suggest_no_ids(error: anyhow::Error) -> anyhow::Error {
    anyhow::anyhow!("{error}; --no-ids numbers the rows, and keeps this value in the payload")
}

/// One id a line, perhaps under the heading `id`. `each_string` is told of each string id.
pub fn read_ids(
    path: &Path,
    style: IdStyle,
    mut each_string: impl FnMut(PointId, &str),
) -> Result<Vec<PointId>> {
    let file = DataFile::new(path, Some(Format::Table))?;
    let mut text = Text::open(&file.path, None).context(file.name.clone())?;
    let mut ids = Vec::new();
    for line in 1u64.. {
        let place = || format!("{}: line {line}", file.name);
        let Some(content) = text.next_line().with_context(place)? else { break };
        let bare = content.trim().trim_end_matches([',', ';']);
        // As a JSON string, an id can hold any character.
        let quoted = serde_json::from_str::<String>(bare).ok();
        let cell = quoted.as_deref().unwrap_or(bare.trim_matches('"'));
        let is_heading = ids.is_empty() && matches!(cell.to_lowercase().as_str(), "id" | "ids");
        if !(cell.is_empty() || bare.starts_with('#') || is_heading) {
            ensure!(ids.len() < MAX_IDS, "{}: one file holds at most {MAX_IDS} ids", place());
            let (id, is_string) = style.parse(cell).with_context(place)?;
            if is_string {
                each_string(id, cell);
            }
            ids.push(id);
        }
    }
    Ok(ids)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_written_as_a_float_counts_only_if_it_is_exact() {
        assert_eq!(parse_id(" 7.0").unwrap(), 7.into());
        assert_eq!(parse_id("18446744073709551615").unwrap(), u64::MAX.into());
        for text in ["7.5", "7.000", "-1", "1e3", "1.23457E+11", "9007199254740992.0", ""] {
            assert!(parse_id(text).is_err(), "{text}");
        }
    }
}
