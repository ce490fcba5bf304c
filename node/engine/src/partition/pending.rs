//! A generation on its way to being live.

use std::sync::Arc;

use dvs_shared::{Position, Result};

use super::Partition;
use super::column_view::ColumnView;
use super::jobs::Job;
use super::maintenance::Column;
use super::timeline::{Timeline, advance, locate};
use crate::filter::build_index;
use crate::generation::Generation;
use crate::io::{FileId, Folder, Output};

/// A generation that no manifest names yet. Unless one comes to, its files go when this is dropped.
pub(super) struct PendingGeneration<'a> {
    partition: &'a Partition,
    column: usize,
    /// Counts the bytes that the job writes.
    pub folder: Folder,
    pub generation: Option<Arc<Generation>>,
    pub covered: Position,
}

impl<'a> PendingGeneration<'a> {
    pub fn new(column: &Column<'a>, covered: Position) -> Self {
        let (partition, column) = (column.partition, column.shape.at);
        Self { partition, column, folder: partition.0.folder.metered(), generation: None, covered }
    }

    /// Takes `generation`, and removes the files that only the earlier one had.
    pub fn set(&mut self, generation: Option<Arc<Generation>>, covered: Position) {
        let files = |generation: &Option<Arc<Generation>>| -> Vec<FileId> {
            let indexes = generation.iter().flat_map(|it| it.payload_indexes()).map(|it| it.1);
            generation.iter().flat_map(|it| it.files().ids()).chain(indexes).collect()
        };
        let (mut unused, used) = (files(&self.generation), files(&generation));
        unused.retain(|id| !used.contains(id));
        (self.generation, self.covered) = (generation, covered);
        if !unused.is_empty()
            && let Some(writer) = self.partition.0.writer.lock().as_mut()
        {
            writer.manifests.discard(unused);
        }
    }

    /// Indexes the files of payloads that the job has written, so that no filter waits for that.
    /// `old` is the generation that it began with.
    pub fn index_payloads(&self, old: Option<&Generation>, job: &Job) -> Result<()> {
        let fields = self.view().filters.fields().filter(|_| self.partition.may_write_v2());
        let Some((generation, fields)) = self.generation.as_ref().zip(fields) else {
            return Ok(());
        };
        let is_new = |id| old.iter().flat_map(|old| old.payloads.files()).all(|it| it.id != id);
        for payloads in generation.payloads.files() {
            if !fields.is_empty() && is_new(payloads.id) && payloads.indexes.stored().is_none() {
                let mut output = Output::new(&self.folder);
                let index =
                    job.compute(|| build_index(&mut output, payloads, &fields, &job.context))?;
                output.keep()?;
                payloads.indexes.set_stored(index);
            }
        }
        Ok(())
    }

    /// The generation's rows.
    pub fn view(&self) -> ColumnView {
        self.partition.view().columns[self.column].restarted(self.generation.clone(), self.covered)
    }

    /// Applies the entries that are committed now, up to about `limit_bytes` of them. It takes the
    /// writer's lock only to read each piece.
    pub fn replay(&self, limit_bytes: u64) -> Result<Timeline> {
        let mut timeline = Timeline::new(self.view());
        let committed = self.partition.log_state().committed.seq;
        while timeline.latest().position.seq < committed
            && timeline.latest().weight_bytes < limit_bytes
        {
            let after = timeline.latest().position.seq;
            let entries = self.partition.write(|writer| writer.entries(after, committed))?;
            let timelines = std::slice::from_mut(&mut timeline);
            let slots = locate(timelines, &entries)?;
            advance(timelines, entries, &slots, committed);
        }
        Ok(timeline)
    }

    /// The caller holds `flushing`.
    pub fn publish(self, job: &Job) -> Result<()> {
        let timeline = self.replay(u64::MAX)?;
        job.check()?;
        let written_bytes = self.folder.written_bytes();
        let work = job.task.upkeep(written_bytes);
        self.partition.write(|writer| writer.switch(timeline, self.covered, work))?;
        let took_ms = job.started.elapsed().as_millis() as u64;
        tracing::info!(took_ms, written_bytes, "a {} has ended", job.task);
        Ok(())
    }
}

impl Drop for PendingGeneration<'_> {
    fn drop(&mut self) {
        self.set(None, self.covered);
    }
}
