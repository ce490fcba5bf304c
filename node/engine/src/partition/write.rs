//! Group commit: writes wait in one queue, and those at its front are logged with one sync.
//!
//! A write of the library is committed by that sync. A write of a shard's primary is committed
//! later, once the other replicas hold it.

use std::collections::HashMap;

use crossbeam_channel::TryRecvError;
use dvs_shared::{
    Change, Entry, Epoch, Error, Point, PointId, Position, Record, RequestId, Result, Schema,
    Selection, Seq, Write, check_payload,
};

use super::Partition;
use super::resolve::{Remainder, Step};
use super::write_queue::{Origin, QueuedWrite, WriteTicket};

/// The most bytes of ids, vectors and payloads in one write.
pub const MAX_WRITE_BYTES: usize = 64 << 20;

/// What an id counts towards [`MAX_WRITE_BYTES`].
pub(super) const ID_BYTES: usize = 16;

/// Beyond this many entries that wait for their commit, a primary takes no more.
const MAX_UNCOMMITTED_ENTRIES: usize = 4096;

/// A step of a write that is durable.
#[doc(hidden)]
#[derive(Debug)]
pub struct Logged {
    /// That of its last entry, or the end of the log if it needed none.
    pub position: Position,
    /// What to queue next, unless this step has ended the write.
    pub rest: Option<Remainder>,
}

/// One checked step of a write, as the changes that it comes to.
struct Proposal {
    request: Option<RequestId>,
    changes: Vec<Change>,
}

impl Partition {
    /// Stores points, all or none, replacing any with the same ids. The last of equal ids wins.
    /// They are durable and visible when it returns. Concurrent writes share a sync.
    ///
    /// When the buffer is full, this first merges it, or waits for the thread that does.
    pub fn upsert(&self, points: Vec<Point>) -> Result<()> {
        check_have_vectors(&self.0.schema, &points, 0)?;
        check_upsert(&self.0.schema, &points)?;
        self.write_and_commit(Write::Upsert(points))
    }

    /// Stores records, with the guarantees of [`Partition::upsert`]. One may lack a vector.
    pub fn upsert_records(&self, records: Vec<Record>) -> Result<()> {
        let schema = &self.0.schema;
        let pack = |record| {
            let mut point = schema.pack(record)?;
            schema.add_text_vectors(&mut point).map(|()| point)
        };
        let points: Vec<_> = records.into_iter().map(pack).collect::<Result<_>>()?;
        check_upsert(schema, &points)?;
        self.write_and_commit(Write::Upsert(points))
    }

    /// Removes points, with the guarantees of [`Partition::upsert`]. An absent id is no error.
    pub fn delete(&self, ids: Vec<PointId>) -> Result<()> {
        check_size(ids.len() * ID_BYTES)?;
        self.write_and_commit(Write::Delete(Selection::Ids(ids)))
    }

    fn write_and_commit(&self, write: Write) -> Result<()> {
        self.make_room()?;
        let (reply, outcome) = crossbeam_channel::bounded(1);
        let _ticket =
            self.0.write_queue.push(Origin::Library, None, write.into(), move |result| {
                drop(reply.send(result))
            })?;
        // Whoever held the lock before may have logged this write with their own.
        let _logging = self.0.logging.lock();
        loop {
            match outcome.try_recv() {
                Ok(result) => return result.map(drop),
                Err(TryRecvError::Empty) => self.log_next_group(),
                Err(TryRecvError::Disconnected) => {
                    return Err(Error::unavailable("the write was interrupted"));
                }
            }
        }
    }

    /// Queues a write of the primary of `epoch`, or its next step. It does not block.
    ///
    /// `done` is called once the step is durable. It runs on the thread that logs or interrupts,
    /// and must not write. It is not called if this fails, or if the step is withdrawn. A request
    /// that is in the log already is not logged again.
    #[doc(hidden)]
    pub fn queue_write(
        &self,
        epoch: Epoch,
        request: Option<RequestId>,
        step: impl Into<Step>,
        done: impl FnOnce(Result<Logged>) + Send + 'static,
    ) -> Result<WriteTicket> {
        self.0.write_queue.push(Origin::Primary(epoch), request, step.into(), done)
    }

    /// Logs the next group of queued writes with one sync. The caller heeds [`Partition::is_full`].
    #[doc(hidden)]
    pub fn log_queued_writes(&self) {
        let _logging = self.0.logging.lock();
        self.log_next_group();
    }

    /// Whether [`Partition::log_queued_writes`] has anything to do. It does not block.
    #[doc(hidden)]
    pub fn has_queued_writes(&self) -> bool {
        !self.0.write_queue.is_empty()
    }

    /// Whether three quarters of the buffer are taken. It does not block.
    #[doc(hidden)]
    pub fn is_nearly_full(&self) -> bool {
        self.latest_view().weight_bytes()
            >= self.0.buffer_limit_bytes - self.0.buffer_limit_bytes / 4
    }

