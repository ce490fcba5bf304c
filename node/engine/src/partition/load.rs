//! Fills an empty partition by one build, without the log.

use std::sync::Arc;

use dvs_shared::{Epoch, Error, Point, Position, Result};

use super::jobs::Job;
use super::pending::PendingGeneration;
use super::shape::Shape;
use super::write::{check_have_vectors, check_points};
use super::{MaintenanceTask, Partition};
use crate::build::Builder;
use crate::io::Folder;

/// A bulk load under way. Nothing is stored until [`Loader::finish`] returns; dropping it aborts.
pub struct Loader {
    partition: Partition,
    job: Arc<Job>,
    folder: Folder,
    builders: Vec<(Arc<Shape>, Builder)>,
    rows: u64,
    /// A push failed midway, so the builders have only some of its points.
    failure: Option<Error>,
    /// The log's last entry when the load began.
    after: Position,
    epoch: Epoch,
}

impl Partition {
    /// Starts to fill an empty partition, which is much faster than upserts. The points go to
    /// scratch files, so there may be more than fit in memory. [`Partition::info`] shows progress.
    pub fn load(&self) -> Result<Loader> {
        self.load_as(self.log_state().epoch, None)
    }

    /// A bulk load counts as one committed entry of `epoch`, which the log does not hold.
    #[doc(hidden)]
    pub fn load_as(&self, epoch: Epoch, memory_bytes: Option<u64>) -> Result<Loader> {
        self.fence(epoch)?;
        let view = self.latest_view();
        if view.points() > 0 {
            return Err(Error::conflict(format_args!(
                "a bulk load needs an empty partition, and {} has {} points",
                self.0.folder.path().display(),
                view.points()
            )));
        }
        self.note_write()?;
        let (job, folder) =
            (self.0.jobs.start(MaintenanceTask::Rebuild, memory_bytes)?, self.0.folder.metered());
        let builders = self.columns().map(|column| {
            let (space, options) =
                (column.shape.space, (column.shape.options, column.format_to_write()));
            Ok((column.shape, Builder::new(&folder, space, options, job.context.clone())?))
        });
        let (builders, partition, after) =
            (builders.collect::<Result<_>>()?, self.clone(), view.position());
        Ok(Loader { partition, job, folder, builders, rows: 0, failure: None, after, epoch })
    }
}

impl Loader {
    /// Adds points. The last of equal ids wins. A batch with a bad point adds nothing.
    pub fn push(&mut self, points: &[Point]) -> Result<()> {
        self.push_linked(points, &[])
    }

    /// Adds points of a graph that is to be kept. `edges` lists each one's neighbours, as rows
    /// counted from the start of the load. Either all of a load's points have edges, or none.
    pub fn push_linked(&mut self, points: &[Point], edges: &[Vec<u32>]) -> Result<()> {
        check_have_vectors(&self.partition.0.schema, points, self.rows)?;
        self.push_stored(points, edges)
    }

    /// As [`Loader::push_linked`], for points with any vectors, as the schema packs them.
    #[doc(hidden)]
    pub fn push_stored(&mut self, points: &[Point], edges: &[Vec<u32>]) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        if !edges.is_empty() && edges.len() != points.len() {
            let (points, lists) = (points.len(), edges.len());
            return Err(Error::invalid(format_args!(
                "{points} points have {lists} neighbour lists"
            )));
        }
        check_points(&self.partition.0.schema, points, self.rows)?;
        self.rows += points.len() as u64;
        let builders = &mut self.builders;
        let pushed = self.job.compute(|| {
            for (shape, builder) in builders {
                for (at, point) in points.iter().enumerate() {
                    match (shape.row_of(point), edges.get(at).filter(|_| shape.at == 0)) {
                        (Some(row), None) => builder.push(&row)?,
                        (None, None) => builder.remove(point.id)?,
                        (Some(row), Some(edges)) => {
                            builder.push(&row).and_then(|()| builder.keep_edges(edges))?
                        }
                        (None, Some(_)) => {
                            return Err(Error::invalid("a linked point has no vector"));
                        }
                    }
                }
            }
            Ok(())
        });
        pushed.inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Builds the index, and makes it durable and visible. Fails if the partition was written to
    /// since the load began.
    pub fn finish(self) -> Result<()> {
        let Self { partition, job, folder, builders, failure, after, epoch, .. } = self;
        failure.map_or(Ok(()), Err)?;
        let _building = partition.0.building.lock();
        let position = Position { epoch, seq: after.seq.next() };
        let mut all = Vec::new();
        for (column, (_, builder)) in partition.columns().zip(builders) {
            let mut pending = PendingGeneration::new(&column, position);
            pending.set(job.compute(|| builder.finish())?.map(Arc::new), position);
            pending.index_payloads(None, &job)?;
            all.push(pending);
        }
        let columns = all.iter().map(PendingGeneration::view).collect();
        let _flushing = partition.0.flushing.lock();
        job.check()?;
        partition.write(|writer| {
            writer.fence(epoch)?;
            if writer.log.last() != after {
                return Err(Error::conflict("the partition was written to during its bulk load"));
            }
            let folders = all.iter().map(|pending| &pending.folder).chain([&folder]);
            writer.restart(columns, job.task.upkeep(folders.map(Folder::written_bytes).sum()))
        })
    }
}
