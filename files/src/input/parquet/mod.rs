//! Parquet: a list column of vectors, perhaps a column of ids, and the rest as payload.

mod checked;
mod fields;
mod vectors;

use anyhow::{Context, Result};
use checked::CheckedFile;
use parquet::basic::ConvertedType;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::FileReader;
use parquet::record::Field;
use parquet::record::reader::RowIter;
use parquet::schema::types::{Type, TypePtr};
use serde_json::Value;
use vectors::Vectors;

use super::array::announce_narrowing;
use super::files::DataFile;
use super::ids::suggest_no_ids;
use super::{FileInfo, Purpose, ReadOptions, Row, RowReader, columns};
use crate::format::ExportMetadata;

/// Where pandas keeps a data frame's index, which is not one of its columns.
const PANDAS_INDEX: &str = "__index_level_0__";

pub struct Parquet {
    info: FileInfo,
    vectors: Vectors,
    /// The other columns. The library's row reader would be many times slower on the vectors.
    others: Option<RowIter<'static>>,
    types: Vec<TypePtr>,
    id: Option<usize>,
    partition: Vec<(String, Value)>,
}

pub fn open(file: &DataFile, options: &ReadOptions, purpose: Purpose) -> Result<Parquet> {
    let reader = CheckedFile::open(&file.path)?;
    let metadata = reader.metadata().file_metadata().clone();
    let schema = metadata.schema_descr();
    let mut types = schema.root_schema().get_fields().to_vec();
    let names: Vec<&str> = schema.root_schema().get_fields().iter().map(|it| it.name()).collect();
    let leaf = |column: usize| vectors::list_leaf(schema, column);
    let lists: Vec<usize> = (0..names.len()).filter(|column| leaf(*column).is_some()).collect();
    let column = columns::vector(&names, &lists, options)?;
    let (leaf, scalar) = leaf(column)
        .with_context(|| format!("the column {:?} is not a list of numbers", names[column]))?;
    announce_narrowing(scalar, &file.name);

    types.remove(column);
    types.retain(|field| purpose == Purpose::Points && field.name() != PANDAS_INDEX);
    let names: Vec<&str> = types.iter().map(|field| field.name()).collect();
    let id = if purpose == Purpose::Points { columns::id(&names, options)? } else { None };
    let others = if types.is_empty() {
        None
    } else {
        let projection =
            Type::group_type_builder(schema.name()).with_fields(types.clone()).build()?;
        let rows = RowIter::from_file_into(Box::new(CheckedFile::open(&file.path)?))
            .project(Some(projection))?;
        Some(rows.with_batch_size(64))
    };

    let entries = metadata.key_value_metadata().into_iter().flatten();
    let origin =
        entries.filter(|entry| entry.key == ExportMetadata::KEY).find_map(|it| it.value.as_deref());
    let metric = origin.map(ExportMetadata::from_json).transpose()?.map(|origin| origin.metric);
    let rows = u64::try_from(metadata.num_rows()).context("its number of rows is negative")?;
    let partition = file.partition.iter().filter(|(key, _)| !names.contains(&key.as_str()));
    let payload_columns = names.iter().enumerate().filter(|(at, _)| Some(*at) != id);
    let sizes = payload_columns.map(|(_, name)| json_bytes(reader.metadata(), name));
    let payload_bytes = sizes.fold(0, u64::saturating_add);
    Ok(Parquet {
        info: FileInfo { metric, payload_bytes, ..FileInfo::new(scalar.element(), Some(rows)) },
        vectors: Vectors::new(reader, leaf, scalar),
        partition: partition.map(|(key, text)| (key.clone(), fields::partition(text))).collect(),
        others,
        types,
        id,
    })
}

impl RowReader for Parquet {
    fn info(&self) -> FileInfo {
        self.info
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Some(vector) = self.vectors.next()? else { return Ok(None) };
        let others = match &mut self.others {
            Some(rows) => rows.next().context("its other columns end early")??.into_columns(),
            None => Vec::new(),
        };
        let mut others: Vec<(&Type, &Field)> =
            self.types.iter().zip(&others).map(|(kind, (_, field))| (&**kind, field)).collect();
        let id = self.id.map(|at| fields::id(others.remove(at).1).map_err(suggest_no_ids));
        let payload = match others[..] {
            [(kind, Field::Str(json))] if self.partition.is_empty() && is_payload(kind) => {
                let object = serde_json::from_str::<serde_json::Map<_, _>>(json);
                object.ok().context("its payload is not a JSON object")?;
                Some(json.trim().into())
            }
            _ => {
                let filled = others.into_iter().filter(|(_, field)| **field != Field::Null);
                let own =
                    filled.map(|(kind, field)| (kind.name(), fields::json(field, Some(kind))));
                let shared = self.partition.iter().map(|(key, value)| (&**key, value.clone()));
                columns::payload(own.chain(shared))?
            }
        };
        Ok(Some(Row { id: id.transpose()?, vector, payload, edges: None }))
    }
}

/// About what a column adds to the payloads of all rows: its values, and its name as their key.
fn json_bytes(file: &ParquetMetaData, name: &str) -> u64 {
    let chunks = file.row_groups().iter().flat_map(|group| group.columns());
    let own = chunks.filter(|it| it.column_path().parts().first().is_some_and(|top| top == name));
    // The size of a chunk counts repeated text once. Newer writers also record it in full.
    let sizes =
        own.map(|it| it.uncompressed_size().max(it.unencoded_byte_array_data_bytes().unwrap_or(0)));
    let key_bytes = file.file_metadata().num_rows().saturating_mul(name.len() as i64 + 4);
    sizes.fold(key_bytes, i64::saturating_add).max(0) as u64
}

/// The column in which `dvs export` writes whole payloads.
fn is_payload(column: &Type) -> bool {
    column.name() == "payload" && column.get_basic_info().converted_type() == ConvertedType::JSON
}
