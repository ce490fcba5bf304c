//! Opens the files of an input, and turns their rows into checked points.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::{
    Element, NamedVector, Point, PointId, Record, Schema, Space, Vector, VectorKind, check_payload,
};
use serde_json::Value;
use serde_json::value::to_raw_value;

use super::array::ArrayRows;
use super::files::{DataFile, Input};
use super::ids::suggest_no_ids;
use super::named::NamedValue;
use super::object::Object;
use super::panics::catch_panic;
use super::survey::usual_vector;
use super::{
    NoRows, Purpose, Row, RowId, RowReader, columnar, diskann, hdf5, json, npy, npz, packed,
    safetensors, table, tensors,
};
use crate::format::Format;
use crate::id::with_string;
use crate::notice::notice;
use crate::scalar::widen;

/// Large enough that a call's cost vanishes, and small against any memory budget.
const BATCH_BYTES: usize = 1 << 20;
/// What a point takes in a batch beside its vector, payload and edges.
pub const POINT_OVERHEAD_BYTES: usize = 100;

impl Input {
    /// Hands a file to the module for its format.
    pub(super) fn open(&self, file: &DataFile) -> Result<Box<dyn RowReader>> {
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
}

/// Consecutive rows.
#[derive(Debug, Default)]
pub struct Batch {
    /// One point a row, with its vectors as [`Schema::pack`] has them.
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
    schema: Schema,
    /// Takes the vector of a row that does not name it.
    usual: Option<NamedVector>,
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
    /// Rows without ids are numbered from `first_id`, or from 0. A query must have the one vector
    /// of `schema`, and its others are ignored.
    pub fn new(input: Input, schema: Schema, first_id: Option<u64>) -> Self {
        let only = schema.vectors().first().filter(|_| input.purpose == Purpose::Queries);
        Self {
            total_bytes: input.files.iter().map(|file| file.size_bytes).sum(),
            input,
            usual: only.or(usual_vector(&schema)).cloned(),
            schema,
            first_id,
            current: None,
            files_done: 0,
            done_bytes: 0,
            rows_in_file: 0,
            rows_in_all: 0,
            has_ids: None,
        }
    }

    /// Has this vector take that of a row which does not name it.
    pub fn using(self, vector: NamedVector) -> Self {
        Self { usual: Some(vector), ..self }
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
        Row { id, vector, named, mut payload, .. }: Row,
        from: Element,
    ) -> Result<Point> {
        let vector = match (named, self.schema.plain()) {
            (None, Some(space)) => convert(vector, from, space)?,
            (None, None) => {
                let name = self.usual.as_ref().map_or("", |usual| &usual.name);
                self.pack(vec![NamedValue::dense(name, from, vector)])?
            }
            (Some(named), _) => self.pack(named)?,
        };
        let partition = &self.input.files[self.files_done].partition;
        if !partition.is_empty() && self.input.purpose == Purpose::Points {
            payload = with_fields(payload.as_deref().unwrap_or(b"{}"), partition)?;
        }
        let id = match id {
            Some(RowId::Text(text)) => {
                let (id, is_string) =
                    self.input.options.ids.parse(&text).map_err(suggest_no_ids)?;
                if is_string {
                    payload = with_string(payload.as_deref(), &text)?;
                }
                Some(id)
            }
            Some(RowId::Known(id)) => Some(id),
            None => None,
        };
        payload.as_deref().map_or(Ok(()), check_payload)?;
        Ok(Point { id: self.id(id)?, vector, payload })
    }

    fn pack(&self, values: Vec<NamedValue>) -> Result<Vec<u8>> {
        let is_query = self.input.purpose == Purpose::Queries;
        let mut record = Record::new(0.into());
        for value in values {
            let is_known = self.schema.vectors().iter().any(|known| known.name == value.name);
            let name = match &self.usual {
                Some(usual) if value.name.is_empty() && !is_known => usual.name.clone(),
                _ if is_query && !is_known => continue,
                _ => value.name.clone(),
            };
            ensure!(record.named_vector(&name).is_none(), "it has the vector {name:?} twice");
            let kind = self.schema.kind(self.schema.position(&name)?)?;
            let vector = fit(value, kind).with_context(|| format!("vector {name:?}"))?;
            record = record.with_named_vector(&name, vector);
        }
        let packed = self.schema.pack(record)?.vector;
        if let Some(wanted) = self.usual.as_ref().filter(|_| is_query && packed.is_empty()) {
            bail!("it has no vector {:?}", wanted.name);
        }
        self.schema.check_vectors(&packed)?;
        Ok(packed)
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

/// Checks a dense vector, and gives it the element type of `space`.
fn convert(vector: Vec<u8>, from: Element, space: Space) -> Result<Vec<u8>> {
    Space { element: from, ..space }.check_vector(&vector)?;
    if from == space.element {
        return Ok(vector);
    }
    let values = widen(from, &vector);
    let vector = space.element.narrow(&values)?;
    if space.element == Element::F16 && widen(Element::F16, &vector) != values {
        notice("values are rounded to f16, the collection's element type");
    }
    Ok(vector)
}

fn fit(value: NamedValue, kind: &VectorKind) -> Result<Vector> {
    let (own, from) = (value.settings().kind, value.element);
    Ok(match (value.vector, kind) {
        (Vector::Dense(values), VectorKind::Dense(config)) => {
            Vector::Dense(convert(values, from, config.space())?)
        }
        (Vector::Multi(values), VectorKind::Multi(config)) => {
            let rows = values.chunks(value.dimension.max(1) * from.size_bytes());
            let rows = rows.map(|row| convert(row.into(), from, config.space()));
            Vector::Multi(rows.collect::<Result<Vec<_>>>()?.concat())
        }
        (vector @ Vector::Sparse(_), VectorKind::Sparse(_)) => vector,
        _ => bail!("it is {own}, but the collection's is {kind}"),
    })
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
