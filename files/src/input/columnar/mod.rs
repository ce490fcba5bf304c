//! Files that store their rows in groups, column by column: Parquet and Arrow.
//!
//! A format gives its columns through [`ColumnFile`]. Here they become vector, id and payload.

mod arrow;
mod exported;
mod pandas;
mod parquet;
mod values;
mod vectors;

use std::borrow::Cow;

use anyhow::{Context, Result, ensure};
use exported::Exported;
use pandas::RangeIndex;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};
use vectors::{Source, Vectors};

use super::array::announce_conversion;
use super::files::DataFile;
use super::ids::suggest_no_ids;
use super::json::parse_id;
use super::object::{self, Object};
use super::{FileInfo, NoRows, Purpose, ReadOptions, Row, RowId, RowReader, columns};
use crate::format::{ExportMetadata, Format};
use crate::scalar::Scalar;

/// A field at the top of a row, or inside structs that are.
struct Column {
    path: Vec<String>,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    List(Scalar),
    Number(Scalar),
    Text,
    /// Text that the schema declares to be JSON.
    Json,
    Binary,
    Other,
}

trait ColumnFile {
    fn columns(&self) -> &[Column];

    fn metadata(&self, key: &str) -> Option<&str>;

    fn rows(&self) -> u64;

    /// Moves to the next group, and answers its number of rows.
    fn next_group(&mut self) -> Result<Option<u64>>;

    /// A column of lists, numbers or text, from the top of the current group.
    fn cells(&self, column: usize) -> Result<Box<dyn Cells>>;

    /// The `wanted` columns, from the top of the current group.
    fn records(&self, wanted: &[bool]) -> Result<Records>;

    /// About what the `wanted` columns of all rows take as JSON.
    fn json_bytes(&self, wanted: &[bool]) -> u64;
}

trait Cells {
    /// Appends the bytes of the next `rows` cells, with numbers little-endian. Answers how many
    /// came before the first null. Only plain numbers are read more than one at a time.
    fn read(&mut self, rows: usize, out: &mut Vec<u8>) -> Result<usize>;
}

/// Gives the fields at the top of the next row.
type Records = Box<dyn FnMut() -> Result<Vec<(String, Value)>>>;

struct Columnar {
    file: Box<dyn ColumnFile>,
    label: String,
    info: FileInfo,
    origin: Option<ExportMetadata>,
    purpose: Purpose,
    vector: Source,
    /// The columns that are read beside the vector.
    wanted: Vec<bool>,
    id: Option<(Vec<String>, Kind)>,
    index: Option<RangeIndex>,
    /// The columns at the top of a row whose text is JSON.
    json_columns: Vec<(String, Kind)>,
    group: Option<(Vectors, Records)>,
    rows_left_in_group: u64,
    rows_read: u64,
    /// How far beyond the current row a fault was met.
    rows_to_fault: u64,
}

pub fn open(
    data: &DataFile,
    options: &ReadOptions,
    purpose: Purpose,
) -> Result<Box<dyn RowReader>> {
    let mut file: Box<dyn ColumnFile> = match data.format {
        Format::Arrow => Box::new(arrow::open(data)?),
        _ => Box::new(parquet::open(&data.path)?),
    };
    let Some(group_rows) = next_rows(&mut *file)? else { return Ok(Box::new(NoRows)) };
    let (all, label) = (file.columns(), &data.label);
    let mut names: Vec<String> = all.iter().map(|column| column.path.join(".")).collect();
    let origin = file.metadata(ExportMetadata::KEY).map(ExportMetadata::from_json).transpose()?;
    let is_named = |it: &&ExportMetadata| !it.is_plain() && options.vector_column.is_none();
    let vector = match origin.as_ref().filter(is_named).and_then(|it| it.vectors.as_ref()) {
        Some(vectors) => Source::Exported(Exported::new(vectors, all)?),
        None => Source::choose(&*file, group_rows, &names, options, label)?,
    };
    let is_extra = |it: &Column| matches!(&vector, Source::Exported(all) if all.is_other(it));
    let extras: Vec<bool> = all.iter().map(is_extra).collect();
    announce_conversion(vector.scalar(), label);

    let is_needed = |column: &Column| match purpose {
        Purpose::Points => true,
        Purpose::Queries => column.path.last().is_some_and(|name| name == object::SPARSE_KEY),
    };
    let mut wanted: Vec<bool> = all.iter().map(|it| is_needed(it) || is_extra(it)).collect();
    for column in vector.columns() {
        (wanted[column], names[column]) = (false, String::new());
    }
    let (mut id, mut index) = (None, None);
    if purpose == Purpose::Points {
        columns::check_distinct(
            names.iter().map(String::as_str).filter(|it| !it.is_empty()),
            purpose,
        )?;
        index = RangeIndex::of(&*file, &names, options, label)?;
        names.extend(index.as_ref().map(|index| index.name.clone()));
        let at = columns::id(&names, options)?;
        pandas::leave_out_unnamed(&mut names, at, &mut wanted, &mut index, label);
        id = at.map(|at| match all.get(at) {
            Some(column) => (column.path.clone(), column.kind),
            None => (vec![names[at].clone()], Kind::Other),
        });
        if id.is_none() {
            columns::suggest_id(&names, options, label);
        }
    }

    let is_payload =
        |at: usize| wanted[at] && !extras[at] && id.as_ref().is_none_or(|it| it.0 != all[at].path);
    let payload: Vec<bool> = (0..all.len()).map(is_payload).collect();
    let in_payload = || all.iter().zip(&payload).filter(|it| *it.1).map(|it| it.0);
    let is_whole = object::wraps_payload(in_payload().map(|column| column.path[0].as_str()));
    let json_columns = in_payload()
        .filter(|it| it.kind == Kind::Json || (is_whole && it.kind == Kind::Text))
        .filter(|column| column.path.len() == 1)
        .map(|column| (column.path[0].clone(), column.kind))
        .collect();
    let info = FileInfo {
        metric: origin.as_ref().filter(|it| it.is_plain()).map(|origin| origin.metric),
        extra_bytes: file.json_bytes(&extras),
        payload_bytes: file.json_bytes(&payload),
        dimension: vector.dimension(),
        ..FileInfo::new(vector.scalar().element(), Some(file.rows()))
    };
    Ok(Box::new(Columnar {
        file,
        label: label.clone(),
        info,
        origin,
        purpose,
        vector,
        wanted,
        id,
        index,
        json_columns,
        group: None,
        rows_left_in_group: group_rows,
        rows_read: 0,
        rows_to_fault: 0,
    }))
}