    /// Answers each write of the group. A bad one fails alone. The caller holds `logging`.
    fn log_next_group(&self) {
        let group = self.0.write_queue.next_group();
        let Some(origin) = group.first().map(|first| first.origin) else { return };
        let (mut proposals, mut replies) = (Vec::new(), Vec::new());
        for QueuedWrite { request, step, done, .. } in group {
            match self.propose(origin, request, step) {
                Ok((proposal, rest)) => {
                    proposals.push(proposal);
                    replies.push((done, rest));
                }
                Err(error) => done(Err(error)),
            }
        }
        let positions = self.log_proposals(origin, proposals);
        for (at, (done, rest)) in replies.into_iter().enumerate() {
            let position = positions.as_ref().map(|positions| positions[at]).map_err(Error::clone);
            done(position.map(|position| Logged { position, rest }));
        }
    }

    fn propose(
        &self,
        origin: Origin,
        request: Option<RequestId>,
        step: Step,
    ) -> Result<(Proposal, Option<Remainder>)> {
        // A retry must succeed as the first attempt did, though its points may be gone by now.
        let retried = match request {
            Some(request) if step.reads_points() => {
                self.write(|writer| Ok(writer.requests.position(request).is_some()))?
            }
            _ => false,
        };
        let (mut changes, rest) = match retried {
            true => (Vec::new(), None),
            false => {
                step.resolve(&self.latest_view(), self.0.buffer_limit_bytes, self.newest_format())?
            }
        };
        if origin != Origin::Library {
            changes.iter().try_for_each(|change| check_change(&self.0.schema, change))?;
        }
        // A write that does nothing is logged too, so that its late retry does nothing either.
        if changes.is_empty() && rest.is_none() {
            changes.push(Change::Delete(Vec::new()));
        }
        // A request id in the log means that the whole write is there.
        let request = request.filter(|_| rest.is_none());
        Ok((Proposal { request, changes }, rest))
    }

    /// Logs writes with one sync, and gives the last position of each.
    fn log_proposals(&self, origin: Origin, proposals: Vec<Proposal>) -> Result<Vec<Position>> {
        self.write(|writer| {
            if let Origin::Primary(epoch) = origin {
                writer.fence(epoch)?;
                if writer.uncommitted_entries() >= MAX_UNCOMMITTED_ENTRIES {
                    return Err(Error::overloaded(format_args!(
                        "{MAX_UNCOMMITTED_ENTRIES} writes are waiting for the other replicas"
                    )));
                }
            }
            let mut position =
                Position { epoch: writer.manifests.manifest().epoch, ..writer.log.last() };
            let (mut entries, mut positions, mut in_group) =
                (Vec::new(), Vec::new(), HashMap::new());
            for Proposal { request, changes } in proposals {
                let logged = |id| writer.requests.position(id).or(in_group.get(&id).copied());
                if let Some(known) = request.and_then(logged) {
                    positions.push(known);
                    continue;
                }
                let last = Seq(position.seq.0 + changes.len() as u64);
                for change in changes {
                    position.seq = position.seq.next();
                    let request = request.filter(|_| position.seq == last);
                    entries.push(Entry { position, request, change });
                }
                in_group.extend(request.map(|request| (request, position)));
                positions.push(position);
            }
            let committed = if origin == Origin::Library { position.seq } else { Seq::default() };
            writer.append(entries, committed)?;
            Ok(positions)
        })
    }
}

/// Refuses a change that is too large or holds a bad point, naming the row.
pub(super) fn check_change(schema: &Schema, change: &Change) -> Result<()> {
    match change {
        Change::Delete(ids) => check_size(ids.len() * ID_BYTES),
        Change::Upsert(points) => check_upsert(schema, points),
        Change::SetPayloads(points) => {
            if let Some(point) = points.iter().find(|point| !point.vector.is_empty()) {
                return Err(Error::invalid(format_args!(
                    "the edit of id {} has a vector",
                    point.id
                )));
            }
            points
                .iter()
                .filter_map(|point| point.payload.as_deref())
                .try_for_each(check_payload)?;
            check_size(points.iter().map(|point| ID_BYTES + point.size_bytes()).sum())
        }
    }
}

fn check_upsert(schema: &Schema, points: &[Point]) -> Result<()> {
    check_points(schema, points, 0)?;
    check_size(points.iter().map(|point| ID_BYTES + point.size_bytes()).sum())
}

fn check_size(size_bytes: usize) -> Result<()> {
    if size_bytes > MAX_WRITE_BYTES {
        return Err(Error::invalid(format_args!(
            "the write has {size_bytes} bytes, and the limit is {MAX_WRITE_BYTES}: split it"
        )));
    }
    Ok(())
}

pub(super) fn check_points(schema: &Schema, points: &[Point], first_row: u64) -> Result<()> {
    check_rows(points, first_row, |point| schema.check_point(point))
}

/// For the calls that take points, which have just one dense vector.
pub(super) fn check_have_vectors(schema: &Schema, points: &[Point], first_row: u64) -> Result<()> {
    let several = || Error::invalid("its points have several vectors: use `upsert_records`");
    let space = schema.plain().ok_or_else(several)?;
    check_rows(points, first_row, |point| match point.vector.is_empty() {
        true => space.check_vector(&point.vector),
        false => Ok(()),
    })
}

fn check_rows(
    points: &[Point],
    first_row: u64,
    check: impl Fn(&Point) -> Result<()>,
) -> Result<()> {
    points.iter().zip(first_row..).try_for_each(|(point, row)| {
        check(point).map_err(|error| error.at(format_args!("row {row} (id {})", point.id)))
    })
}
