//! Opens the files of an input, surveys them, and turns their rows into checked points.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::{Element, Metric, Point, PointId, Space, check_payload};
use serde_json::Value;
use serde_json::value::to_raw_value;

use super::array::ArrayRows;
use super::files::{DataFile, Input};
use super::object::Object;
use super::panics::catch_panic;
use super::{
    NoRows, Purpose, Row, RowReader, columnar, diskann, hdf5, json, npy, npz, packed, safetensors,
    table, tensors,
};
use crate::format::Format;
use crate::notice::notice;
use crate::scalar::widen;

/// Large enough that a call's cost vanishes, and small against any memory budget.
const BATCH_BYTES: usize = 1 << 20;
/// What a point takes in a batch beside its vector, payload and edges.
const POINT_OVERHEAD_BYTES: usize = 100;
/// How much of a text file is read to estimate its number of rows.
const SAMPLE_BYTES: u64 = 2 << 20;
/// Ends the sample sooner where compression has packed very many rows into it.
const SAMPLE_POINT_BYTES: u64 = 64 << 20;

/// What a collection needs to know before it takes a file's rows.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The number of values in a vector.
    pub dimension: usize,
    /// The element type that holds the vectors of every file.
    pub element: Element,
    /// The metric that the file was made for, if it says.
    pub metric: Option<Metric>,
    /// Of all files. An estimate for long text files.
    pub rows: u64,
    /// The most neighbours of a row, if the file holds a graph.
    pub degree: Option<u32>,
}

/// What the files hold, as far as their headers and first rows tell.
#[derive(Clone, Copy, Debug)]
pub struct Survey {
    /// The vectors and their number.
    pub shape: Shape,
    /// An estimate of what all payloads take as JSON.
    pub payload_bytes: u64,
}

impl Input {
    /// Hands a file to the module for its format.
    fn open(&self, file: &DataFile) -> Result<Box<dyn RowReader>> {
        let Self { options, purpose, .. } = self;
        if file.size_bytes == 0 && file.is_part && file.format.is_text() {
            return Ok(Box::new(NoRows));
        }
        ensure!(file.size_bytes > 0, "the file is empty");
        let array = match file.format {
            Format::Bin(scalar) => packed::open_bin(&file.path, scalar, false)?,
            Format::Vecs(scalar) => packed::open_vecs(&file.path, scalar)?,
            Format::Npy => npy::open(file)?,
            Format::Npz | Format::Safetensors => {
                let list = if file.format == Format::Npz { npz::list } else { safetensors::list };
                return Ok(Box::new(tensors::open(&list(file)?, options, *purpose, &file.label)?));
            }
            Format::Hdf5 => {
                let usual = if *purpose == Purpose::Points { "train" } else { "test" };
                hdf5::open(&file.path, options.vector_column.as_deref(), usual)?
            }
            Format::Parquet | Format::Arrow => return columnar::open(file, options, *purpose),
            Format::JsonLines => return Ok(Box::new(json::open(file, options, *purpose)?)),
            Format::Table => return table::open(file, options, *purpose),
            Format::DiskAnn => return Ok(Box::new(diskann::open(&file.path, self.element)?)),
        };
        Ok(Box::new(ArrayRows::new(array, &file.label)))
    }

    /// The shape that [`Input::survey`] finds.
    pub fn shape(&self) -> Result<Shape> {
        Ok(self.survey()?.shape)
    }

