//! The benchmark formats: `.fbin` and `.fvecs`, and their kin.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::array::{Array, Extent, row_major};
use crate::scalar::Scalar;

/// `u32 rows, u32 columns, rows`. In ground truth, as many distances may follow the ids.
pub fn open_bin(path: &Path, scalar: Scalar, may_have_distances: bool) -> Result<Array> {
    let file = File::open(path)?;
    let data_bytes =
        file.metadata()?.len().checked_sub(8).context("it is cut off in its header")?;
    let extent = Extent::new(scalar, u32_at(&file, 0)?.into(), u32_at(&file, 4)?.into())?;
    if !(may_have_distances && data_bytes == 2 * extent.rows * extent.row_bytes()) {
        extent.check_size(data_bytes)?;
    }
    Ok(row_major(file, 8, extent))
}

/// `i32 columns, row`, again and again.
pub fn open_vecs(path: &Path, scalar: Scalar) -> Result<Array> {
    let file = File::open(path)?;
    let size_bytes = file.metadata()?.len();
    ensure!(size_bytes >= 4, "it is cut off in row 0");
    let columns = u32_at(&file, 0)?;
    let mut extent = Extent::new(scalar, 0, columns.into())?;
    let record_bytes = 4 + extent.row_bytes();
    extent.rows = size_bytes / record_bytes;
    let mut array = Array::new(extent, move |first, count| {
        let mut records = vec![0; count * record_bytes as usize];
        file.read_exact_at(&mut records, first * record_bytes)?;
        let mut block = Vec::with_capacity(records.len());
        for record in records.chunks_exact(record_bytes as usize) {
            let own = u32::from_le_bytes(record[..4].try_into()?);
            if own != columns {
                ensure!(!block.is_empty(), "it has dimension {own}, but row 0 has {columns}");
                break;
            }
            block.extend(&record[4..]);
        }
        Ok(block)
    });
    if !size_bytes.is_multiple_of(record_bytes) {
        // A row of another dimension explains the size as well as a cut does.
        for row in 0..extent.rows {
            array.next_row().with_context(|| format!("row {row}"))?;
        }
        anyhow::bail!("row {} is cut off, or not of dimension {columns}", extent.rows);
    }
    Ok(array)
}

fn u32_at(file: &File, offset: u64) -> Result<u32> {
    let mut bytes = [0; 4];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(u32::from_le_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_of_a_billion_rows_opens_without_being_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let header = [1_000_000_000u32, 128].map(u32::to_le_bytes);
        file.as_file().write_all_at(header.as_flattened(), 0).unwrap();
        file.as_file().set_len(8 + 128_000_000_000).unwrap();
        assert_eq!(open_bin(file.path(), Scalar::U8, false).unwrap().extent.rows, 1_000_000_000);
        let error = open_bin(file.path(), Scalar::F32, false).err().unwrap().to_string();
        assert!(error.contains("cut off in row 250000000;"), "{error}");
    }
}
