//! The vectors of an export that has a column for each.

use anyhow::{Context, Result, bail};
use dvs_shared::{NamedVector, VectorKind};
use serde_json::Value;

use super::{Cells, Column, ColumnFile, Kind};
use crate::format::vector_column;
use crate::input::named::NamedValue;
use crate::scalar::Scalar;

/// A file that has no vectors has the default.
#[derive(Default)]
pub struct Exported {
    /// Each name with its column, which is read straight from its pages.
    dense: Vec<(String, usize, Scalar)>,
    /// The sparse vectors and multivectors, which come with a row's other fields.
    others: Vec<String>,
}

impl Exported {
    pub fn new(vectors: &[NamedVector], columns: &[Column]) -> Result<Self> {
        let mut exported = Self::default();
        for NamedVector { name, kind, .. } in vectors {
            let field = vector_column(name);
            // Whoever has dropped a column since the export wants the points without that vector.
            let Some(at) = columns.iter().position(|column| column.path[0] == field) else {
                continue;
            };
            match (kind, columns[at].kind) {
                (VectorKind::Dense(_), Kind::List(scalar)) => {
                    exported.dense.push((name.clone(), at, scalar));
                }
                (VectorKind::Dense(_), _) => bail!("the column {field:?} is not a list of numbers"),
                _ => exported.others.push(name.clone()),
            }
        }
        Ok(exported)
    }

    pub fn dense_columns(&self) -> Vec<usize> {
        self.dense.iter().map(|(_, column, _)| *column).collect()
    }

    /// Whether the column holds a sparse vector or a multivector.
    pub fn is_other(&self, column: &Column) -> bool {
        self.others.iter().any(|name| column.path[0] == vector_column(name))
    }

    /// The dense vectors of the current group.
    pub fn open(&self, file: &dyn ColumnFile) -> Result<Vec<Box<dyn Cells>>> {
        self.dense.iter().map(|(_, column, _)| file.cells(*column)).collect()
    }

    /// The next row's vectors. Those among its `fields` are taken out.
    pub fn next(
        &self,
        cells: &mut [Box<dyn Cells>],
        fields: &mut Vec<(String, Value)>,
    ) -> Result<Vec<NamedValue>> {
        let mut values = Vec::new();
        for ((name, _, scalar), cells) in self.dense.iter().zip(cells) {
            let mut bytes = Vec::new();
            if cells.read(1, &mut bytes)? == 1 {
                values.push(NamedValue::dense(name, scalar.element(), scalar.to_vector(bytes)?));
            }
        }
        for name in &self.others {
            let field = vector_column(name);
            let taken = fields.extract_if(.., |(key, _)| *key == field).next();
            if let Some((_, value)) = taken.filter(|(_, value)| !value.is_null()) {
                let value = NamedValue::parse(name, &value.to_string());
                values.push(value.with_context(|| format!("the column {field:?}"))?);
            }
        }
        Ok(values)
    }
}
