//! Reads the points that damage has spared, and rebuilds a partition from them and from copies of
//! the rest.

use std::sync::Arc;

use dvs_shared::{Error, Point, PointId, Result, Seq};

use super::jobs::Job;
use super::view::{PAGE_BYTES, POINT_BYTES, Place};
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
        let limit = limit.clamp(1, PAGE_BYTES / (POINT_BYTES + self.space.vector_bytes()));
        let indexed = self.generation.iter().flat_map(|it| it.salvage_ids_from(first));
        let live = indexed.filter(|(_, slot)| !self.deleted.contains(*slot)).take(limit + 1);
        let mut places: Vec<_> = live.map(|(id, slot)| Place::Index(id, slot)).collect();
        places.extend(self.buffer.ascending(first, None, limit + 1).into_iter().map(Place::Buffer));
        places.sort_by_key(Place::id);
        let mut page = self.read_around_damage(&places, limit);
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
        let (mut places, mut doubtful) = (Vec::new(), Vec::new());
        for id in ids {
            let entry =
                self.generation.as_ref().and_then(|it| it.salvage_ids_from(Some(id)).next());
            match (self.buffer.get(id), entry.filter(|entry| entry.0 == id)) {
                (Some(point), _) => places.push(Place::Buffer(point)),
                (None, Some((_, slot))) if self.deleted.contains(slot) => {}
                (None, Some((_, slot))) => places.push(Place::Index(id, slot)),
                (None, None) => doubtful.extend((self.unidentified() > 0).then_some(id)),
            }
        }
        let mut found = self.read_around_damage(&places, places.len());
        doubtful.retain(|id| found.next.is_none_or(|next| *id < next));
        found.unreadable.extend(doubtful);
        found.unreadable.sort_unstable();
        found
    }

    fn unidentified(&self) -> u64 {
        self.generation.as_ref().map_or(0, |generation| generation.unidentified(&self.deleted))
    }

    /// Reads up to `limit` of `places`, and no more than a page holds.
    fn read_around_damage(&self, places: &[Place], limit: usize) -> Salvaged {
        let read_batch = |batch: &[Place]| -> Vec<Option<Point>> {
            let alone = |place: &Place| self.read(&[*place], true, true).ok()?.pop();
            match self.read(batch, true, true) {
                Ok(points) => points.into_iter().map(Some).collect(),
                Err(_) => batch.iter().map(alone).collect(),
            }
        };
        let points = places[..limit.min(places.len())].chunks(BATCH_POINTS).flat_map(read_batch);
        let (mut found, mut size_bytes) = (Salvaged::default(), 0);
        for (place, point) in places.iter().zip(points) {
            size_bytes += POINT_BYTES + point.as_ref().map_or(0, Point::size_bytes);
            match point.filter(|point| point.id == place.id()) {
                Some(point) => found.points.push(point),
                None => found.unreadable.push(place.id()),
            }
            if size_bytes >= PAGE_BYTES {
                break;
            }
        }
        found.next = places.get(found.points.len() + found.unreadable.len()).map(Place::id);
        found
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
        self.rebuild_by(&job, |folder, view| self.mended(folder, view, &job, &mut fetch))
    }

    fn mended(
        &self,
        folder: &Folder,
        view: &View,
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
            if let Some(point) = fetched.iter().find(|point| point.id == id) {
                builder.push(point)?;
                continue;
            }
            let now = self.view().salvage_ids(vec![id]);
            if !now.unreadable.is_empty() {
                let cause =
                    format_args!("point {id} can be read neither here nor in another replica");
                return Err(Error::damaged(self.0.folder.path(), cause));
            }
            deleted += u64::from(now.points.is_empty());
            now.points.iter().try_for_each(|point| builder.push(point))?;
        }
        Ok(deleted)
    }
}
