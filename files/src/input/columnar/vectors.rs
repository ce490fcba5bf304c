//! The vector in a file of columns: a list, the text of a list, or one column a dimension.

use std::io::{BufWriter, Write};

use anyhow::{Context, Result, bail};

use super::exported::Exported;
use super::{Cells, ColumnFile, Kind};
use crate::input::array::{Array, Extent, column_major};
use crate::input::numbers::{DecimalMark, Numbers, is_whole_list};
use crate::input::text::utf8;
use crate::input::{ReadOptions, columns};
use crate::notice::notice;
use crate::scalar::Scalar;

/// How far a column of text is searched for a cell that is not null.
const SAMPLE_ROWS: u64 = 64;
const CHUNK_ROWS: u64 = 4096;

pub enum Source {
    List(usize, Scalar),
    Text(usize),
    /// The columns with their types, and a type that holds them all.
    Columns(Vec<(usize, Scalar)>, Scalar),
    /// Any number of vectors, or none.
    Exported(Exported),
}

pub enum Vectors {
    List(Box<dyn Cells>, Scalar),
    Text(Box<dyn Cells>),
    Columns(Array),
    Exported(Vec<Box<dyn Cells>>),
}

impl Source {
    /// `rows` are those of the current group.
    pub fn choose(
        file: &dyn ColumnFile,
        rows: u64,
        names: &[String],
        options: &ReadOptions,
        label: &str,
    ) -> Result<Self> {
        let kind = |column: usize| file.columns()[column].kind;
        let all = || 0..names.len();
        let chosen = if let Some(wanted) = &options.vector_column {
            columns::select(names, wanted)?
        } else {
            let lists: Vec<usize> = all().filter(|at| holds_lists(file, *at, rows)).collect();
            let numeric: Vec<usize> =
                all().filter(|at| matches!(kind(*at), Kind::Number(_))).collect();
            if columns::lacks_vector(names, &lists, &numeric, options) {
                columns::announce_no_vector(options, label);
                return Ok(Self::Exported(Exported::default()));
            }
            let is_declared = columns::declared(names).is_some();
            if lists.is_empty() && !is_declared {
                let series = columns::numbered_series(names, &numeric, |_| true)?;
                let series = series.with_context(|| {
                    format!(
                        "there is no list of numbers and no numbered series among {}; \
                         name the vector's columns with --vector-column, as in x,y,z",
                        columns::listed(names)
                    )
                })?;
                let listed: Vec<&String> = series.iter().map(|at| &names[*at]).collect();
                let (listed, dimension) = (columns::listed(&listed), series.len());
                notice(format_args!("{label}: the vector is {listed} (dimension {dimension})"));
                series
            } else {
                let column = columns::vector(names, &lists, &numeric, options)?;
                columns::announce_vector(names, &lists, column, label);
                vec![column]
            }
        };
        if let [only] = chosen[..] {
            return match kind(only) {
                Kind::List(scalar) => Ok(Self::List(only, scalar)),
                Kind::Text | Kind::Json => Ok(Self::Text(only)),
                _ => bail!("the column {:?} is not a list of numbers", names[only]),
            };
        }
        let typed = chosen.into_iter().map(|at| match kind(at) {
            Kind::Number(scalar) => Ok((at, scalar)),
            _ => bail!("the column {:?} does not hold one number a row", names[at]),
        });
        let typed = typed.collect::<Result<Vec<_>>>()?;
        let is_uniform = typed.iter().all(|(_, scalar)| *scalar == typed[0].1);
        let scalar = if is_uniform { typed[0].1 } else { Scalar::F64 };
        Extent::new(scalar, rows, typed.len() as u64)?;
        Ok(Self::Columns(typed, scalar))
    }

    pub fn columns(&self) -> Vec<usize> {
        match self {
            Self::List(column, _) | Self::Text(column) => vec![*column],
            Self::Columns(all, _) => all.iter().map(|(column, _)| *column).collect(),
            Self::Exported(exported) => exported.dense_columns(),
        }
    }

