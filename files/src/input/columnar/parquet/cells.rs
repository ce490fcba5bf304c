//! A column of lists, numbers or text, read straight from its pages. The library's row reader
//! would be many times slower on vectors.

use anyhow::{Result, bail, ensure};
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::schema::types::ColumnDescriptor;

use crate::input::columnar::{Cells, Kind};
use crate::scalar::Scalar;

/// The kind of a column that has only this leaf. Parquet has no bf16, so Arrow's writers store
/// two plain bytes and say elsewhere that the file `has_bf16`.
pub fn kind(leaf: &ColumnDescriptor, has_bf16: bool) -> Kind {
    let depth = leaf.max_rep_level();
    let scalar = match (leaf.physical_type(), leaf.converted_type(), leaf.logical_type_ref()) {
        (Physical::FLOAT, ..) => Scalar::F32,
        (Physical::DOUBLE, ..) => Scalar::F64,
        (Physical::FIXED_LEN_BYTE_ARRAY, _, Some(LogicalType::Float16)) => Scalar::F16,
        (Physical::FIXED_LEN_BYTE_ARRAY, _, None) if has_bf16 && leaf.type_length() == 2 => {
            Scalar::BF16
        }
        (Physical::INT32, ConvertedType::UINT_8, _) => Scalar::U8,
        (Physical::INT32, ConvertedType::INT_8, _) => Scalar::I8,
        (Physical::INT32, ConvertedType::UINT_16 | ConvertedType::UINT_32, _) => Scalar::U32,
        (Physical::INT32, _, None | Some(LogicalType::Integer(_))) => Scalar::I32,
        (Physical::INT64, ConvertedType::UINT_64, _) => Scalar::U64,
        (Physical::INT64, _, None | Some(LogicalType::Integer(_))) => Scalar::I64,
        (Physical::BYTE_ARRAY, ConvertedType::UTF8, _) if depth == 0 => return Kind::Text,
        (Physical::BYTE_ARRAY, ConvertedType::JSON, _) if depth == 0 => return Kind::Json,
        (Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY, ConvertedType::NONE, None) => {
            return Kind::Binary;
        }
        _ => return Kind::Other,
    };
    match depth {
        0 => Kind::Number(scalar),
        1 => Kind::List(scalar),
        _ => Kind::Other,
    }
}

pub struct Pages {
    column: ColumnReader,
    /// Bytes are stored as 32-bit integers.
    holds_bytes: bool,
    levels: Levels,
}

struct Levels {
    definition: Vec<i16>,
    repetition: Vec<i16>,
    /// The definition level of a value that is not null.
    defined: i16,
    is_list: bool,
    rows_before_null: usize,
}

impl Pages {
    pub fn new(column: ColumnReader, leaf: &ColumnDescriptor, kind: Kind) -> Self {
        let levels = Levels {
            definition: Vec::new(),
            repetition: Vec::new(),
            defined: leaf.max_def_level(),
            is_list: matches!(kind, Kind::List(_)),
            rows_before_null: 0,
        };
        let holds_bytes = matches!(kind, Kind::List(it) | Kind::Number(it) if it.size_bytes() == 1);
        Self { column, holds_bytes, levels }
    }
}

impl Cells for Pages {
    fn read(&mut self, rows: usize, out: &mut Vec<u8>) -> Result<usize> {
        let levels = &mut self.levels;
        match &mut self.column {
            ColumnReader::FloatColumnReader(column) => {
                out.extend(levels.read(column, rows)?.into_iter().flat_map(f32::to_le_bytes));
            }
            ColumnReader::DoubleColumnReader(column) => {
                out.extend(levels.read(column, rows)?.into_iter().flat_map(f64::to_le_bytes));
            }
            ColumnReader::Int32ColumnReader(column) if self.holds_bytes => {
                out.extend(levels.read(column, rows)?.into_iter().map(|value| value as u8));
            }
            ColumnReader::Int32ColumnReader(column) => {
                out.extend(levels.read(column, rows)?.into_iter().flat_map(i32::to_le_bytes));
            }
            ColumnReader::Int64ColumnReader(column) => {
                out.extend(levels.read(column, rows)?.into_iter().flat_map(i64::to_le_bytes));
            }
            ColumnReader::FixedLenByteArrayColumnReader(column) => {
                levels.read(column, rows)?.iter().for_each(|value| out.extend(value.data()));
            }
            ColumnReader::ByteArrayColumnReader(column) => {
                levels.read(column, rows)?.iter().for_each(|value| out.extend(value.data()));
            }
            _ => bail!("the column of vectors has another type than its schema says"),
        }
        Ok(levels.rows_before_null)
    }
}

impl Levels {
    /// The values of `rows` rows, without the nulls.
    fn read<T: DataType>(
        &mut self,
        column: &mut ColumnReaderImpl<T>,
        rows: usize,
    ) -> Result<Vec<T::T>> {
        let mut values = Vec::with_capacity(self.definition.len());
        self.definition.clear();
        self.repetition.clear();
        let (definition, repetition) = (Some(&mut self.definition), Some(&mut self.repetition));
        let (read, present, slots) =
            column.read_records(rows, definition, repetition, &mut values)?;
        ensure!(read == rows, "the column of vectors ends early");
        self.rows_before_null = rows;
        if present < slots {
            ensure!(!self.is_list || present == 0, "the vector has a null in it");
            let defined = self.definition.iter().take_while(|level| **level == self.defined);
            self.rows_before_null = defined.count();
        }
        Ok(values)
    }
}
