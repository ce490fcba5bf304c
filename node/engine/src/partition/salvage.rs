//! Reads the points that damage has spared, and rebuilds a partition from them and from copies of
//! the rest.

use std::sync::Arc;

use dvs_shared::{Error, Fields, Point, PointId, Result, Seq};

use super::column_view::{ColumnView, Place};
use super::jobs::Job;
use super::maintenance::Column;
use super::view::{Home, PAGE_BYTES, POINT_BYTES, sort_homes};
use super::{MaintenanceTask, Partition, View};
use crate::build::Builder;
use crate::generation::Generation;
use crate::io::Folder;

/// Points that are read, or asked for, at a time. Each may have a payload of 1 MiB.
const BATCH_POINTS: usize = 64;

/// What could be read of some points. Both lists are in id order.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Salvaged {
    pub points: Vec<Point>,
    /// The points that exist, or may exist, and cannot be read.
    pub unreadable: Vec<PointId>,
    /// On the last page, the points of all pages whose ids cannot be read either.
    pub unidentified: u64,
    /// The first id that did not fit in the answer.
    pub next: Option<PointId>,
}

#[doc(hidden)]
impl View {
    /// As [`View::scroll`] for whole points, but it goes on after damage.
    pub fn salvage_page(&self, first: Option<PointId>, limit: usize) -> Salvaged {
        let (limit, mut homes) =
            (limit.clamp(1, PAGE_BYTES / (POINT_BYTES + self.vector_bytes())), Vec::new());
        for column in self.occupied() {
            let indexed = column.generation.iter().flat_map(|it| it.salvage_ids_from(first));
            let live = indexed.filter(|(_, slot)| !column.deleted.contains(*slot)).take(limit + 1);
            let buffered = column.buffer.ascending(first, None, limit + 1).into_iter();
            let places =
                live.map(|(id, slot)| Place::Index(id, slot)).chain(buffered.map(Place::Buffer));
            homes.extend(places.map(|place| (column.shape.at, place)));
        }
        sort_homes(&mut homes);
        let mut page = self.read_around_damage(&homes, limit);
        if page.next.is_none() {
            page.unidentified = self.unidentified();
        }
        page
    }

    /// As [`View::get`] for whole points, but it goes on after damage. An id before
    /// [`Salvaged::next`] that is in neither list has no point.
    pub fn salvage_ids(&self, mut ids: Vec<PointId>) -> Salvaged {
        ids.sort_unstable();
        ids.dedup();
        let (mut homes, mut doubtful) = (Vec::new(), Vec::new());
        for id in ids {
            let (mut home, mut is_doubtful) = (None, false);
            for column in self.occupied() {
                let entry =
                    column.generation.as_ref().and_then(|it| it.salvage_ids_from(Some(id)).next());
                let place = match (column.buffer.get(id), entry.filter(|entry| entry.0 == id)) {
                    (Some(point), _) => Some(Place::Buffer(point)),
                    (None, Some((_, slot))) if column.deleted.contains(slot) => None,
                    (None, Some((_, slot))) => Some(Place::Index(id, slot)),
                    (None, None) => {
                        is_doubtful |= column.unidentified() > 0;
                        None
                    }
                };
                home = home.or(place.map(|place| (column.shape.at, place)));
            }
            homes.extend(home);
            doubtful.extend((home.is_none() && is_doubtful).then_some(id));
        }
        let mut found = self.read_around_damage(&homes, homes.len());
        doubtful.retain(|id| found.next.is_none_or(|next| *id < next));
        found.unreadable.extend(doubtful);
        found.unreadable.sort_unstable();
        found
    }

    fn unidentified(&self) -> u64 {
        self.occupied().map(|column| column.unidentified()).sum()
    }

    /// Reads up to `limit` of `places`, and no more than a page holds.
    fn read_around_damage(&self, places: &[Home], limit: usize) -> Salvaged {
        let read_batch = |batch: &[Home]| -> Vec<Option<Point>> {
            let alone = |place: &Home| self.read(&[*place], Fields::ALL).ok()?.pop();
            match self.read(batch, Fields::ALL) {
                Ok(points) => points.into_iter().map(Some).collect(),
                Err(_) => batch.iter().map(alone).collect(),
            }
        };
        let points = places[..limit.min(places.len())].chunks(BATCH_POINTS).flat_map(read_batch);
        let (mut found, mut size_bytes) = (Salvaged::default(), 0);
        for ((_, place), point) in places.iter().zip(points) {
            size_bytes += POINT_BYTES + point.as_ref().map_or(0, Point::size_bytes);
            match point.filter(|point| point.id == place.id()) {
                Some(point) => found.points.push(point),
                None => found.unreadable.push(place.id()),
            }
            if size_bytes >= PAGE_BYTES {
                break;
            }
        }
        found.next = places.get(found.points.len() + found.unreadable.len()).map(|it| it.1.id());
        found
    }
}

