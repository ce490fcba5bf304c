//! Hands a file to the module for its format.

use anyhow::{Result, ensure};

use super::array::ArrayRows;
use super::files::{DataFile, Input};
use super::{Purpose, Rows, diskann, hdf5, json_lines, npy, packed, parquet, table};
use crate::format::Format;

impl Input {
    pub(super) fn open(&self, file: &DataFile) -> Result<Box<dyn Rows>> {
        let Self { options, purpose, .. } = self;
        ensure!(file.size_bytes > 0, "the file is empty");
        let array = match file.format {
            Format::Bin(scalar) => packed::open_bin(&file.path, scalar, false)?,
            Format::Vecs(scalar) => packed::open_vecs(&file.path, scalar)?,
            Format::Npy => npy::open(&file.path)?,
            Format::Hdf5 => {
                let usual = if *purpose == Purpose::Points { "train" } else { "test" };
                hdf5::open(&file.path, options.vector_column.as_deref(), usual)?
            }
            Format::Parquet => return Ok(Box::new(parquet::open(file, options, *purpose)?)),
            Format::JsonLines => return Ok(Box::new(json_lines::open(file, options, *purpose)?)),
            Format::Table => return Ok(Box::new(table::open(file, options, *purpose)?)),
            Format::DiskAnn => return Ok(Box::new(diskann::open(&file.path, self.element)?)),
        };
        Ok(Box::new(ArrayRows::new(array, &file.name)))
    }
}
