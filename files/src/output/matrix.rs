//! The formats that hold vectors and nothing else: `.npy`, `.*bin` and `.*vecs`.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use dvs_shared::{Point, Space};

use super::{Contents, Writer};
use crate::format::Format;
use crate::notice::notice;
use crate::scalar::{Scalar, widen};

/// Enough for any shape, so that the header can be written again once the rows are counted.
const NPY_HEADER_BYTES: usize = 128;

pub struct Matrix {
    out: BufWriter<File>,
    format: Format,
    scalar: Scalar,
    space: Space,
    rows: u64,
}

impl Matrix {
    pub fn new(
        file: File,
        format: Format,
        Contents { space, points, .. }: Contents,
    ) -> Result<Self> {
        let scalar = match format {
            Format::Bin(scalar) | Format::Vecs(scalar) => scalar,
            _ => Scalar::of(space.element),
        };
        let mut matrix =
            Self { out: BufWriter::with_capacity(1 << 18, file), format, scalar, space, rows: 0 };
        matrix.out.write_all(&header(format, scalar, points, space.dimension)?)?;
        Ok(matrix)
    }

    /// An export is lossless, so a value that the file's type would change is refused.
    fn convert(&self, vector: Vec<u8>) -> Result<Vec<u8>> {
        if self.scalar == Scalar::of(self.space.element) {
            return Ok(vector);
        }
        let (values, element) = (self.space.widen(&vector), self.scalar.element());
        let (row, back) = if self.scalar == Scalar::of(element) {
            let row = element.narrow(&values)?;
            let back = widen(element, &row);
            (row, back)
        } else {
            let least = if self.scalar == Scalar::U32 { 0 } else { i32::MIN };
            let whole = || values.iter().map(|value| (*value as i32).clamp(least, i32::MAX - 127));
            (whole().flat_map(i32::to_le_bytes).collect(), whole().map(|it| it as f32).collect())
        };
        match values.iter().zip(back).position(|(value, back)| *value != back) {
            Some(column) => anyhow::bail!(
                "column {column} is {}, which this format would change",
                values[column]
            ),
            None => Ok(row),
        }
    }
}

fn header(format: Format, scalar: Scalar, rows: u64, dimension: usize) -> Result<Vec<u8>> {
    match format {
        Format::Bin(_) => {
            ensure!(
                rows <= u32::MAX.into(),
                "this format holds at most {} rows; use .npy",
                u32::MAX
            );
            Ok([rows as u32, dimension as u32].map(u32::to_le_bytes).concat())
        }
        Format::Npy => {
            let order = if scalar.size_bytes() == 1 { '|' } else { '<' };
            let descr = format!("{order}{}{}", scalar.kind(), scalar.size_bytes());
            let fields = format!(
                "{{'descr': '{descr}', 'fortran_order': False, 'shape': ({rows}, {dimension}), }}"
            );
            let length = NPY_HEADER_BYTES - 10;
            let text = format!("{fields:0$}\n", length - 1);
            Ok([b"\x93NUMPY\x01\x00", &(length as u16).to_le_bytes()[..], text.as_bytes()].concat())
        }
        _ => Ok(Vec::new()),
    }
}

impl Writer for Matrix {
    fn write(&mut self, points: Vec<Point>) -> Result<()> {
        for Point { id, vector, payload } in points {
            if id != self.rows.into() || payload.is_some() {
                notice("this format holds no ids or payloads; .parquet and .jsonl do");
            }
            if matches!(self.format, Format::Vecs(_)) {
                self.out.write_all(&(self.space.dimension as u32).to_le_bytes())?;
            }
            let row = self.convert(vector).with_context(|| format!("point {id}"))?;
            self.out.write_all(&row)?;
            self.rows += 1;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.out.flush()?;
        let header = header(self.format, self.scalar, self.rows, self.space.dimension)?;
        Ok(self.out.get_ref().write_all_at(&header, 0)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_billion_rows_fit_an_npy_header_and_are_refused_by_a_bin_header() {
        let npy = header(Format::Npy, Scalar::F32, 100_000_000_000, 16_384).unwrap();
        assert_eq!(npy.len(), NPY_HEADER_BYTES);
        assert!(String::from_utf8_lossy(&npy).contains("(100000000000, 16384)"));
        assert!(header(Format::Bin(Scalar::F32), Scalar::F32, 100_000_000_000, 1).is_err());
    }
}
