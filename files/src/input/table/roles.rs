//! Decides which of a table's columns are the vector, the id and the payload.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};
use dvs_shared::PointId;

use super::header::median;
use super::records::Record;
use crate::input::ids::parse_id;
use crate::input::numbers::{is_list, is_number};
use crate::input::{Purpose, ReadOptions, columns};

/// Numeric columns with such a word in their name are seldom coordinates.
const LABEL_WORDS: [&str; 11] =
    ["id", "index", "idx", "row", "key", "no", "label", "class", "target", "category", "year"];

pub enum Vector {
    /// One cell holds a list.
    List(usize),
    /// One column a dimension.
    Columns(Vec<usize>),
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Number,
    Bool,
    Text,
}

pub struct Roles {
    /// One for each column. A column without a name is `column_N`, from 1.
    pub names: Vec<String>,
    pub vector: Vector,
    pub id: Option<usize>,
    pub payload: Vec<(usize, Kind)>,
    /// Whether a data frame's index is there, and has no use.
    drops_index: bool,
}

impl Roles {
    pub fn describe(&self, column: usize) -> String {
        match &self.names[column] {
            name if *name == unnamed(column) => format!("cell {}", column + 1),
            name => format!("column {name:?}"),
        }
    }

    pub fn numeric_columns(&self) -> impl Iterator<Item = usize> {
        let vector = match &self.vector {
            Vector::List(_) | Vector::None => &[][..],
            Vector::Columns(columns) => columns,
        };
        let payload = self.payload.iter().filter(|(_, kind)| *kind == Kind::Number);
        vector.iter().copied().chain(payload.map(|(column, _)| *column))
    }

    /// What was decided, for the user to check.
    pub fn summary(&self, purpose: Purpose) -> String {
        let list = |columns: Vec<usize>| {
            columns::listed(&columns.iter().map(|at| &self.names[*at]).collect::<Vec<_>>())
        };
        let mut parts = vec![match &self.vector {
            Vector::List(column) => format!("the vector is {}", list(vec![*column])),
            Vector::None => "no column is taken as a vector".into(),
            Vector::Columns(all) => {
                format!("the vector is {} (dimension {})", list(all.clone()), all.len())
            }
        }];
        if purpose == Purpose::Points {
            parts.extend(self.id.map(|id| format!("the id is {}", list(vec![id]))));
            let payload: Vec<usize> = self.payload.iter().map(|(column, _)| *column).collect();
            parts
                .extend((!payload.is_empty()).then(|| format!("the payload is {}", list(payload))));
            parts.extend(self.drops_index.then(|| "the unnamed first column is left out".into()));
        }
        parts.join("; ")
    }
}

fn unnamed(column: usize) -> String {
    format!("column_{}", column + 1)
}

/// The first rows, by column.
struct Sample<'a> {
    names: Vec<String>,
    has_header: bool,
    rows: &'a [Record],
}

pub fn assign(
    header: Option<&Record>,
    rows: &[Record],
    options: &ReadOptions,
    purpose: Purpose,
) -> Result<Roles> {
    let usual_width = median(rows.iter().rev().skip(1 - rows.len() % 2).map(Record::width));
    let width = header.map_or(usual_width, Record::width);
    let name = |column: usize| {
        // numpy.savetxt makes a comment of its header.
        let name = header.map_or("", |header| header.cell(column)).trim_start_matches("# ");
        if name.is_empty() || name == "Unnamed: 0" { unnamed(column) } else { name.to_owned() }
    };
    let sample =
        Sample { names: (0..width).map(name).collect(), has_header: header.is_some(), rows };

    let mut id = match &options.id_column {
        Some(wanted) => Some(columns::find(&sample.names, wanted, "--id-column")?),
        None => columns::id(&sample.names, options)?,
    };
    // A data frame's index is no data. It gives the ids, unless a column does.
    let has_index = sample.has_header && sample.names[0] == unnamed(0) && sample.holds_ids(0);
    let is_free = |column: &usize| Some(*column) != id && !(has_index && *column == 0);
    let free: Vec<usize> = (0..width).filter(is_free).collect();
    let may_guess_id = id.is_none() && !options.no_ids;
    let vector = match &options.vector_column {
        Some(wanted) => sample.select(wanted)?,
        None => sample.detect_vector(&free, options, may_guess_id)?,
    };
    let in_vector: HashSet<usize> = match &vector {
        Vector::List(column) => [*column].into(),
        Vector::None => HashSet::new(),
        Vector::Columns(columns) => columns.iter().copied().collect(),
    };
    if may_guess_id && (has_index || !sample.has_header) && !in_vector.contains(&0) {
        id = sample.holds_ids(0).then_some(0);
    }
    let others = free.into_iter().filter(|at| !in_vector.contains(at) && Some(*at) != id);
    let payload: Vec<_> = others.map(|column| (column, sample.kind(column))).collect();
    columns::check_distinct(payload.iter().map(|(at, _)| sample.names[*at].as_str()), purpose)?;
    let drops_index = has_index && id != Some(0) && !in_vector.contains(&0);
    Ok(Roles { names: sample.names, vector, id, payload, drops_index })
}

