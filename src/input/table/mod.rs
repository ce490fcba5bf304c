//! CSV and TSV, as programs, spreadsheets and people save them.
//!
//! The top of the file is a sample, from which `dialect` finds the delimiter, `top` the title and
//! the header, and `roles` what each column holds. Then the file is read from its start.

mod dialect;
mod records;
mod roles;
mod top;

use anyhow::{Context, Result, ensure};
pub use dialect::parse_delimiter;
use dvs_shared::Element;
use records::{Record, Records};
use roles::{Kind, Roles, Vector};
use serde_json::Value;

use super::files::DataFile;
use super::ids::{parse_id, suggest_no_ids};
use super::numbers::{Mark, Numbers};
use super::{Purpose, ReadOptions, Row, Rows, Traits, columns};
use crate::terminal::notice;

pub struct Table {
    records: Records,
    roles: Roles,
    numbers: Numbers,
    purpose: Purpose,
}

pub fn open(file: &DataFile, options: &ReadOptions, purpose: Purpose) -> Result<Table> {
    let (dialect, sample) = dialect::detect(&file.path, options)?;
    let top = top::divide(&sample, options.header, &file.name)?;
    let body = &sample[top.records..];
    ensure!(!body.is_empty(), "there are no rows of numbers");
    let roles = roles::assign(top.header, body, options, purpose)?;
    if let Some(summary) = roles.summary(purpose) {
        notice(format_args!("{}: {summary}", file.name));
    }

    let mut numbers = Numbers::new(options.decimal);
    let numeric: Vec<usize> = roles.numeric_columns().collect();
    let cells = body.iter().flat_map(|record| numeric.iter().map(|column| record.cell(*column)));
    // Semicolons are the sign of a country that may write a thousand as 1.000.
    numbers.learn(cells, (dialect.delimiter != b';').then_some(Mark::Point));

    let mut records = Records::open(&file.path, options.encoding, dialect)?;
    for _ in 0..top.records {
        records.next()?;
    }
    Ok(Table { records, roles, numbers, purpose })
}

impl Rows for Table {
    fn traits(&self) -> Traits {
        Traits::new(Element::F32, None)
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
        let id = self.roles.id.map(|column| parse_id(record.cell(column)).map_err(suggest_no_ids));
        let Self { roles, numbers, .. } = self;
        let filled = roles.payload.iter().filter(|(column, _)| !record.cell(*column).is_empty());
        let payload = columns::payload(filled.map(|&(column, kind)| {
            (roles.names[column].as_str(), payload_value(record.cell(column), kind, numbers))
        }))?;
        Ok(Some(Row { id: id.transpose()?, vector, payload, edges: None }))
    }

    fn line(&self) -> Option<u64> {
        Some(self.records.line())
    }

    fn bytes_read(&self) -> u64 {
        self.records.bytes_read()
    }
}

impl Table {
    fn vector(&mut self, record: &Record) -> Result<Vec<u8>> {
        let place = |column: usize| self.roles.describe(column);
        match &self.roles.vector {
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

/// A cell that does not fit its column's kind stays the text that it is.
fn payload_value(cell: &str, kind: Kind, numbers: &mut Numbers) -> Value {
    let typed = match kind {
        Kind::Number if roles::is_quantity(cell) => {
            numbers.plain(cell).ok().and_then(|plain| match plain.parse::<i64>() {
                Ok(whole) => Some(whole.into()),
                Err(_) => serde_json::Number::from_f64(plain.parse().ok()?).map(Value::Number),
            })
        }
        Kind::Bool => cell.to_lowercase().parse().ok().map(Value::Bool),
        _ => None,
    };
    typed.unwrap_or_else(|| cell.into())
}
