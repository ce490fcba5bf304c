//! CSV and TSV, as programs, spreadsheets and people save them.
//!
//! The top of the file is a sample, from which `dialect` finds the delimiter, `header` the title
//! and the header, and `roles` what each column holds. Then the file is read from its start.

mod dialect;
mod header;
mod records;
mod roles;

use anyhow::{Context, Result, ensure};
pub use dialect::parse_delimiter;
use dvs_shared::Element;
use records::{Record, Records};
use roles::{Kind, Roles, Vector};
use serde_json::Value;

use super::files::DataFile;
use super::numbers::{DecimalMark, Numbers};
use super::{FileInfo, NoRows, Purpose, ReadOptions, Row, RowId, RowReader, VectorNeed, columns};
use crate::notice::notice;

pub struct Table {
    name: String,
    records: Records,
    roles: Roles,
    numbers: Numbers,
    purpose: Purpose,
}

pub fn open(
    file: &DataFile,
    options: &ReadOptions,
    purpose: Purpose,
) -> Result<Box<dyn RowReader>> {
    let (dialect, sample) = dialect::detect(&file.path, options)?;
    let may_lack_numbers = options.vector != VectorNeed::Required && options.header != Some(false);
    let preamble = match header::of_text(&sample).filter(|_| may_lack_numbers) {
        Some(preamble) => preamble,
        None => header::detect(&sample, options.header, &file.label)?,
    };
    let body = &sample[preamble.records..];
    if body.is_empty() && sample.len() <= 1 && file.is_part {
        return Ok(Box::new(NoRows));
    }
    ensure!(!body.is_empty(), "there are no rows of numbers");
    let roles = roles::assign(preamble.header, body, options, purpose)?;
    if preamble.header.is_some() || roles.id.is_some() || !roles.payload.is_empty() {
        notice(format_args!("{}: {}", file.label, roles.summary(purpose)));
    }
    if roles.id.is_none() && purpose == Purpose::Points {
        let names: Vec<&String> = roles.payload.iter().map(|(at, _)| &roles.names[*at]).collect();
        columns::suggest_id(&names, options, &file.label);
    }
    if dialect.escapes {
        notice(format_args!(
            "{}: \\\" in a quoted cell is read as a quote, as Spark writes it",
            file.label
        ));
    }

    let mut numbers = Numbers::new(options.decimal);
    let numeric: Vec<usize> = roles.numeric_columns().collect();
    let cells = body.iter().flat_map(|record| numeric.iter().map(|column| record.cell(*column)));
    // Semicolons are the sign of a country that may write a thousand as 1.000.
    numbers.learn(cells, (dialect.delimiter != b';').then_some(DecimalMark::Point));

    let mut records = Records::open(&file.path, options.encoding, dialect)?;
    for _ in 0..preamble.records {
        records.next()?;
    }
    Ok(Box::new(Table { name: file.name.clone(), records, roles, numbers, purpose }))
}

impl RowReader for Table {
    fn info(&self) -> FileInfo {
        FileInfo::new(Element::F32, None)
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Some(record) = self.records.next()? else { return Ok(None) };
        let (cells, width) = (record.width(), self.roles.names.len());
        ensure!(
            cells <= width,
            "it has {cells} cells, but the table has {width} columns; \
             see --delimiter, --header and --skip-lines"
        );
        let vector = self.vector(&record)?;
        if self.purpose == Purpose::Queries {
            return Ok(Some(Row { vector, ..Row::default() }));
        }
        let id = self.roles.id.map(|column| RowId::Text(record.cell(column).into()));
        let named = matches!(self.roles.vector, Vector::None).then(Vec::new);
        Ok(Some(Row { id, vector, named, payload: self.payload(&record)?, edges: None }))
    }

    fn line(&self) -> Option<u64> {
        Some(self.records.line())
    }

    fn bytes_read(&self) -> u64 {
        self.records.bytes_read()
    }
}

impl Table {
    /// A cell that does not fit its column's kind stays the text that it is.
    fn payload(&mut self, record: &Record) -> Result<Option<Vec<u8>>> {
        let Self { roles, numbers, name, .. } = self;
        let filled = roles.payload.iter().filter(|(column, _)| !record.cell(*column).is_empty());
        columns::payload(filled.map(|&(column, kind)| {
            let cell = record.cell(column);
            let value = typed(cell, kind, numbers).unwrap_or_else(|| {
                let place = roles.describe(column);
                notice(format_args!("{name}: {place} has cells of another type, kept as text"));
                cell.into()
            });
            if column == 0 && ["total", "sum"].iter().any(|word| cell.eq_ignore_ascii_case(word)) {
                notice(format_args!("{name}: a row called {cell:?} is read as a point too"));
            }
            (roles.names[column].as_str(), value)
        }))
    }

    fn vector(&mut self, record: &Record) -> Result<Vec<u8>> {
        let place = |column: usize| self.roles.describe(column);
        match &self.roles.vector {
            Vector::None => Ok(Vec::new()),
            Vector::List(column) => {
                self.numbers.list(record.cell(*column)).with_context(|| place(*column))
            }
            Vector::Columns(columns) => {
                let mut vector = Vec::with_capacity(4 * columns.len());
                for &column in columns {
                    let value = self.numbers.value(record.cell(column));
                    vector.extend(value.with_context(|| place(column))?.to_le_bytes());
                }
                Ok(vector)
            }
        }
    }
}

fn typed(cell: &str, kind: Kind, numbers: &mut Numbers) -> Option<Value> {
    match kind {
        Kind::Number if roles::is_quantity(cell) => {
            let plain = numbers.plain(cell).ok()?;
            // pandas writes a column of integers as `7.0` if it has a gap.
            match plain.strip_suffix(".0").unwrap_or(&plain).parse::<i64>() {
                Ok(whole) => Some(whole.into()),
                Err(_) => serde_json::Number::from_f64(plain.parse().ok()?).map(Value::Number),
            }
        }
        Kind::Number => None,
        Kind::Bool => cell.to_lowercase().parse().ok().map(Value::Bool),
        Kind::Text => Some(cell.into()),
    }
}
