//! Writes to a partition that has no replicas: committed as soon as they are durable.

use std::sync::{Arc, OnceLock};

use dvs_shared::{Change, Entry, Error, Point, PointId, Position, Result, Space, check_payload};

use super::Partition;

/// The most bytes of ids, vectors and payloads in one write.
pub const MAX_WRITE_BYTES: usize = 64 << 20;

/// What an id counts towards [`MAX_WRITE_BYTES`].
const ID_BYTES: usize = 16;

/// A write that whoever next holds the writer's lock will log.
pub(super) struct Waiting {
    change: Change,
    outcome: Arc<OnceLock<Result<()>>>,
}

impl Partition {
    /// Stores points, all or none, replacing any with the same ids. The last of equal ids wins.
    /// They are durable and visible when it returns. Concurrent writes share a sync.
    ///
    /// When the buffer is full, this first merges it, or waits for the thread that does.
    pub fn upsert(&self, points: Vec<Point>) -> Result<()> {
        self.write_now(Change::Upsert(points))
    }

    /// Removes points, with the guarantees of [`Partition::upsert`]. An absent id is no error.
    pub fn delete(&self, ids: Vec<PointId>) -> Result<()> {
        self.write_now(Change::Delete(ids))
    }

    fn write_now(&self, change: Change) -> Result<()> {
        check_change(self.space(), &change)?;
        self.make_room()?;
        let outcome = Arc::new(OnceLock::new());
        self.0.waiting_writes.lock().push(Waiting { change, outcome: outcome.clone() });
        let attempt = self.write(|writer| {
            if outcome.get().is_none() {
                let group = std::mem::take(&mut *self.0.waiting_writes.lock());
                let mut position =
                    Position { epoch: writer.catalog.manifest().epoch, ..writer.log.last() };
                let entry = |Waiting { change, outcome }| {
                    position.seq = position.seq.next();
                    (Entry { position, request: None, change }, outcome)
                };
                let (entries, outcomes): (_, Vec<_>) = group.into_iter().map(entry).unzip();
                let result = writer.append(entries, position.seq);
                outcomes.iter().for_each(|outcome| drop(outcome.set(result.clone())));
            }
            Ok(())
        });
        if let Some(result) = outcome.get() {
            return result.clone();
        }
        self.0.waiting_writes.lock().retain(|waiting| !Arc::ptr_eq(&waiting.outcome, &outcome));
        Err(attempt.err().unwrap_or_else(|| Error::unavailable("the write was interrupted")))
    }
}

/// Refuses a change that is too large or holds a bad point, naming the row.
pub(super) fn check_change(space: Space, change: &Change) -> Result<()> {
    let size_bytes = match change {
        Change::Delete(ids) => ids.len() * ID_BYTES,
        Change::Upsert(points) => {
            check_points(space, points, 0)?;
            let payloads = points.iter().filter_map(|point| point.payload.as_ref()).map(Vec::len);
            points.len() * (ID_BYTES + space.vector_bytes()) + payloads.sum::<usize>()
        }
    };
    if size_bytes > MAX_WRITE_BYTES {
        return Err(Error::invalid(format_args!(
            "the write has {size_bytes} bytes, and the limit is {MAX_WRITE_BYTES}: split it"
        )));
    }
    Ok(())
}

pub(super) fn check_points(space: Space, points: &[Point], first_row: u64) -> Result<()> {
    points.iter().zip(first_row..).try_for_each(|(point, row)| {
        space
            .check_vector(&point.vector)
            .and_then(|()| point.payload.as_deref().map_or(Ok(()), check_payload))
            .map_err(|error| error.at(format_args!("row {row} (id {})", point.id)))
    })
}