    pub fn scalar(&self) -> Scalar {
        match self {
            Self::List(_, scalar) | Self::Columns(_, scalar) => *scalar,
            Self::Text(_) | Self::Exported(_) => Scalar::F32,
        }
    }

    pub fn dimension(&self) -> Option<usize> {
        if let Self::Columns(all, _) = self { Some(all.len()) } else { None }
    }

    /// The vectors of the current group, which has `rows` rows. An error about one of those sets
    /// `faulty_row` to its number in the group.
    pub fn open(&self, file: &dyn ColumnFile, rows: u64, faulty_row: &mut u64) -> Result<Vectors> {
        Ok(match self {
            Self::List(column, scalar) => Vectors::List(file.cells(*column)?, *scalar),
            Self::Text(column) => Vectors::Text(file.cells(*column)?),
            Self::Exported(exported) => Vectors::Exported(exported.open(file)?),
            Self::Columns(all, scalar) => {
                let extent = Extent::new(*scalar, rows, all.len() as u64)?;
                Vectors::Columns(spool(file, all, extent, faulty_row)?)
            }
        })
    }
}

/// A fault in a column of text is left for the reading of its row, which can say where it is.
fn holds_lists(file: &dyn ColumnFile, column: usize, rows: u64) -> bool {
    let first_is_list = || -> Result<bool> {
        let (mut cells, mut text) = (file.cells(column)?, Vec::new());
        for _ in 0..rows.min(SAMPLE_ROWS) {
            if cells.read(1, &mut text)? == 1 && !text.is_empty() {
                break;
            }
        }
        Ok(is_whole_list(utf8(&text)?.trim()))
    };
    match file.columns()[column].kind {
        Kind::List(_) => true,
        Kind::Text | Kind::Json => first_is_list().unwrap_or(false),
        _ => false,
    }
}

/// An open column holds megabytes, and there may be thousands. So they are unpacked one after
/// another into a temporary file, and the rows are read from that.
fn spool(
    file: &dyn ColumnFile,
    all: &[(usize, Scalar)],
    extent: Extent,
    faulty_row: &mut u64,
) -> Result<Array> {
    const FAILED: &str = "cannot unpack its columns to a temporary file";
    let mut spool = BufWriter::new(tempfile::tempfile().context(FAILED)?);
    let mut chunk = Vec::new();
    for &(column, scalar) in all {
        let mut cells = file.cells(column)?;
        for first in (0..extent.rows).step_by(CHUNK_ROWS as usize) {
            let count = CHUNK_ROWS.min(extent.rows - first) as usize;
            chunk.clear();
            let present = cells.read(count, &mut chunk)?;
            if present < count {
                *faulty_row = first + present as u64;
                bail!("the column {:?} is null", file.columns()[column].path.join("."));
            }
            if scalar != extent.scalar {
                let values = chunk.chunks_exact(scalar.size_bytes());
                chunk = values.flat_map(|value| scalar.float(value).to_le_bytes()).collect();
            }
            spool.write_all(&chunk).context(FAILED)?;
        }
    }
    Ok(column_major(spool.into_inner().context(FAILED)?, 0, extent))
}

impl Vectors {
    /// `None` if the cell is null or empty, or there is no one column of vectors.
    pub fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let cell = |cells: &mut dyn Cells| {
            let mut bytes = Vec::new();
            let is_present = cells.read(1, &mut bytes)? == 1 && !bytes.is_empty();
            anyhow::Ok(is_present.then_some(bytes))
        };
        match self {
            Self::List(cells, scalar) => cell(&mut **cells)?.map(|it| scalar.to_vector(it)),
            Self::Text(cells) => cell(&mut **cells)?
                .map(|text| Numbers::new(Some(DecimalMark::Point)).list(utf8(&text)?.trim())),
            Self::Columns(array) => {
                let row = array.next_row()?.context("its columns end early")?;
                Some(array.extent.scalar.to_vector(row))
            }
            Self::Exported(_) => None,
        }
        .transpose()
    }
}
