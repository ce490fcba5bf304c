//! The bounded queue of a primary's writes, and how a group of them is logged with one sync.

use std::collections::VecDeque;
use std::time::Duration;

use dvs_engine::{MaintenanceTask, Partition, Proposal};
use dvs_shared::{Epoch, Error, Position, RequestId, Result, Selection, Write};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Core;
use super::mailbox::closed;
use super::resolve::{reads_points, resolve};
use super::supervisor::Task;

/// The most writes, and the most bytes of them, that wait for one shard.
const MAX_WAITING_WRITES: usize = 1024;
const MAX_WAITING_BYTES: usize = 256 << 20;

/// A group is logged once it has this size.
const GROUP_BYTES: usize = 8 << 20;

/// How long a write waits for a merge to make room.
pub(super) const PATIENCE: Duration = Duration::from_secs(20);

/// How often a waiting write looks at the merge, and retries one that was given up.
pub(super) const WAITING_TICK: Duration = Duration::from_secs(1);

pub(super) struct Waiting {
    epoch: Epoch,
    request: Option<RequestId>,
    write: Write,
    size_bytes: usize,
    reply: Reply,
}

type Reply = oneshot::Sender<Result<Position>>;

#[derive(Default)]
pub(super) struct WriteQueue(Mutex<VecDeque<Waiting>>);

impl WriteQueue {
    fn push(&self, waiting: Waiting) -> Result<()> {
        let mut queue = self.0.lock();
        queue.retain(|earlier| !earlier.reply.is_closed());
        let waiting_bytes: usize = queue.iter().map(|earlier| earlier.size_bytes).sum();
        if queue.len() >= MAX_WAITING_WRITES || waiting_bytes >= MAX_WAITING_BYTES {
            return Err(Error::overloaded(format_args!(
                "the shard is overloaded: {} writes of {waiting_bytes} bytes are waiting",
                queue.len()
            )));
        }
        queue.push_back(waiting);
        Ok(())
    }

    /// The next writes that can share a sync. Only the first may depend on what is in the log.
    pub fn next_group(&self) -> Vec<Waiting> {
        let (mut queue, mut group, mut size_bytes) = (self.0.lock(), Vec::<Waiting>::new(), 0);
        queue.retain(|waiting| !waiting.reply.is_closed());
        while let Some(next) = queue.pop_front_if(|next| {
            group.first().is_none_or(|first| {
                size_bytes < GROUP_BYTES && next.epoch == first.epoch && !reads_points(&next.write)
            })
        }) {
            size_bytes += next.size_bytes;
            group.push(next);
        }
        group
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Logs a group, and answers each write. A bad one fails alone.
pub(super) fn log_group(partition: &Partition, group: Vec<Waiting>) {
    let Some(epoch) = group.first().map(|first| first.epoch) else { return };
    let (mut proposals, mut replies) = (Vec::new(), Vec::new());
    for Waiting { request, write, reply, .. } in group {
        match propose(partition, request, write) {
            Ok(proposal) => {
                proposals.push(proposal);
                replies.push(reply);
            }
            Err(error) => drop(reply.send(Err(error))),
        }
    }
    let positions = partition.append(epoch, proposals);
    for (at, reply) in replies.into_iter().enumerate() {
        let _ = reply.send(positions.as_ref().map(|positions| positions[at]).map_err(Error::clone));
    }
}

fn propose(partition: &Partition, request: Option<RequestId>, write: Write) -> Result<Proposal> {
    // A retry must succeed as the first attempt did, though its points may be gone by now.
    let retried = match request {
        Some(request) if reads_points(&write) => partition.position_of(request)?.is_some(),
        _ => false,
    };
    let changes = if retried { Vec::new() } else { resolve(partition, write)? };
    Proposal::new(partition.space(), request, changes)
}

fn size_bytes(write: &Write) -> usize {
    match write {
        Write::Upsert(points) => {
            points.iter().map(|point| size_of_val(point) + point.size_bytes()).sum()
        }
        Write::Delete(selection) | Write::EditPayloads(selection, _) => match selection {
            Selection::Ids(ids) => size_of_val(&ids[..]),
            Selection::Filter(filter) => filter.as_json().len(),
        },
    }
}

impl Core {
    pub(super) async fn append(
        &self,
        epoch: Epoch,
        request: Option<RequestId>,
        write: Write,
    ) -> Result<Position> {
        let ((reply, mut outcome), since) = (oneshot::channel(), Instant::now());
        self.writes.push(Waiting {
            epoch,
            request,
            size_bytes: size_bytes(&write),
            write,
            reply,
        })?;
        self.supervisor.send(Task::LogWrites).await?;
        loop {
            match tokio::time::timeout(WAITING_TICK, &mut outcome).await {
                Ok(outcome) => return outcome.map_err(|_| closed())?,
                Err(_) => self.keep_waiting(since)?,
            }
        }
    }

    /// Fails a write that has waited for room since `since`, if none is in sight.
    pub(super) fn keep_waiting(&self, since: Instant) -> Result<()> {
        if self.is_closed() {
            return Err(closed());
        }
        if !self.partition.is_full() {
            return Ok(());
        }
        let merge = self.desk(MaintenanceTask::Merge);
        match merge.failures().filter(|failures| failures.gave_up() && failures.at > since) {
            Some(failures) => Err(failures.error.at("the buffer is full, and merging it fails")),
            None if since.elapsed() >= PATIENCE => {
                Err(Error::overloaded("the buffer is full, and is being merged: retry shortly"))
            }
            None => {
                merge.prompt(WAITING_TICK);
                Ok(())
            }
        }
    }
}
