//! The formats that hold vectors and nothing else: `.npy`, `.*bin` and `.*vecs`.

use std::borrow::Cow;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::{Point, Schema, Space, VectorKind};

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
    schema: Schema,
    /// With `space`, that of the vector that is written.
    position: u8,
    space: Space,
    rows: u64,
    left_out: u64,
}

impl Matrix {
    pub fn new(
        file: File,
        format: Format,
        Contents { schema, using, points, .. }: Contents,
    ) -> Result<Self> {
        let (position, space) = choose(&schema, using.as_deref())?;
        let scalar = match format {
            Format::Bin(scalar) | Format::Vecs(scalar) => scalar,
            _ => Scalar::of(space.element),
        };
        let mut matrix = Self {
            out: BufWriter::with_capacity(1 << 18, file),
            format,
            scalar,
            schema,
            position,
            space,
            rows: 0,
            left_out: 0,
        };
        matrix.out.write_all(&header(format, scalar, points, space.dimension)?)?;
        Ok(matrix)
    }

    /// An export is lossless, so a value that the file's type would change is refused.
    fn convert<'a>(&self, vector: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        if self.scalar == Scalar::of(self.space.element) {
            return Ok(vector.into());
        }
        let (values, element) = (self.space.widen(vector), self.scalar.element());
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
            Some(column) => {
                bail!("column {column} is {}, which this format would change", values[column])
            }
            None => Ok(row.into()),
        }
    }
}

/// The dense vector of this name, or else the only one.
fn choose(schema: &Schema, using: Option<&str>) -> Result<(u8, Space)> {
    let name = |position: u8| &schema.vectors()[usize::from(position)].name;
    let dense: Vec<u8> = schema.dense().map(|(position, _)| position).collect();
    let position = match (using, &dense[..]) {
        (Some(using), _) => schema.position(using)?,
        (None, [only]) => *only,
        (None, []) => bail!("the collection has no dense vector; export it as .parquet or .jsonl"),
        (None, _) => {
            let names: Vec<_> = dense.into_iter().map(name).collect();
            bail!("this format holds one vector; choose among {names:?} with --using")
        }
    };
    let (own, kind) = (name(position), schema.kind(position)?);
    let VectorKind::Dense(config) = kind else {
        bail!(
            "this format holds a dense vector, and {own:?} is {kind}; .parquet and .jsonl hold all"
        )
    };
    let others: Vec<_> =
        schema.vectors().iter().map(|it| &it.name).filter(|it| *it != own).collect();
    if !others.is_empty() {
        notice(format_args!("the vectors {others:?} are left out; .parquet and .jsonl hold all"));
    }
    Ok((position, config.space()))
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
            let Some(part) = self.schema.parts(&vector).find(|it| it.position == self.position)
            else {
                self.left_out += 1;
                continue;
            };
            if id != self.rows.into() || payload.is_some() {
                notice("this format holds no ids or payloads; .parquet and .jsonl do");
            }
            if matches!(self.format, Format::Vecs(_)) {
                self.out.write_all(&(self.space.dimension as u32).to_le_bytes())?;
            }
            let row = self.convert(part.bytes).with_context(|| format!("point {id}"))?;
            self.out.write_all(&row)?;
            self.rows += 1;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<u64> {
        self.out.flush()?;
        let header = header(self.format, self.scalar, self.rows, self.space.dimension)?;
        self.out.get_ref().write_all_at(&header, 0)?;
        Ok(self.left_out)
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