impl ColumnView {
    fn unidentified(&self) -> u64 {
        self.generation.as_ref().map_or(0, |generation| generation.unidentified(&self.deleted))
    }
}

#[doc(hidden)]
impl Partition {
    /// As [`Partition::rebuild`], with the points that cannot be read taken from `fetch`. It fails,
    /// and changes nothing, if any cannot be had.
    ///
    /// `fetch` gets ascending ids, and gives those points that it can find, as they were committed
    /// at the given entry or later. The replay of the log puts right what was written in between.
    pub fn mend(&self, mut fetch: impl FnMut(Seq, &[PointId]) -> Result<Vec<Point>>) -> Result<()> {
        let _building = self.0.building.lock();
        let job = self.0.jobs.start(MaintenanceTask::Rebuild, None)?;
        self.columns().filter(Column::needs_building).try_for_each(|column| {
            column.rebuild_by(&job, |folder, view| column.mended(folder, view, &job, &mut fetch))
        })
    }
}

impl Column<'_> {
    fn mended(
        &self,
        folder: &Folder,
        view: &ColumnView,
        job: &Job,
        fetch: &mut impl FnMut(Seq, &[PointId]) -> Result<Vec<Point>>,
    ) -> Result<Option<Arc<Generation>>> {
        let Some(old) = view.generation.as_ref().filter(|_| view.points() > 0) else {
            return job.compute(|| self.built(folder, view, job));
        };
        // 1. Take what can be read.
        let mut builder = self.builder_for(self.format_to_write(), folder, view, job)?;
        let unreadable = job.compute(|| {
            view.buffer.iter().try_for_each(|point| builder.push(point))?;
            old.for_each_readable(&view.deleted, |mut point| {
                view.edits.apply(&mut point);
                job.check().and_then(|()| builder.push(&point))
            })
        })?;
        // 2. Fetch the rest. That waits for the network, so it stays off the pool.
        let lost = old.salvage_ids_from(None).filter(|(_, slot)| unreadable.contains(*slot));
        let mut lost = lost.map(|(id, _)| id).take(unreadable.len() as usize);
        let (mut identified, mut deleted) = (0, 0);
        while let ids = lost.by_ref().take(BATCH_POINTS).collect::<Vec<_>>()
            && !ids.is_empty()
        {
            job.check()?;
            identified += ids.len() as u64;
            deleted += self.replace_lost(&ids, fetch(view.position.seq, &ids)?, &mut builder)?;
        }
        if identified < unreadable.len() {
            let count = unreadable.len() - identified;
            let cause =
                format_args!("neither the vectors nor the ids of {count} points can be read");
            return Err(Error::damaged(folder.path(), cause));
        }
        // 3. Build, and make sure that every point is accounted for.
        let built = job.compute(|| builder.finish())?;
        if built.as_ref().map_or(0, Generation::points) + deleted != view.points() {
            return Err(Error::damaged(folder.path(), "its id map disagrees with its vectors"));
        }
        Ok(built.map(Arc::new))
    }

    /// Gives `builder` the points `ids`, and counts those that were deleted since. Only this
    /// partition's own log can prove that: a point that another lacks may be lost there.
    fn replace_lost(
        &self,
        ids: &[PointId],
        fetched: Vec<Point>,
        builder: &mut Builder,
    ) -> Result<u64> {
        let mut deleted = 0;
        for &id in ids {
            let mut point = fetched.iter().find(|point| point.id == id).cloned();
            if point.is_none() {
                let mut now = self.partition.view().salvage_ids(vec![id]);
                if !now.unreadable.is_empty() {
                    let cause =
                        format_args!("point {id} can be read neither here nor in another replica");
                    return Err(Error::damaged(self.partition.0.folder.path(), cause));
                }
                point = now.points.pop();
            }
            point.iter().try_for_each(|point| self.shape.schema.check_vectors(&point.vector))?;
            match point.as_ref().and_then(|point| self.shape.row_of(point)) {
                Some(row) => builder.push(&row)?,
                None => deleted += 1,
            }
        }
        Ok(deleted)
    }
}