impl Sample<'_> {
    fn filled(&self, column: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| row.cell(column)).filter(|cell| !cell.is_empty())
    }

    /// A few bad cells must be reported, and not turn their column into text.
    fn mostly(&self, column: usize, test: impl Fn(&str) -> bool) -> bool {
        let passed = self.filled(column).filter(|cell| test(cell)).count();
        passed > 0 && 2 * passed >= self.filled(column).count()
    }

    fn holds_ids(&self, column: usize) -> bool {
        let ids = self.rows.iter().filter_map(|row| parse_id(row.cell(column)).ok());
        10 * ids.collect::<HashSet<PointId>>().len() >= 9 * self.rows.len()
    }

    fn kind(&self, column: usize) -> Kind {
        let is_bool = |cell: &str| cell.to_lowercase().parse::<bool>().is_ok();
        let is_code = |cell: &str| is_number(cell) && !is_quantity(cell) && cell.starts_with('0');
        if self.mostly(column, is_quantity) && !self.filled(column).any(is_code) {
            Kind::Number
        } else if self.mostly(column, is_bool) {
            Kind::Bool
        } else {
            Kind::Text
        }
    }

    fn select(&self, wanted: &str) -> Result<Vector> {
        let columns = columns::select(&self.names, wanted)?;
        Ok(match columns[..] {
            [only] if self.mostly(only, is_list) => Vector::List(only),
            _ => Vector::Columns(columns),
        })
    }

    fn detect_vector(
        &self,
        free: &[usize],
        options: &ReadOptions,
        may_guess_id: bool,
    ) -> Result<Vector> {
        let passing = |test: fn(&str) -> bool| -> Vec<usize> {
            free.iter().copied().filter(|column| self.mostly(*column, test)).collect()
        };
        let lists = passing(is_list);
        let numeric = passing(is_number);
        let is_named = |column: &usize| self.names[*column] != unnamed(*column);
        let named_numeric: Vec<usize> = numeric.iter().copied().filter(is_named).collect();
        if columns::lacks_vector(&self.names, &lists, &named_numeric, options) {
            return Ok(Vector::None);
        }
        if !lists.is_empty() {
            return Ok(Vector::List(columns::vector(
                &self.names,
                &lists,
                &named_numeric,
                options,
            )?));
        }
        let named: Vec<usize> = free.iter().copied().filter(is_named).collect();
        let holds_numbers = |column: usize| numeric.binary_search(&column).is_ok();
        if let Some(series) = columns::numbered_series(&self.names, &named, holds_numbers)? {
            return Ok(Vector::Columns(series));
        }
        let (Some(&first), Some(&last)) = (numeric.first(), numeric.last()) else {
            bail!("no column holds numbers or lists of numbers in brackets")
        };
        let choose = "name the vector's columns with --vector-column, as in 2..5";
        ensure!(
            !self.hides_numbers(first, last),
            "a cell of text beside the numbers may hold one of them, as if the rows had two \
             delimiters; put a vector that is one cell in brackets, or {choose}"
        );
        for &column in free.iter().filter(|column| numeric.binary_search(column).is_err()) {
            let name = &self.names[column];
            let is_between =
                (first..last).contains(&column) && self.filled(column).next().is_some();
            ensure!(!is_between, "{name:?} holds text between columns of numbers; {choose}");
            let is_near = |cell: &str| is_number(cell.trim_matches(|c: char| !c.is_ascii_digit()));
            let is_decorated = |cell: &str| {
                is_near(cell)
                    && cell.chars().filter(|c| c.is_alphabetic()).count() <= 3
                    && !cell.starts_with(|c: char| c.is_ascii_alphabetic())
            };
            ensure!(
                !self.mostly(column, is_decorated),
                "{name:?} holds numbers with signs or units; {choose}"
            );
        }
        for name in numeric.iter().map(|column| &self.names[*column]) {
            let name_lower = name.to_lowercase();
            let mut words = name_lower.split(|c: char| !c.is_alphanumeric());
            ensure!(
                !words.any(|word| LABEL_WORDS.contains(&word)),
                "{name:?} holds numbers, but may not be part of the vector; {choose}, \
                 or the ids with --id-column"
            );
        }
        ensure!(
            !(may_guess_id && !self.has_header && first == 0 && self.starts_with_ids(&numeric)),
            "the first column could be ids or part of the vector; add --id-column 1 or --no-ids"
        );
        Ok(Vector::Columns(numeric))
    }

    /// Whether the text beside the columns `first..=last` holds one more number, as `7,0.5` does
    /// when `7,0.5 1 2` is cut at its spaces.
    fn hides_numbers(&self, first: usize, last: usize) -> bool {
        const DELIMITERS: [char; 5] = ['\t', ';', ',', '|', ' '];
        let is_value = |part: &str, delimiter: &str| {
            // A whole number after a space is ordinary text, such as `Room 5`.
            is_number(part.trim_matches('"')) && (delimiter != " " || part.contains('.'))
        };
        let ends_in_value = |cell: &str| {
            let mut cuts = cell.rmatch_indices(DELIMITERS);
            cuts.next().is_some_and(|(at, delimiter)| is_value(&cell[at + 1..], delimiter))
        };
        let starts_with_value = |cell: &str| {
            let mut cuts = cell.match_indices(DELIMITERS);
            cuts.next().is_some_and(|(at, delimiter)| is_value(&cell[..at], delimiter))
        };
        let is_text_that = |column: usize, test: &dyn Fn(&str) -> bool| {
            self.mostly(column, |cell| !is_number(cell) && test(cell))
        };
        (first > 0 && is_text_that(first - 1, &ends_in_value))
            || is_text_that(last + 1, &starts_with_value)
    }

    /// Whether the first column counts up, or alone has distinct integers among fractions.
    fn starts_with_ids(&self, numeric: &[usize]) -> bool {
        let ids: Option<Vec<u64>> = self.rows.iter().map(|row| row.cell(0).parse().ok()).collect();
        let Some(ids) = ids.filter(|_| numeric.len() > 1 && self.holds_ids(0)) else {
            return false;
        };
        let is_fraction = |cell: &str| cell.contains(['.', ',']);
        let among_fractions = numeric[1..].iter().all(|column| self.mostly(*column, is_fraction));
        (ids.len() >= 3 && among_fractions) || (ids.len() >= 8 && ids.is_sorted())
    }
}

/// A number that loses nothing as a JSON number, as a postcode or a long serial number would.
pub fn is_quantity(cell: &str) -> bool {
    let digits = cell.trim_start_matches('-').as_bytes();
    let has_leading_zero = matches!(digits, [b'0', b'0'..=b'9', ..] | [b'+', ..]);
    let is_too_long = digits.iter().all(u8::is_ascii_digit) && cell.parse::<i64>().is_err();
    is_number(cell) && digits.iter().any(u8::is_ascii_digit) && !has_leading_zero && !is_too_long
}
