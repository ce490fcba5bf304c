//! Files of several named arrays, such as `.npz` and safetensors: one is the vectors, another may
//! be the ids, and the rest are left out.

use anyhow::{Context, Result, bail, ensure};

use super::array::{Array, ArrayRows, Extent};
use super::{FileInfo, Purpose, ReadOptions, Row, RowId, RowReader, columns};
use crate::notice::notice;
use crate::scalar::Scalar;

/// The most arrays in one file.
pub const MAX_TENSORS: usize = 1 << 16;

pub struct Tensor {
    pub name: String,
    pub shape: Vec<u64>,
    /// The type of its values, or why they cannot be read.
    pub scalar: Result<Scalar, String>,
    /// Reads the values as rows of the given extent.
    pub open: Box<dyn Fn(Extent) -> Result<Array>>,
}

pub struct Tensors {
    vectors: ArrayRows,
    ids: Option<Array>,
}

pub fn open(
    all: &[Tensor],
    options: &ReadOptions,
    purpose: Purpose,
    label: &str,
) -> Result<Tensors> {
    let names: Vec<&str> = all.iter().map(|tensor| tensor.name.as_str()).collect();
    ensure!(!names.is_empty(), "it holds no arrays");
    let matrices: Vec<usize> = (0..all.len()).filter(|at| all[*at].shape.len() > 1).collect();
    let usual: &[&str] = match purpose {
        Purpose::Points => &["train", "base"],
        Purpose::Queries => &["test", "queries", "query"],
    };
    let usual = usual.iter().find_map(|name| columns::position(&names, name));
    let at = match (&options.vector_column, usual) {
        (None, _) if all.len() == 1 => 0,
        (None, Some(usual)) if matrices.contains(&usual) => usual,
        _ => columns::vector(&names, &matrices, &[], options)?,
    };
    let in_array = |at: usize| format!("the array {:?}", names[at]);
    let open_vectors = || {
        let scalar = all[at].scalar.clone().map_err(anyhow::Error::msg)?;
        (all[at].open)(Extent::of_shape(scalar, &all[at].shape)?)
    };
    let vectors = open_vectors().with_context(|| in_array(at))?;

    let id = match purpose {
        Purpose::Points if options.no_ids => None,
        Purpose::Points => columns::id(&names, options)?.or(columns::position(&names, "ids")),
        Purpose::Queries => None,
    };
    let ids = id.map(|id| {
        open_ids(&all[id], vectors.extent.rows).map_err(|error| {
            anyhow::anyhow!("{}: {error:#}; --no-ids numbers the rows", in_array(id))
        })
    });
    let ids = ids.transpose()?;
    if all.len() > 1 {
        let others = (0..all.len()).filter(|other| *other != at && Some(*other) != id);
        let others: Vec<&str> = others.map(|other| names[other]).collect();
        let mut parts = vec![format!("the vectors are {:?}", names[at])];
        parts.extend(id.map(|id| format!("the ids are {:?}", names[id])));
        parts.extend(
            (!others.is_empty()).then(|| format!("left out: {}", columns::listed(&others))),
        );
        notice(format_args!("{label}: {}", parts.join("; ")));
    }
    Ok(Tensors { vectors: ArrayRows::new(vectors, label), ids })
}

fn open_ids(tensor: &Tensor, rows: u64) -> Result<Array> {
    let shape = &tensor.shape;
    ensure!(*shape == [rows] || *shape == [rows, 1], "its shape is {shape:?}, for {rows} vectors");
    match tensor.scalar {
        Ok(scalar) if scalar.kind() != 'f' => (tensor.open)(Extent::new(scalar, rows, 1)?),
        _ => bail!("it does not hold integers"),
    }
}

impl RowReader for Tensors {
    fn info(&self) -> FileInfo {
        self.vectors.info()
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Some(mut row) = self.vectors.next()? else { return Ok(None) };
        if let Some(ids) = &mut self.ids {
            let id = ids.extent.scalar.integer(&ids.next_row()?.context("its ids end early")?);
            ensure!(id >= 0, "its id is {id}, which is negative; --no-ids numbers the rows");
            row.id = Some(RowId::Known((id as u64).into()));
        }
        Ok(Some(row))
    }
}