/// Moves to the next group that has rows.
fn next_rows(file: &mut dyn ColumnFile) -> Result<Option<u64>> {
    loop {
        match file.next_group()? {
            Some(0) => {}
            rows => return Ok(rows),
        }
    }
}

impl RowReader for Columnar {
    fn info(&self) -> FileInfo {
        self.info
    }

    fn next(&mut self) -> Result<Option<Row>> {
        if self.rows_left_in_group == 0 {
            self.group = None;
            let Some(rows) = next_rows(&mut *self.file)? else { return Ok(None) };
            self.rows_left_in_group = rows;
        }
        let (vectors, records) = match &mut self.group {
            Some(group) => group,
            none => {
                let rows = self.rows_left_in_group;
                let vectors = self.vector.open(&*self.file, rows, &mut self.rows_to_fault)?;
                none.insert((vectors, self.file.records(&self.wanted)?))
            }
        };
        let (vector, mut fields) = (vectors.next(), records()?);
        let named = match (&self.vector, vectors) {
            (Source::Exported(all), Vectors::Exported(cells)) => {
                Some(all.next(cells, &mut fields)?)
            }
            // Only in an export is a null sure to be meant.
            _ => self.origin.as_ref().filter(|it| it.is_plain()).map(|_| Vec::new()),
        };
        fields.extend(self.index.as_ref().map(|index| index.field(self.rows_read)));
        self.rows_left_in_group -= 1;
        self.rows_read += 1;

        let mut object = Object::default();
        for (name, value) in &fields {
            object.0.push((name.as_str().into(), Cow::Owned(self.json(name, value)?)));
        }
        if let Source::List(column, _) = self.vector {
            object.unwrap_dense(&self.file.columns()[column].path)?;
        }
        let row = match vector? {
            Some(vector) => Row { vector, ..Row::default() },
            None => {
                Row { named: Some(named.context("the vector is null or empty")?), ..Row::default() }
            }
        };
        if self.purpose == Purpose::Queries {
            return Ok(Some(row));
        }
        let id = self.id.as_ref().map(|(path, kind)| take_id(&mut object, path, *kind));
        object.0.retain(|(_, json)| json.get() != "null");
        let id = id.transpose().map_err(suggest_no_ids)?;
        Ok(Some(Row { id, payload: object.into_payload(&self.label)?, ..row }))
    }

    fn origin(&self) -> Option<&ExportMetadata> {
        self.origin.as_ref()
    }

    fn has_text_ids(&self) -> bool {
        matches!(self.id, Some((_, Kind::Text)))
    }

    fn place(&self, row: u64) -> String {
        format!("row {}", row + self.rows_to_fault)
    }
}

impl Columnar {
    fn json(&self, name: &str, value: &Value) -> Result<Box<RawValue>> {
        let column = self.json_columns.iter().find(|(column, _)| column == name);
        let (Some((_, kind)), Value::String(text)) = (column, value) else {
            return Ok(to_raw_value(value)?);
        };
        match object::parse_python_json(text, &self.label) {
            Some(json) if *kind == Kind::Json || json.get().starts_with('{') => Ok(json),
            _ => {
                ensure!(
                    *kind != Kind::Json || name != object::PAYLOAD_KEY,
                    "its payload is not JSON"
                );
                Ok(to_raw_value(value)?)
            }
        }
    }
}

fn take_id(object: &mut Object, path: &[String], kind: Kind) -> Result<RowId> {
    let json = object.take(path)?.context("its id is null")?;
    ensure!(
        !matches!(kind, Kind::Number(Scalar::F16 | Scalar::BF16 | Scalar::F32)),
        "its id {json} is a short float, which may have been rounded from another id"
    );
    if kind == Kind::Binary {
        let uuid = values::uuid_from_binary(json.get());
        return uuid.map(RowId::Known).context("its id is binary, and not the 16 bytes of a UUID");
    }
    parse_id(&json)
}
