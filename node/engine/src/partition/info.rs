//! What a partition reports about itself, and the check of its files.

use dvs_shared::{PartitionInfo, Result};

use super::manifest::Manifest;
use super::thresholds::Churn;
use super::{MaintenanceTask, Partition};

impl Partition {
    /// Counts, sizes and work in progress. It reads no file.
    pub fn info(&self) -> PartitionInfo {
        let published = self.0.published.load_full();
        let (view, progress) = (&published.latest, self.0.jobs.progress());
        let mut info = PartitionInfo {
            points: view.points(),
            buffered_points: view.buffer.points(),
            buffer_bytes: view.weight_bytes,
            ram_bytes: view.weight_bytes + self.0.filters.ram_bytes() + self.cached_bytes(),
            layout: "no index yet".to_owned(),
            rebuild_would_pay: Churn::of(view).rebuild_would_pay(),
            busy: progress.is_some()
                || MaintenanceTask::ALL.into_iter().any(|task| self.is_due(task)),
            progress,
            upkeep: published.upkeep,
            ..PartitionInfo::default()
        };
        if let Some(generation) = &view.generation {
            let merged_garbage = u64::from(generation.slots()) - generation.points();
            info.garbage_points = merged_garbage + view.deleted.len();
            info.bytes = generation.bytes();
            info.ram_bytes += generation.ram_bytes();
            info.layout = generation.describe();
        }
        info.bytes.log += published.log_bytes;
        info.bytes.other += published.manifest_bytes;
        info
    }

    /// The recall@10 that the index measured at its default effort, if it has a measurement.
    pub fn recall(&self) -> Option<f32> {
        self.latest_view().generation.as_ref()?.recall()
    }

    /// The part of [`PartitionInfo::ram_bytes`] that is pages in the cache.
    #[doc(hidden)]
    pub fn cached_bytes(&self) -> u64 {
        self.0.folder.cache().held_bytes()
    }

    /// Reads every file and checks every checksum, and that every indexed point is reachable.
    pub fn verify(&self) -> Result<()> {
        self.write(|writer| Manifest::load(&self.0.folder).and_then(|_| writer.log.verify()))?;
        self.view().generation.iter().try_for_each(|generation| generation.verify())
    }
}
