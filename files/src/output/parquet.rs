//! Parquet, with the columns `id`, `vector` and `payload`. Unless the collection is plain, each
//! vector has a column of its own.
//!
//! Payloads have no schema, so each is kept whole, as JSON text.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use dvs_shared::{Element, NamedVector, Point, Space, SparseVector, VectorKind};
use parquet::basic::{Compression, Repetition};
use parquet::column::writer::ColumnWriter;
use parquet::data_type::{
    ByteArray, ByteArrayType, FixedLenByteArray, FloatType, Int32Type, Int64Type,
};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::{Type, TypePtr};
use serde_json::Value;

use super::{Contents, Writer, held_bytes};
use crate::format::{ExportMetadata, vector_column};
use crate::id::IdStyle;

/// Some readers count a file's row groups in an `i16`.
const MAX_ROW_GROUPS: u64 = 30_000;

pub struct Parquet {
    file: SerializedFileWriter<File>,
    contents: Contents,
    group: Vec<Point>,
    group_bytes: usize,
}

impl Parquet {
    pub fn new(file: File, contents: Contents) -> Result<Self> {
        let id = if has_text_ids(&contents) {
            "binary id (STRING)"
        } else {
            "int64 id (INTEGER(64,false))"
        };
        let mut fields = vec![field(&format!("required {id};"))?];
        for NamedVector { name, kind, .. } in contents.schema.vectors() {
            let name = if contents.schema.plain().is_some() { "" } else { name };
            fields.push(vector_field(&vector_column(name), kind)?);
        }
        fields.push(field("optional binary payload (JSON);")?);
        let schema = Type::group_type_builder("points").with_fields(fields).build()?;
        let origin = serde_json::to_string(&ExportMetadata::new(&contents.schema, contents.ids))?;
        let has_floats = contents.schema.plain().is_none_or(|it| it.element == Element::F32);
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(!has_floats)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_key_value_metadata(Some(vec![KeyValue::new(ExportMetadata::KEY.into(), origin)]))
            .build();
        let file = SerializedFileWriter::new(file, Arc::new(schema), Arc::new(properties))?;
        Ok(Self { file, contents, group: Vec::new(), group_bytes: 0 })
    }

    fn write_group(&mut self) -> Result<()> {
        let (mut points, contents) = (std::mem::take(&mut self.group), &self.contents);
        let ids: Vec<_> =
            points.iter_mut().map(|it| contents.ids.show(it.id, &mut it.payload)).collect();
        self.group_bytes = 0;
        let mut group = self.file.next_row_group()?;
        let mut next_column = |write: &dyn Fn(&mut SerializedColumnWriter) -> Result<()>| {
            let mut column = group.next_column()?.context("the schema lacks a column")?;
            write(&mut column)?;
            anyhow::Ok(column.close()?)
        };
        next_column(&|column| write_ids(column, &ids, has_text_ids(contents)))?;
        for (position, NamedVector { kind, .. }) in (0..).zip(contents.schema.vectors()) {
            let cells = points.iter().map(|point| {
                let mut parts = contents.schema.parts(&point.vector);
                parts.find(|part| part.position == position).map(|part| part.bytes)
            });
            match kind {
                VectorKind::Dense(config) | VectorKind::Multi(config) => {
                    let depth = if matches!(kind, VectorKind::Multi(_)) { 2 } else { 1 };
                    let cells: Vec<_> = cells.collect();
                    next_column(&|column| write_vectors(column, &cells, config.space(), depth))?;
                }
                _ => {
                    let cells = cells.map(|cell| cell.map(SparseVector::from_stored).transpose());
                    let cells = cells.collect::<Result<Vec<_>, _>>()?;
                    next_column(&|column| {
                        write_sparse::<Int32Type>(column, &cells, |it| it.0 as i32)
                    })?;
                    next_column(&|column| write_sparse::<FloatType>(column, &cells, |it| it.1))?;
                }
            }
        }
        next_column(&|column| write_payloads(column, &points))?;
        group.close()?;
        Ok(())
    }
}

