//! Turns the rows of several files into checked points of one collection.

use std::thread;

use anyhow::{Context, Result, bail};
use dvs_shared::{Element, Point, PointId, Space, check_payload};
use tokio::sync::mpsc;

use super::containment::contain;
use super::{Input, Purpose, Row, Rows};
use crate::scalar::widen;
use crate::terminal::notice;

/// Large enough that a call's cost vanishes, and small against any memory budget.
const BATCH_BYTES: usize = 1 << 20;
/// What a point takes in a batch beside its vector, payload and edges.
const POINT_OVERHEAD_BYTES: usize = 100;

/// Consecutive rows.
#[derive(Debug, Default)]
pub struct Batch {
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
    current: Option<Box<dyn Rows>>,
    files_done: usize,
    rows_in_file: u64,
    rows_in_all: u64,
    has_ids: Option<bool>,
}

impl Reader {
    /// Queries come as `f32` whatever the element type of `space`.
    pub fn new(input: Input, mut space: Space, first_id: Option<u64>) -> Self {
        if input.purpose == Purpose::Queries {
            space.element = Element::F32;
        }
        let (files_done, rows_in_file, rows_in_all) = (0, 0, 0);
        let (current, has_ids) = (None, None);
        Self { input, space, first_id, current, files_done, rows_in_file, rows_in_all, has_ids }
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let mut batch = Batch::default();
        while batch.points.is_empty() && self.files_done < self.input.files.len() {
            let name = self.input.files[self.files_done].name.clone();
            contain(|| self.fill(&mut batch)).context(name)?;
        }
        batch.has_ids = self.has_ids == Some(true);
        Ok(Some(batch).filter(|batch| !batch.points.is_empty()))
    }

    /// Reads from the current file until it ends or the batch is full.
    fn fill(&mut self, batch: &mut Batch) -> Result<()> {
        let mut rows = match self.current.take() {
            Some(rows) => rows,
            None => self.input.open(&self.input.files[self.files_done])?,
        };
        let (traits, mut size_bytes) = (rows.traits(), 0);
        while size_bytes < BATCH_BYTES {
            let point = rows.next().and_then(|row| {
                let Some(mut row) = row else { return Ok(None) };
                size_bytes += row.edges.as_ref().map_or(0, |edges| 4 * edges.len());
                batch.edges.extend(row.edges.take());
                self.point(row, traits.element).map(Some)
            });
            let Some(point) = point.with_context(|| rows.place(self.rows_in_file))? else {
                (self.files_done, self.rows_in_file) = (self.files_done + 1, 0);
                batch.fraction = self.fraction(0.0);
                return Ok(());
            };
            size_bytes += point.size_bytes() + POINT_OVERHEAD_BYTES;
            batch.points.push(point);
            self.rows_in_file += 1;
            self.rows_in_all += 1;
        }
        batch.fraction = self.fraction(match traits.rows {
            Some(count) => self.rows_in_file as f64 / count as f64,
            None => rows.bytes_read() as f64 / self.input.files[self.files_done].size_bytes as f64,
        });
        self.current = Some(rows);
        Ok(())
    }

    fn fraction(&self, of_current_file: f64) -> f64 {
        let sizes = || self.input.files.iter().map(|file| file.size_bytes as f64);
        let current = sizes().nth(self.files_done).unwrap_or(0.0) * of_current_file;
        (sizes().take(self.files_done).sum::<f64>() + current) / sizes().sum::<f64>()
    }

    fn point(&mut self, Row { id, mut vector, payload, .. }: Row, from: Element) -> Result<Point> {
        Space { element: from, ..self.space }.check_vector(&vector)?;
        if from != self.space.element {
            let values = widen(from, &vector);
            vector = self.space.element.narrow(&values)?;
            if self.space.element == Element::F16 && widen(Element::F16, &vector) != values {
                notice("values are rounded to f16, the collection's element type");
            }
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

/// Reads on a thread of its own, one batch ahead, until the receiver is dropped.
pub fn stream(input: &Input, space: Space, first_id: Option<u64>) -> mpsc::Receiver<Result<Batch>> {
    let (sender, receiver) = mpsc::channel(1);
    let input = input.clone();
    thread::spawn(move || {
        let mut reader = Reader::new(input, space, first_id);
        while let Some(batch) = reader.next_batch().transpose() {
            let failed = batch.is_err();
            if sender.blocking_send(batch).is_err() || failed {
                break;
            }
        }
        // The end of the stream may end the process, so the copy of a pipe is let go before it.
        drop(reader);
    });
    receiver
}
