//! What the files hold, as far as their headers and first rows tell.

use anyhow::{Context, Result, ensure};
use dvs_shared::{Element, Metric};

use super::containment::contain;
use super::{Input, Row, Rows};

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

#[derive(Clone, Copy, Debug)]
pub struct Survey {
    pub shape: Shape,
    /// An estimate of what all payloads take as JSON.
    pub payload_bytes: u64,
}

impl Input {
    pub fn shape(&self) -> Result<Shape> {
        Ok(self.survey()?.shape)
    }

    /// Opens every file and reads its first row, so that a cut-off file or a wrong dimension is
    /// found before any long work.
    pub fn survey(&self) -> Result<Survey> {
        let (mut all, mut payload_bytes) = (None, 0u64);
        for file in &self.files {
            let found = contain(|| survey(&mut *self.open(file)?, file.size_bytes));
            let Some(found) = found.context(file.name.clone())? else { continue };
            let shape = found.shape;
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
            payload_bytes = payload_bytes.saturating_add(found.payload_bytes);
        }
        let shape = all.with_context(|| format!("{}: there are no rows", self.name()))?;
        Ok(Survey { shape, payload_bytes })
    }
}

fn survey(rows: &mut dyn Rows, size_bytes: u64) -> Result<Option<Survey>> {
    let Some(first) = rows.next().with_context(|| rows.place(0))? else { return Ok(None) };
    let traits = rows.traits();
    let (count, payload_bytes) = match traits.rows {
        Some(count) => (count, traits.payload_bytes),
        None => extrapolate(rows, &first, size_bytes)?,
    };
    let shape = Shape {
        dimension: first.vector.len() / traits.element.size_bytes(),
        element: traits.exported_element.unwrap_or(traits.element),
        metric: traits.metric,
        rows: count,
        degree: traits.degree,
    };
    Ok(Some(Survey { shape, payload_bytes }))
}

/// The rows and the bytes of payload in a text file, from its top.
fn extrapolate(rows: &mut dyn Rows, first: &Row, size_bytes: u64) -> Result<(u64, u64)> {
    let payload_of = |row: &Row| row.payload.as_ref().map_or(0, Vec::len) as u64;
    let (mut seen, mut payload_bytes) = (1, payload_of(first));
    while rows.bytes_read() < SAMPLE_BYTES {
        let Some(row) = rows.next().with_context(|| rows.place(seen))? else {
            return Ok((seen, payload_bytes));
        };
        seen += 1;
        payload_bytes += payload_of(&row);
    }
    let scaled = |part: u64| (part as f64 * size_bytes as f64 / rows.bytes_read() as f64) as u64;
    Ok((scaled(seen), scaled(payload_bytes)))
}