impl Writer for Parquet {
    fn write(&mut self, points: Vec<Point>) -> Result<()> {
        self.group_bytes += held_bytes(&points);
        self.group.extend(points);
        let is_long_enough = self.group.len() as u64 > self.contents.points / MAX_ROW_GROUPS;
        if is_long_enough && 2 * self.group_bytes >= self.contents.buffer_bytes {
            self.write_group()?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<u64> {
        if !self.group.is_empty() {
            self.write_group()?;
        }
        self.file.close()?;
        Ok(0)
    }
}

fn has_text_ids(contents: &Contents) -> bool {
    contents.has_uuids || contents.ids == IdStyle::Strings
}

fn field(text: &str) -> Result<TypePtr> {
    Ok(parse_message_type(&format!("message row {{ {text} }}"))?.get_fields()[0].clone())
}

fn vector_field(name: &str, kind: &VectorKind) -> Result<TypePtr> {
    let list = |name: &str, element: &str| {
        format!("required group {name} (LIST) {{ repeated group list {{ {element} }} }}")
    };
    let element = |element| match element {
        Element::F32 => "required float element;",
        Element::F16 => "required fixed_len_byte_array(2) element (FLOAT16);",
        Element::U8 => "required int32 element (INTEGER(8,false));",
        Element::I8 => "required int32 element (INTEGER(8,true));",
    };
    let shape = field(&match kind {
        VectorKind::Dense(config) => list("vector", element(config.space().element)),
        VectorKind::Multi(config) => {
            list("vector", &list("element", element(config.space().element)))
        }
        _ => format!(
            "required group vector {{ {} {} }}",
            list("indices", "required int32 element (INTEGER(32,false));"),
            list("values", element(Element::F32))
        ),
    })?;
    // The text of a schema cannot hold every name.
    let named = Type::group_type_builder(name)
        .with_repetition(Repetition::OPTIONAL)
        .with_logical_type(shape.get_basic_info().logical_type_ref().cloned())
        .with_fields(shape.get_fields().into());
    Ok(Arc::new(named.build()?))
}

fn write_ids(column: &mut SerializedColumnWriter, ids: &[Value], as_text: bool) -> Result<()> {
    if as_text {
        let text = |id: &Value| id.as_str().map_or_else(|| id.to_string(), Into::into);
        let ids: Vec<ByteArray> = ids.iter().map(|id| text(id).into_bytes().into()).collect();
        column.typed::<ByteArrayType>().write_batch(&ids, None, None)?;
        return Ok(());
    }
    let ids: Option<Vec<_>> = ids.iter().map(|id| Some(id.as_u64()? as i64)).collect();
    let ids =
        ids.context("the first UUID or string id was stored during the export; run it again")?;
    column.typed::<Int64Type>().write_batch(&ids, None, None)?;
    Ok(())
}

/// Writes the indices or the values of sparse vectors, as `part` chooses.
fn write_sparse<T: parquet::data_type::DataType>(
    column: &mut SerializedColumnWriter,
    cells: &[Option<SparseVector>],
    part: fn(&(u32, f32)) -> T::T,
) -> Result<()> {
    for cell in cells {
        let values: Vec<_> = cell.iter().flat_map(SparseVector::entries).map(part).collect();
        // The level is 0 for a null, 1 for an empty list, and 2 for a value.
        let level = i16::from(cell.is_some()) + i16::from(!values.is_empty());
        let defined = vec![level; values.len().max(1)];
        let repeated: Vec<i16> = (0..defined.len()).map(|at| (at > 0).into()).collect();
        column.typed::<T>().write_batch(&values, Some(&defined), Some(&repeated))?;
    }
    Ok(())
}

/// `depth` is 1 for lists of values, and 2 for lists of such lists.
fn write_vectors(
    column: &mut SerializedColumnWriter,
    cells: &[Option<&[u8]>],
    space: Space,
    depth: i16,
) -> Result<()> {
    let (mut all_defined, mut all_repeated) = (Vec::new(), Vec::new());
    for cell in cells {
        let vector = cell.unwrap_or_default();
        let count = vector.len() / space.element.size_bytes();
        all_defined.resize(count, depth + 1);
        all_repeated.extend((all_repeated.len()..count).map(|at| match at {
            0 => 0,
            _ if at.is_multiple_of(space.dimension) => 1,
            _ => depth,
        }));
        let (defined, repeated) = match count {
            0 => (Some(&[0][..]), Some(&[0][..])),
            _ => (Some(&all_defined[..]), Some(&all_repeated[..count])),
        };
        match column.untyped() {
            ColumnWriter::FloatColumnWriter(column) => {
                column.write_batch(&space.widen(vector), defined, repeated)?
            }
            ColumnWriter::Int32ColumnWriter(column) => {
                let values: Vec<i32> = match space.element {
                    Element::I8 => vector.iter().map(|&byte| (byte as i8).into()).collect(),
                    _ => vector.iter().map(|&byte| byte.into()).collect(),
                };
                column.write_batch(&values, defined, repeated)?
            }
            ColumnWriter::FixedLenByteArrayColumnWriter(column) => {
                let values: Vec<FixedLenByteArray> =
                    vector.chunks(2).map(|it| it.to_vec().into()).collect();
                column.write_batch(&values, defined, repeated)?
            }
            _ => bail!("the column of vectors has another type than its schema says"),
        };
    }
    Ok(())
}

fn write_payloads(column: &mut SerializedColumnWriter, points: &[Point]) -> Result<()> {
    let defined: Vec<i16> = points.iter().map(|point| point.payload.is_some().into()).collect();
    let payloads: Vec<ByteArray> =
        points.iter().filter_map(|it| it.payload.clone().map(Into::into)).collect();
    column.typed::<ByteArrayType>().write_batch(&payloads, Some(&defined), None)?;
    Ok(())
}
