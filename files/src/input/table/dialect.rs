//! Finds the delimiter: the one under which most cells are numbers.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::header::median;
use super::records::{Dialect, Record, Records};
use crate::input::numbers::{is_list, is_number};
use crate::input::text::Text;
use crate::input::{ReadOptions, VectorNeed};

/// Of two that do equally well, the earlier is taken.
const DELIMITERS: [u8; 5] = *b"\t;,| ";
const SAMPLE_RECORDS: usize = 200;
const SAMPLE_BYTES: u64 = 1 << 20;

/// A delimiter as the user names it: one character, `tab` or `space`.
pub fn parse_delimiter(text: &str) -> Result<u8> {
    match (text, text.as_bytes()) {
        ("tab" | "\\t", _) => Ok(b'\t'),
        ("space", _) => Ok(b' '),
        (_, &[byte]) if !b"\"\n\r".contains(&byte) => Ok(byte),
        _ => bail!("it must be one ASCII character, `tab` or `space`"),
    }
}

/// The dialect, and the first records as read with it.
pub fn detect(path: &Path, options: &ReadOptions) -> Result<(Dialect, Vec<Record>)> {
    // Excel's way to name the delimiter is a first line such as `sep=;`.
    let first_line = Text::open(path, options.encoding)?.next_line().context("line 1")?;
    let first_line = first_line.unwrap_or_default().replace(['"', '\n'], "").to_lowercase();
    let declared = first_line.strip_prefix("sep=").and_then(|rest| rest.bytes().next());
    let skip_lines = options.skip_lines.max(declared.is_some().into());

    let mut top = Vec::new();
    // A fault is met again by the sample, which can say on which line.
    let _ = Text::open(path, options.encoding)?.content.take(SAMPLE_BYTES).read_to_end(&mut top);

    let candidates = options.delimiter.or(declared).map_or(DELIMITERS.to_vec(), |only| vec![only]);
    let trials = candidates.into_iter().rev().map(|delimiter| {
        let dialect = Dialect { delimiter, skip_lines, escapes: has_escapes(&top, delimiter) };
        let mut records = Vec::new();
        let outcome = sample(path, options, dialect, &mut records);
        let is_regular = options.vector != VectorNeed::Required && is_regular(&records, delimiter);
        (score(&records, delimiter), dialect, outcome.map(|()| records), is_regular)
    });
    // Where none finds a number, one that met a fault can at least say why.
    let rank =
        |trial: &(_, _, Result<_>, _)| (trial.3, trial.0, trial.0 == (0, 0) && trial.2.is_err());
    let (_, dialect, records, _) = trials.max_by_key(rank).context("no delimiter")?;
    Ok((dialect, records?))
}

/// Whether most rows have the same number of cells, and several. A table of text may show its
/// delimiter by nothing else.
fn is_regular(records: &[Record], delimiter: u8) -> bool {
    let usual = median(records.iter().map(Record::width));
    let alike = records.iter().filter(|row| row.width() == usual).count();
    let has_header = usual > 1 && records.first().is_some_and(|row| row.width() == usual);
    delimiter != b' ' && has_header && 2 * alike > records.len()
}

/// Whether a quoted cell has a quote after a backslash and goes on. By the standard, a quote that
/// is not doubled ends the cell.
fn has_escapes(text: &[u8], delimiter: u8) -> bool {
    let (mut is_quoted, mut at) = (false, 0);
    while let Some(&byte) = text.get(at) {
        let before = at.checked_sub(1).map_or(b'\n', |before| text[before]);
        let is_edge = |byte: u8| byte == delimiter || byte == b'\n';
        match (byte, is_quoted, text.get(at + 1)) {
            (b'"', false, _) => is_quoted = is_edge(before),
            (b'"', true, Some(b'"')) => at += 1,
            (b'"', true, Some(&after)) if before == b'\\' && !is_edge(after) => {
                return delimiter != b' ';
            }
            (b'"', true, _) => is_quoted = false,
            _ => {}
        }
        at += 1;
    }
    false
}

fn sample(
    path: &Path,
    options: &ReadOptions,
    dialect: Dialect,
    out: &mut Vec<Record>,
) -> Result<()> {
    let mut records = Records::open(path, options.encoding, dialect)?;
    while out.len() < SAMPLE_RECORDS && (records.text_bytes() < SAMPLE_BYTES || out.len() < 8) {
        let next = records.next();
        let Some(record) = next.with_context(|| format!("line {}", records.line()))? else { break };
        out.push(record);
    }
    Ok(())
}

/// The share of cells that are numbers or lists, in thousandths, and then their number. Spaces are
/// a last resort, since they also stand inside text and after other delimiters.
fn score(records: &[Record], delimiter: u8) -> (usize, usize) {
    let rows: Vec<_> = records.iter().map(|row| (whole_values(row), row.filled())).collect();
    let rows = &rows[rows.iter().position(|(values, _)| *values > 0).unwrap_or(0)..];
    let values: usize = rows.iter().map(|(values, _)| values).sum();
    let cells: usize = rows.iter().map(|(_, cells)| cells).sum();
    let share = 1000 * values / cells.max(1);
    if delimiter != b',' && 2 * rows.iter().filter(|(_, cells)| *cells > 1).count() < rows.len() {
        // Or `4,5` would pass for one number, under a delimiter that the file does not have.
        return (0, 0);
    } else if delimiter != b' ' {
        return (share, values);
    }
    let has_other = |row: &Record| row.cells().skip(1).any(|cell| cell.contains(['\t', ';', '"']));
    let ends_in_comma = |row: &Record| row.cells().skip(1).any(|cell| cell.ends_with(','));
    let last = records.last().filter(|row| !has_other(row) && !ends_in_comma(row));
    if last.is_some() && share >= 500 { (share, values) } else { (0, 0) }
}

/// How many cells are numbers or whole lists. A delimiter that cuts a list apart, or leaves other
/// cells hanging on it, is not the table's, however many numbers it lays bare.
fn whole_values(row: &Record) -> usize {
    let (mut values, mut before_bracket) = (0, None);
    for cell in row.cells() {
        let opened = cell.matches(['[', '{', '(']).count();
        let closed = cell.matches([']', '}', ')']).count();
        if opened > closed {
            before_bracket = Some(values);
        } else if closed > opened {
            values = before_bracket.take().unwrap_or(values);
        } else {
            values += usize::from(is_number(cell) || is_only_a_list(cell));
        }
    }
    values
}

fn is_only_a_list(cell: &str) -> bool {
    let after = cell.split_once(']').map_or("", |(_, after)| after);
    is_list(cell) && cell.ends_with([']', '}', ')']) && !after.contains('[')
}
