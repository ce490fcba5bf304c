//! Parquet, with the columns `id`, `vector` and `payload`.
//!
//! Payloads have no schema, so each is kept whole, as JSON text.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use dvs_shared::{Element, Point, PointId, Space};
use parquet::basic::Compression;
use parquet::column::writer::ColumnWriter;
use parquet::data_type::{ByteArray, ByteArrayType, FixedLenByteArray, Int64Type};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::parser::parse_message_type;

use super::{Contents, Writer, held_bytes};
use crate::format::ExportMetadata;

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
        let id =
            if contents.has_uuids { "binary id (STRING)" } else { "int64 id (INTEGER(64,false))" };
        let element = match contents.space.element {
            Element::F32 => "float element",
            Element::F16 => "fixed_len_byte_array(2) element (FLOAT16)",
            Element::U8 => "int32 element (INTEGER(8,false))",
            Element::I8 => "int32 element (INTEGER(8,true))",
        };
        let schema = parse_message_type(&format!(
            "message points {{
                required {id};
                required group vector (LIST) {{ repeated group list {{ required {element}; }} }}
                optional binary payload (JSON);
            }}"
        ))?;
        let origin = serde_json::to_string(&ExportMetadata::new(
            contents.space.element,
            contents.space.metric,
        ))?;
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(contents.space.element != Element::F32)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_key_value_metadata(Some(vec![KeyValue::new(ExportMetadata::KEY.into(), origin)]))
            .build();
        let file = SerializedFileWriter::new(file, Arc::new(schema), Arc::new(properties))?;
        Ok(Self { file, contents, group: Vec::new(), group_bytes: 0 })
    }

    fn write_group(&mut self) -> Result<()> {
        let (points, Contents { space, has_uuids, .. }) =
            (std::mem::take(&mut self.group), self.contents);
        self.group_bytes = 0;
        let mut group = self.file.next_row_group()?;
        let mut next_column = |write: &dyn Fn(&mut SerializedColumnWriter) -> Result<()>| {
            let mut column = group.next_column()?.context("the schema lacks a column")?;
            write(&mut column)?;
            anyhow::Ok(column.close()?)
        };
        next_column(&|column| write_ids(column, &points, has_uuids))?;
        next_column(&|column| write_vectors(column, &points, space))?;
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

    fn finish(mut self: Box<Self>) -> Result<()> {
        if !self.group.is_empty() {
            self.write_group()?;
        }
        self.file.close()?;
        Ok(())
    }
}

fn write_ids(column: &mut SerializedColumnWriter, points: &[Point], as_text: bool) -> Result<()> {
    if as_text {
        let ids: Vec<ByteArray> =
            points.iter().map(|it| it.id.to_string().into_bytes().into()).collect();
        column.typed::<ByteArrayType>().write_batch(&ids, None, None)?;
        return Ok(());
    }
    let number = |point: &Point| match point.id {
        PointId::Number(number) => Ok(number as i64),
        PointId::Uuid(_) => bail!("the first UUID was stored during the export; run it again"),
    };
    let ids = points.iter().map(number).collect::<Result<Vec<_>>>()?;
    column.typed::<Int64Type>().write_batch(&ids, None, None)?;
    Ok(())
}

fn write_vectors(
    column: &mut SerializedColumnWriter,
    points: &[Point],
    space: Space,
) -> Result<()> {
    let defined = vec![1; space.dimension];
    let repeated: Vec<i16> = (0..space.dimension).map(|at| (at > 0).into()).collect();
    let (defined, repeated) = (Some(&defined[..]), Some(&repeated[..]));
    for Point { vector, .. } in points {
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
