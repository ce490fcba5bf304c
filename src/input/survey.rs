//! What the files hold, as far as their headers and first rows tell.

use anyhow::{Context, Result, ensure};
use dvs_shared::{Element, Metric};

use super::containment::contain;
use super::{Input, Rows};

/// How much of a text file is read to estimate its number of rows.
const SAMPLE_BYTES: u64 = 2 << 20;

/// What a collection needs to know before it takes a file's rows.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub dimension: usize,
    pub element: Element,
    /// The metric that the file was made for, if it says.
    pub metric: Option<Metric>,
    /// Of all files. An estimate for long text files.
    pub rows: u64,
    /// The most neighbours of a row, if the file holds a graph.
    pub degree: Option<u32>,
}

impl Input {
    /// Opens every file and reads its first row, so that a cut-off file or a wrong dimension is
    /// found before any long work.
    pub fn shape(&self) -> Result<Shape> {
        let mut all: Option<Shape> = None;
        for file in &self.files {
            let shape = contain(|| survey(&mut *self.open(file)?, file.size_bytes));
            let Some(shape) = shape.context(file.name.clone())? else { continue };
            let all = all.get_or_insert(Shape { rows: 0, ..shape });
            ensure!(
                shape.dimension == all.dimension,
                "{}: row 0 has dimension {}, but the rows before it have dimension {}",
                file.name,
                shape.dimension,
                all.dimension
            );
            if shape.element != all.element {
                all.element = Element::F32;
            }
            all.rows = all.rows.saturating_add(shape.rows);
        }
        all.with_context(|| format!("{}: there are no rows", self.name()))
    }
}

fn survey(rows: &mut dyn Rows, size_bytes: u64) -> Result<Option<Shape>> {
    let Some(first) = rows.next().with_context(|| rows.place(0))? else { return Ok(None) };
    let traits = rows.traits();
    let mut seen = 1;
    let count = loop {
        if let Some(count) = traits.rows {
            break count;
        } else if rows.bytes_read() >= SAMPLE_BYTES {
            break (seen as f64 * size_bytes as f64 / rows.bytes_read() as f64) as u64;
        } else if rows.next().with_context(|| rows.place(seen))?.is_none() {
            break seen;
        }
        seen += 1;
    };
    Ok(Some(Shape {
        dimension: first.vector.len() / traits.element.size_bytes(),
        element: traits.exported_element.unwrap_or(traits.element),
        metric: traits.metric,
        rows: count,
        degree: traits.degree,
    }))
}
