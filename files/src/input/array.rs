//! A matrix of numbers in a file: what the binary formats have in common.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Result, bail, ensure};
use dvs_shared::{MAX_DIMENSION, Metric};

use super::{FileInfo, Row, RowReader};
use crate::notice::notice;
use crate::scalar::Scalar;

const BLOCK_BYTES: u64 = 1 << 20;

/// Gives the bytes of `count` rows from `first` on, or of fewer if the next one is faulty.
type ReadBlock = Box<dyn FnMut(u64, usize) -> Result<Vec<u8>>>;

/// The counts that a file's header gives, once they are known to be within limits.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub scalar: Scalar,
    pub rows: u64,
    pub columns: usize,
}

impl Extent {
    pub fn new(scalar: Scalar, rows: u64, columns: u64) -> Result<Self> {
        ensure!(
            (1..=MAX_DIMENSION as u64).contains(&columns),
            "it gives the dimension as {columns}, which is not between 1 and {MAX_DIMENSION}"
        );
        Ok(Self { scalar, rows, columns: columns as usize })
    }

    /// Of an array with one vector a row, or with only one vector.
    pub fn of_shape(scalar: Scalar, shape: &[u64]) -> Result<Self> {
        match *shape {
            [columns] => Self::new(scalar, 1, columns),
            [rows, columns] | [rows, 1, columns] => Self::new(scalar, rows, columns),
            _ => bail!("its shape is {shape:?}, not [rows, dimension]"),
        }
    }

    pub fn row_bytes(&self) -> u64 {
        (self.columns * self.scalar.size_bytes()) as u64
    }

    /// Refuses a file that has other than `rows` rows after its header.
    pub fn check_size(&self, data_bytes: u64) -> Result<()> {
        let (rows, columns, whole_rows) = (self.rows, self.columns, data_bytes / self.row_bytes());
        ensure!(
            whole_rows >= rows,
            "it is cut off in row {whole_rows}; its header promises {rows} rows of dimension {columns}"
        );
        let extra_bytes = data_bytes - rows * self.row_bytes();
        ensure!(
            extra_bytes == 0,
            "{extra_bytes} bytes follow the {rows} rows of dimension {columns} that its header \
             promises; is it of another element type or format?"
        );
        Ok(())
    }
}

pub struct Array {
    pub extent: Extent,
    pub big_endian: bool,
    pub metric: Option<Metric>,
    read_block: ReadBlock,
    block: Vec<u8>,
    block_bytes_used: usize,
    rows_read: u64,
}

impl Array {
    pub fn new(extent: Extent, read: impl FnMut(u64, usize) -> Result<Vec<u8>> + 'static) -> Self {
        Self {
            extent,
            big_endian: false,
            metric: None,
            read_block: Box::new(read),
            block: Vec::new(),
            block_bytes_used: 0,
            rows_read: 0,
        }
    }

    /// The next row, little-endian.
    pub fn next_row(&mut self) -> Result<Option<Vec<u8>>> {
        let (rows_left, row_bytes) = (self.extent.rows - self.rows_read, self.extent.row_bytes());
        if rows_left == 0 {
            return Ok(None);
        }
        if self.block_bytes_used == self.block.len() {
            let count = (BLOCK_BYTES / row_bytes).min(rows_left);
            self.block = (self.read_block)(self.rows_read, count as usize)?;
            self.block_bytes_used = 0;
        }
        let rest = &self.block[self.block_bytes_used..];
        ensure!(rest.len() as u64 >= row_bytes, "the file ends here");
        let mut row = rest[..row_bytes as usize].to_vec();
        if self.big_endian {
            row.chunks_exact_mut(self.extent.scalar.size_bytes()).for_each(<[u8]>::reverse);
        }
        self.block_bytes_used += row.len();
        self.rows_read += 1;
        Ok(Some(row))
    }
}

/// Rows that lie one after another from `start` on.
pub fn row_major(file: File, start: u64, extent: Extent) -> Array {
    Array::new(extent, move |first, count| {
        let mut block = vec![0; count * extent.row_bytes() as usize];
        file.read_exact_at(&mut block, start + first * extent.row_bytes())?;
        Ok(block)
    })
}

/// Columns that lie one after another from `start` on.
pub fn column_major(file: File, start: u64, extent: Extent) -> Array {
    let (size, row_bytes) = (extent.scalar.size_bytes(), extent.row_bytes() as usize);
    Array::new(extent, move |first, count| {
        let (mut block, mut values) = (vec![0; count * row_bytes], vec![0; count * size]);
        for column in 0..extent.columns {
            let offset = (column as u64 * extent.rows + first) * size as u64;
            file.read_exact_at(&mut values, start + offset)?;
            for (row, value) in block.chunks_exact_mut(row_bytes).zip(values.chunks_exact(size)) {
                row[column * size..][..size].copy_from_slice(value);
            }
        }
        Ok(block)
    })
}

/// An array whose rows are vectors.
pub struct ArrayRows(Array);

impl ArrayRows {
    pub fn new(array: Array, name: &str) -> Self {
        announce_conversion(array.extent.scalar, name);
        Self(array)
    }
}

pub fn announce_conversion(scalar: Scalar, name: &str) {
    match scalar {
        Scalar::F64 => notice(format_args!("{name}: f64 values are narrowed to f32")),
        // That is how bf16 is often saved where a format lacks it.
        Scalar::U16 => notice(format_args!("{name}: u16 values are read as integers, not as bf16")),
        _ => {}
    }
}

impl RowReader for ArrayRows {
    fn info(&self) -> FileInfo {
        let Array { extent, metric, .. } = self.0;
        FileInfo { metric, ..FileInfo::new(extent.scalar.element(), Some(extent.rows)) }
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Some(row) = self.0.next_row()? else { return Ok(None) };
        Ok(Some(Row { vector: self.0.extent.scalar.to_vector(row)?, ..Row::default() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_checked_without_overflow() {
        let huge = Extent::new(Scalar::F32, 100_000_000_000, 1536).unwrap();
        huge.check_size(614_400_000_000_000).unwrap();
        let cut = huge.check_size(614_399_999_999_999).unwrap_err().to_string();
        assert!(cut.contains("row 99999999999;"), "{cut}");
        assert!(Extent::new(Scalar::F64, u64::MAX, 16_384).unwrap().check_size(u64::MAX).is_err());
    }
}
