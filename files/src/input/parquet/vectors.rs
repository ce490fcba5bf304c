//! The column of vectors, read straight from its pages.

use anyhow::{Result, bail, ensure};
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::file::reader::FileReader;
use parquet::schema::types::SchemaDescriptor;

use super::checked::CheckedFile;
use crate::scalar::Scalar;

/// The leaf under a top-level column and its type, if the column is a plain list of numbers.
pub fn list_leaf(schema: &SchemaDescriptor, column: usize) -> Option<(usize, Scalar)> {
    let mut leaves =
        (0..schema.num_columns()).filter(|at| schema.get_column_root_idx(*at) == column);
    let at = leaves.next().filter(|_| leaves.next().is_none())?;
    let leaf = schema.column(at);
    let scalar = match (leaf.physical_type(), leaf.converted_type(), leaf.logical_type_ref()) {
        (Physical::FLOAT, ..) => Scalar::F32,
        (Physical::DOUBLE, ..) => Scalar::F64,
        (Physical::FIXED_LEN_BYTE_ARRAY, _, Some(LogicalType::Float16)) => Scalar::F16,
        (Physical::INT32, ConvertedType::UINT_8, _) => Scalar::U8,
        (Physical::INT32, ConvertedType::INT_8, _) => Scalar::I8,
        (Physical::INT32, ConvertedType::UINT_16 | ConvertedType::UINT_32, _) => Scalar::U32,
        (Physical::INT32, _, None | Some(LogicalType::Integer(_))) => Scalar::I32,
        (Physical::INT64, ConvertedType::UINT_64, _) => Scalar::U64,
        (Physical::INT64, _, None | Some(LogicalType::Integer(_))) => Scalar::I64,
        _ => return None,
    };
    (leaf.max_rep_level() == 1).then_some((at, scalar))
}

pub struct Vectors {
    file: CheckedFile,
    leaf: usize,
    scalar: Scalar,
    column: Option<ColumnReader>,
    groups_opened: usize,
    rows_left_in_group: i64,
    levels: Levels,
}

#[derive(Default)]
struct Levels {
    definition: Vec<i16>,
    repetition: Vec<i16>,
}

impl Vectors {
    pub fn new(file: CheckedFile, leaf: usize, scalar: Scalar) -> Self {
        let levels = Levels::default();
        Self { file, leaf, scalar, column: None, groups_opened: 0, rows_left_in_group: 0, levels }
    }

    pub fn next(&mut self) -> Result<Option<Vec<u8>>> {
        while self.rows_left_in_group <= 0 {
            if self.groups_opened == self.file.num_row_groups() {
                return Ok(None);
            }
            let group = self.file.get_row_group(self.groups_opened)?;
            self.rows_left_in_group = group.metadata().num_rows();
            self.column = Some(group.get_column_reader(self.leaf)?);
            self.groups_opened += 1;
        }
        self.rows_left_in_group -= 1;
        let (levels, is_byte) = (&mut self.levels, self.scalar.size_bytes() == 1);
        let row = match &mut self.column {
            Some(ColumnReader::FloatColumnReader(column)) => {
                levels.read(column)?.into_iter().flat_map(f32::to_le_bytes).collect()
            }
            Some(ColumnReader::DoubleColumnReader(column)) => {
                levels.read(column)?.into_iter().flat_map(f64::to_le_bytes).collect()
            }
            Some(ColumnReader::Int32ColumnReader(column)) if is_byte => {
                levels.read(column)?.into_iter().map(|value| value as u8).collect()
            }
            Some(ColumnReader::Int32ColumnReader(column)) => {
                levels.read(column)?.into_iter().flat_map(i32::to_le_bytes).collect()
            }
            Some(ColumnReader::Int64ColumnReader(column)) => {
                levels.read(column)?.into_iter().flat_map(i64::to_le_bytes).collect()
            }
            Some(ColumnReader::FixedLenByteArrayColumnReader(column)) => {
                levels.read(column)?.iter().flat_map(|value| value.data()).copied().collect()
            }
            _ => bail!("the column of vectors has another type than its schema says"),
        };
        self.scalar.to_vector(row).map(Some)
    }
}

impl Levels {
    /// The values of one row.
    fn read<T: DataType>(&mut self, column: &mut ColumnReaderImpl<T>) -> Result<Vec<T::T>> {
        let mut values = Vec::with_capacity(self.definition.len());
        self.definition.clear();
        self.repetition.clear();
        let (definition, repetition) = (Some(&mut self.definition), Some(&mut self.repetition));
        let (rows, present, slots) = column.read_records(1, definition, repetition, &mut values)?;
        ensure!(rows == 1, "the column of vectors ends early");
        ensure!(present > 0, "the vector is null or empty");
        ensure!(present == slots, "the vector has a null in it");
        Ok(values)
    }
}
