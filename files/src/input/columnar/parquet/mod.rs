//! Parquet, a row group at a time.

mod cells;
mod checked;
mod fields;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use checked::CheckedFile;
use fields::children;
use parquet::basic::{ConvertedType, Repetition, Type as Physical};
use parquet::file::metadata::FileMetaData;
use parquet::file::reader::FileReader;
use parquet::record::reader::TreeBuilder;
use parquet::schema::types::{SchemaDescPtr, SchemaDescriptor, Type, TypePtr};

use super::{Cells, Column, ColumnFile, Kind, Records};

const RECORDS_A_READ: usize = 64;

pub struct Parquet {
    file: CheckedFile,
    /// As the file has it, with its intervals.
    schema: SchemaDescPtr,
    columns: Vec<Column>,
    /// Those of each column.
    leaves: Vec<Range<usize>>,
    groups_opened: usize,
}

pub fn open(path: &Path) -> Result<Parquet> {
    let mut file = CheckedFile::open(path, None)?;
    let schema = file.metadata().file_metadata().schema_descr_ptr();
    if schema.columns().iter().any(|leaf| leaf.converted_type() == ConvertedType::INTERVAL) {
        let plain = SchemaDescriptor::new(without_intervals(&schema.root_schema_ptr())?);
        file = CheckedFile::open(path, Some(Arc::new(plain)))?;
    }
    let metadata = file.metadata().file_metadata();
    ensure!(metadata.num_rows() >= 0, "its number of rows is negative");
    let arrow = entry(metadata, "ARROW:schema").and_then(|it| BASE64_STANDARD.decode(it).ok());
    let has_bf16 = arrow.is_some_and(|it| it.windows(9).any(|name| name == b".bfloat16"));

    let mut found = Vec::new();
    list_columns(schema.root_schema(), &[], &mut found);
    let (mut columns, mut leaves, mut first) = (Vec::new(), Vec::new(), 0);
    for (path, count) in found {
        let kind =
            if count == 1 { cells::kind(&schema.column(first), has_bf16) } else { Kind::Other };
        columns.push(Column { path, kind });
        leaves.push(first..first + count);
        first += count;
    }
    Ok(Parquet { file, schema, columns, leaves, groups_opened: 0 })
}

fn entry<'a>(metadata: &'a FileMetaData, key: &str) -> Option<&'a str> {
    metadata.key_value_metadata()?.iter().find(|entry| entry.key == key)?.value.as_deref()
}

/// The library's row reader has no value for an interval, so it is told of 12 plain bytes.
fn without_intervals(field: &TypePtr) -> Result<TypePtr> {
    let info = field.get_basic_info();
    Ok(if field.is_group() {
        let fields = field.get_fields().iter().map(without_intervals).collect::<Result<_>>()?;
        Arc::new(Type::GroupType { basic_info: info.clone(), fields })
    } else if info.converted_type() == ConvertedType::INTERVAL {
        let bytes = Type::primitive_type_builder(field.name(), Physical::FIXED_LEN_BYTE_ARRAY);
        Arc::new(bytes.with_length(12).with_repetition(info.repetition()).build()?)
    } else {
        field.clone()
    })
}

fn is_struct(field: &Type) -> bool {
    let info = field.get_basic_info();
    children(field).next().is_some()
        && info.converted_type() == ConvertedType::NONE
        && info.repetition() != Repetition::REPEATED
}

/// Adds the path of each column in `group`, with its number of leaves.
fn list_columns(group: &Type, path: &[String], out: &mut Vec<(Vec<String>, usize)>) {
    fn leaves(field: &Type) -> usize {
        if field.is_group() { children(field).map(leaves).sum() } else { 1 }
    }
    for field in children(group) {
        let path = [path, &[field.name().into()]].concat();
        if is_struct(field) {
            list_columns(field, &path, out);
        } else {
            out.push((path, leaves(field)));
        }
    }
}

/// `group` with only the `wanted` columns, if it has any.
fn project(group: &Type, wanted: &mut std::slice::Iter<bool>) -> Option<TypePtr> {
    let kept = group.get_fields().iter().filter_map(|field| {
        if is_struct(field) {
            project(field, wanted)
        } else {
            wanted.next()?.then(|| field.clone())
        }
    });
    let fields: Vec<TypePtr> = kept.collect();
    let basic_info = group.get_basic_info().clone();
    (!fields.is_empty()).then(|| Arc::new(Type::GroupType { basic_info, fields }))
}

impl ColumnFile for Parquet {
    fn columns(&self) -> &[Column] {
        &self.columns
    }

    fn metadata(&self, key: &str) -> Option<&str> {
        entry(self.file.metadata().file_metadata(), key)
    }

    fn rows(&self) -> u64 {
        self.file.metadata().file_metadata().num_rows() as u64
    }

    fn next_group(&mut self) -> Result<Option<u64>> {
        let Some(group) = self.file.metadata().row_groups().get(self.groups_opened) else {
            return Ok(None);
        };
        self.groups_opened += 1;
        u64::try_from(group.num_rows()).map(Some).context("its number of rows is negative")
    }

    fn cells(&self, column: usize) -> Result<Box<dyn Cells>> {
        let leaf = self.leaves[column].start;
        let pages = self.file.get_row_group(self.groups_opened - 1)?.get_column_reader(leaf)?;
        Ok(Box::new(cells::Pages::new(pages, &self.schema.column(leaf), self.columns[column].kind)))
    }

    fn records(&self, wanted: &[bool]) -> Result<Records> {
        let Some(root) = project(self.schema.root_schema(), &mut wanted.iter()) else {
            return Ok(Box::new(|| Ok(Vec::new())));
        };
        let group = self.file.get_row_group(self.groups_opened - 1)?;
        let schema = Arc::new(SchemaDescriptor::new(root.clone()));
        let mut rows =
            TreeBuilder::new().with_batch_size(RECORDS_A_READ).as_iter(schema, &*group)?;
        Ok(Box::new(move || {
            let row = rows.next().context("its other columns end early")??.into_columns();
            let typed = row.into_iter().zip(children(&root));
            Ok(typed
                .map(|((name, field), kind)| (name, fields::json(&field, Some(kind))))
                .collect())
        }))
    }

    /// A column adds its values, and its name as their key.
    fn json_bytes(&self, wanted: &[bool]) -> u64 {
        let (file, mut total) = (self.file.metadata(), 0i64);
        for at in (0..self.columns.len()).filter(|at| wanted[*at]) {
            let key_bytes = self.columns[at].path.last().map_or(0, String::len) as i64 + 4;
            total = total.saturating_add(file.file_metadata().num_rows().saturating_mul(key_bytes));
            let groups = file.row_groups().iter();
            for chunk in groups.filter_map(|it| it.columns().get(self.leaves[at].clone())).flatten()
            {
                // The size of a chunk counts repeated text once. Newer writers also record it in full.
                let in_full = chunk.unencoded_byte_array_data_bytes().unwrap_or(0);
                total = total.saturating_add(chunk.uncompressed_size().max(in_full));
            }
        }
        total.max(0) as u64
    }
}
