//! Tells a table's title and header from its data.

use anyhow::{Result, bail, ensure};

use super::records::Record;
use crate::input::numbers::{is_list, is_number};
use crate::notice::notice;

/// What stands above the data.
pub struct Preamble<'a> {
    /// How many records come before the data.
    pub records: usize,
    pub header: Option<&'a Record>,
}

/// Whatever is not clearly a title or a header is data, where a fault is reported with its line.
pub fn detect<'a>(
    sample: &'a [Record],
    has_header: Option<bool>,
    name: &str,
) -> Result<Preamble<'a>> {
    if let [first, second, ..] = sample {
        ensure!(
            has_header.is_some() || !is_word2vec_counts(first, second),
            "line {0} seems to count the rows and the dimensions; add --skip-lines {0}",
            first.line
        );
    }
    let is_data = data_test(sample);
    let Some(first_data) = sample.iter().position(&is_data) else {
        return Ok(Preamble { records: sample.len(), header: None });
    };
    let (above, data) = sample.split_at(first_data);
    let columns = median(data.iter().map(Record::filled));
    // A data frame's index has no name.
    let spans_table = |row: &Record| row.filled() + usize::from(row.cell(0).is_empty()) >= columns;
    let is_names = |row: &Record| row.values() == 0 && spans_table(row);
    let titles = above.iter().take_while(|row| row.filled() == 1 && row.values() == 0).count();
    let named = match columns {
        1 => titles.checked_sub(1),
        _ => above.iter().position(is_names),
    };
    let header = match (has_header, named) {
        (Some(false), _) => None,
        (_, Some(at)) => Some(at),
        (Some(true), None) => Some(titles),
        (None, None) if is_numbered_header(&data[0], &data[1..], name)? => Some(first_data),
        // A header with too few names is still a header: the rows below it are at fault.
        (None, None) => (titles < first_data && sample[titles].values() == 0).then_some(titles),
    };
    let skipped = header.unwrap_or(if columns == 1 { 0 } else { titles });
    if skipped > 0 {
        let line = sample[skipped].line;
        notice(format_args!("{name}: the text above line {line} is taken as a title"));
    }
    Ok(Preamble {
        records: skipped + usize::from(header.is_some()),
        header: header.map(|at| &sample[at]),
    })
}

/// The header of a table that need hold no numbers: its first row of names that spans the table.
pub fn of_text(sample: &[Record]) -> Option<Preamble<'_>> {
    let columns = median(sample.iter().map(Record::filled));
    let at = sample.iter().position(|row| row.filled() > 1 || columns <= 1)?;
    (sample[at].values() == 0).then(|| Preamble { records: at + 1, header: Some(&sample[at]) })
}

/// word2vec and fastText write `ROWS DIMENSION` above rows of a word and its vector.
fn is_word2vec_counts(first: &Record, second: &Record) -> bool {
    first.width() == 2
        && first.cell(0).parse::<u64>().is_ok()
        && second.width() > 2
        && first.cell(1).parse() == Ok(second.width() - 1)
}

/// Data has a list if most rows have, or else more than half as many numbers as most rows.
fn data_test(sample: &[Record]) -> impl Fn(&Record) -> bool {
    let has_list = |row: &Record| row.cells().any(is_list);
    let with_values = || sample.iter().filter(|row| row.values() > 0);
    let lists = 2 * with_values().filter(|row| has_list(row)).count() >= with_values().count();
    let usual = median(with_values().map(Record::values));
    move |row| if lists { has_list(row) } else { 2 * row.values() > usual }
}

pub fn median(counts: impl Iterator<Item = usize>) -> usize {
    let mut counts: Vec<usize> = counts.collect();
    counts.sort_unstable();
    counts.get(counts.len() / 2).copied().unwrap_or(0)
}

/// pandas names the columns of an array 0, 1, 2 and so on, which could also be a vector.
fn is_numbered_header(first: &Record, rest: &[Record], name: &str) -> Result<bool> {
    let numbers: Vec<&str> = first.cells().filter(|cell| is_number(cell)).collect();
    let counts_from =
        |start: usize| (start..).zip(&numbers).all(|(n, cell)| n.to_string() == *cell);
    let Some(second) = rest.first().filter(|_| numbers.len() >= 2) else { return Ok(false) };
    let starts_with_name = !is_number(first.cell(0)) && is_number(second.cell(0));
    let has_id_name = first.cell(0).is_empty() || first.cell(0).eq_ignore_ascii_case("id");
    if has_id_name && (counts_from(0) || (starts_with_name && counts_from(1))) {
        return Ok(true);
    }
    if !counts_from(0) {
        return Ok(false);
    }
    let is_fraction = |cell: &str| is_number(cell) && cell.contains(['.', ',']);
    let line = first.line;
    match (numbers.len(), rest.iter().any(|row| row.cells().any(is_fraction))) {
        (3.., true) => {
            notice(format_args!("{name}: line {line} (0, 1, 2, …) is taken as the header"));
            Ok(true)
        }
        (2, false) => {
            notice(format_args!("{name}: line {line} (0, 1) is taken as a row; see --header"));
            Ok(false)
        }
        _ => bail!(
            "line {line} counts from 0, so it could be a header or a vector; \
             add --header yes or --header no"
        ),
    }
}