    /// Opens every file and reads its first row, so that a cut-off file or a wrong dimension is
    /// found before any long work.
    pub fn survey(&self) -> Result<Survey> {
        let (mut all, mut payload_bytes) = (None, 0u64);
        for file in &self.files {
            let found = catch_panic(|| survey(&mut *self.open(file)?, file.size_bytes));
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

fn survey(rows: &mut dyn RowReader, size_bytes: u64) -> Result<Option<Survey>> {
    let first = match rows.info().dimension {
        Some(_) => Some(Row::default()),
        None => rows.next().with_context(|| rows.place(0))?,
    };
    let Some(first) = first else { return Ok(None) };
    let info = rows.info();
    let (count, payload_bytes) = match info.rows {
        Some(count) => (count, info.payload_bytes),
        None => extrapolate(rows, &first, size_bytes)?,
    };
    let shape = Shape {
        dimension: info.dimension.unwrap_or(first.vector.len() / info.element.size_bytes()),
        element: info.exported_element.unwrap_or(info.element),
        metric: info.metric,
        rows: count,
        degree: info.degree,
    };
    Ok(Some(Survey { shape, payload_bytes }))
}

/// The rows and the bytes of payload in a text file, from its top.
fn extrapolate(rows: &mut dyn RowReader, first: &Row, size_bytes: u64) -> Result<(u64, u64)> {
    let payload_of = |row: &Row| row.payload.as_ref().map_or(0, Vec::len) as u64;
    let (mut seen, mut payload_bytes) = (1, payload_of(first));
    let point_bytes = (first.vector.len() + POINT_OVERHEAD_BYTES) as u64;
    while rows.bytes_read() < SAMPLE_BYTES
        && seen * point_bytes + payload_bytes < SAMPLE_POINT_BYTES
    {
        let Some(row) = rows.next().with_context(|| rows.place(seen))? else {
            return Ok((seen, payload_bytes));
        };
        seen += 1;
        payload_bytes += payload_of(&row);
    }
    let scaled = |part: u64| (part as f64 * size_bytes as f64 / rows.bytes_read() as f64) as u64;
    Ok((scaled(seen), scaled(payload_bytes)))
}

/// Consecutive rows.
#[derive(Debug, Default)]
pub struct Batch {
    /// One point a row.
    pub points: Vec<Point>,
    /// One list a point if the file holds a graph, else none.
    pub edges: Vec<Vec<u32>>,
    /// Whether the ids are the file's own, and not the rows' numbers.
    pub has_ids: bool,
    /// The share of the input that has been read with it.
    pub fraction: f64,
}

/// One pass over an [`Input`].
pub struct Reader {
    input: Input,
    space: Space,
    first_id: Option<u64>,
    current: Option<Box<dyn RowReader>>,
    files_done: usize,
    /// Of the files that are done, and of all.
    done_bytes: u64,
    total_bytes: u64,
    rows_in_file: u64,
    rows_in_all: u64,
    has_ids: Option<bool>,
}

impl Reader {
    /// Rows without ids are numbered from `first_id`, or from 0. Queries come as `f32` whatever
    /// the element type of `space`.
    pub fn new(input: Input, mut space: Space, first_id: Option<u64>) -> Self {
        if input.purpose == Purpose::Queries {
            space.element = Element::F32;
        }
        Self {
            total_bytes: input.files.iter().map(|file| file.size_bytes).sum(),
            input,
            space,
            first_id,
            current: None,
            files_done: 0,
            done_bytes: 0,
            rows_in_file: 0,
            rows_in_all: 0,
            has_ids: None,
        }
    }

    /// About a mebibyte of rows, or none at the end. The reader is of no use after an error.
    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let (mut batch, mut size_bytes) = (Batch::default(), 0);
        // A folder may have a file for each row, and each batch may cost its caller a sync.
        while size_bytes < BATCH_BYTES && self.files_done < self.input.files.len() {
            let name = self.input.files[self.files_done].name.clone();
            catch_panic(|| self.fill(&mut batch, &mut size_bytes)).context(name)?;
        }
        batch.has_ids = self.has_ids == Some(true);
        Ok(Some(batch).filter(|batch| !batch.points.is_empty()))
    }

    /// Reads from the current file until it ends or the batch is full.
    fn fill(&mut self, batch: &mut Batch, size_bytes: &mut usize) -> Result<()> {
        let mut rows = match self.current.take() {
            Some(rows) => rows,
            None => self.input.open(&self.input.files[self.files_done])?,
        };
        let (info, file_bytes) = (rows.info(), self.input.files[self.files_done].size_bytes);
        while *size_bytes < BATCH_BYTES {
            let point = rows.next().and_then(|row| {
                let Some(mut row) = row else { return Ok(None) };
                *size_bytes += row.edges.as_ref().map_or(0, |edges| 4 * edges.len());
                batch.edges.extend(row.edges.take());
                self.point(row, info.element).map(Some)
            });
            let Some(point) = point.with_context(|| rows.place(self.rows_in_file))? else {
                (self.files_done, self.rows_in_file) = (self.files_done + 1, 0);
                self.done_bytes += file_bytes;
                batch.fraction = self.fraction(0.0);
                return Ok(());
            };
            *size_bytes += point.size_bytes() + POINT_OVERHEAD_BYTES;
            batch.points.push(point);
            self.rows_in_file += 1;
            self.rows_in_all += 1;
        }
        batch.fraction = self.fraction(match info.rows {
            Some(count) => self.rows_in_file as f64 / count as f64 * file_bytes as f64,
            None => rows.bytes_read() as f64,
        });
        self.current = Some(rows);
        Ok(())
    }

    fn fraction(&self, current_file_bytes: f64) -> f64 {
        (self.done_bytes as f64 + current_file_bytes) / self.total_bytes as f64
    }

    fn point(
        &mut self,
        Row { id, mut vector, mut payload, .. }: Row,
        from: Element,
    ) -> Result<Point> {
        Space { element: from, ..self.space }.check_vector(&vector)?;
        if from != self.space.element {
            let values = widen(from, &vector);
            vector = self.space.element.narrow(&values)?;
            if self.space.element == Element::F16 && widen(Element::F16, &vector) != values {
                notice("values are rounded to f16, the collection's element type");
            }
        }
        let partition = &self.input.files[self.files_done].partition;
        if !partition.is_empty() && self.input.purpose == Purpose::Points {
            payload = with_fields(payload.as_deref().unwrap_or(b"{}"), partition)?;
        }
        payload.as_deref().map_or(Ok(()), check_payload)?;
        Ok(Point { id: self.id(id)?, vector, payload })
    }

    fn id(&mut self, own: Option<PointId>) -> Result<PointId> {
        match (own, *self.has_ids.get_or_insert(own.is_some())) {
            (Some(_), true) if self.first_id.is_some() => {
                bail!("it has an id of its own; leave out --first-id, or add --no-ids")
            }
            (Some(id), true) => Ok(id),
            (None, false) => {
                let number = self.first_id.unwrap_or(0).checked_add(self.rows_in_all);
                Ok(number.with_context(|| format!("its id would be above {}", u64::MAX))?.into())
            }
            (Some(_), false) => bail!("it has an id, but the rows before it have none"),
            (None, true) => bail!("it has no id, but the rows before it have"),
        }
    }
}

/// `payload` with those of the `fields` that it does not have itself.
fn with_fields(payload: &[u8], fields: &[(String, Value)]) -> Result<Option<Vec<u8>>> {
    let mut object: Object = serde_json::from_slice(payload)?;
    for (key, value) in fields {
        if !object.keys().contains(&key.as_str()) {
            object.0.push((key.into(), Cow::Owned(to_raw_value(value)?)));
        }
    }
    object.to_json()
}
