//! What a partition reports about itself, and the check of its files.

use std::sync::Arc;

use dvs_shared::{PartitionInfo, Result};

use super::column_view::ColumnView;
use super::manifest::Manifest;
use super::thresholds::Churn;
use super::{MaintenanceTask, Partition};
use crate::build::estimate;

impl Partition {
    /// Counts, sizes and work in progress. It reads no file.
    pub fn info(&self) -> PartitionInfo {
        let published = self.0.published.load_full();
        let (view, progress) = (&published.latest, self.0.jobs.progress());
        let mut info = PartitionInfo {
            points: view.points(),
            buffer_bytes: view.weight_bytes(),
            ram_bytes: view.weight_bytes() + self.cached_bytes(),
            busy: progress.is_some()
                || MaintenanceTask::ALL.into_iter().any(|task| self.is_due(task)),
            progress,
            upkeep: published.upkeep,
            ..PartitionInfo::default()
        };
        let mut layouts = Vec::new();
        for column in view.occupied() {
            info.buffered_points += column.home_rows(None).map_or(0, |rows| rows.len());
            info.ram_bytes += column.filters.ram_bytes();
            info.rebuild_would_pay |= Churn::of(column).rebuild_would_pay();
            let Some(generation) = &column.generation else { continue };
            let merged_garbage = u64::from(generation.slots()) - generation.points();
            info.garbage_points += merged_garbage + column.deleted.len();
            info.bytes += generation.bytes();
            info.ram_bytes += generation.ram_bytes();
            let vector = column.shape.position.map(|at| &self.0.schema.vectors()[usize::from(at)]);
            layouts.push(match vector {
                _ if column.shape.is_plain() => generation.describe(),
                Some(vector) => format!("{:?}: {}", vector.name, generation.describe()),
                None => format!("{} points without a dense vector", generation.points()),
            });
        }
        info.layout = if layouts.is_empty() { "no index yet".into() } else { layouts.join("; ") };
        info.bytes.log += published.log_bytes;
        info.bytes.other += published.manifest_bytes;
        info
    }

    /// The recall@10 that the index measured at its default effort, if it has a measurement. Of
    /// several indexes, it is the lowest.
    pub fn recall(&self) -> Option<f32> {
        let view = self.latest_view();
        // Under Manhattan, the measurement is only that of the search for candidates.
        let columns = view.columns.iter().filter(|column| !column.shape.is_manhattan);
        columns.filter_map(|column| column.generation.as_ref()?.recall()).min_by(f32::total_cmp)
    }

    /// What a rebuild of its largest index takes on disk, without the payloads.
    #[doc(hidden)]
    pub fn build_disk_bytes(&self) -> u64 {
        let needs = |it: &Arc<ColumnView>| estimate(it.shape.space, it.shape.options, it.points());
        self.view().columns.iter().map(|it| needs(it).build_disk_bytes).max().unwrap_or(0)
    }

    /// The part of [`PartitionInfo::ram_bytes`] that is pages in the cache.
    #[doc(hidden)]
    pub fn cached_bytes(&self) -> u64 {
        self.0.folder.cache().held_bytes()
    }

    /// Reads every file and checks every checksum, and that every indexed point is reachable.
    pub fn verify(&self) -> Result<()> {
        self.write(|writer| Manifest::load(&self.0.folder).and_then(|_| writer.log.verify()))?;
        self.view().columns.iter().flat_map(|it| &it.generation).try_for_each(|it| it.verify())
    }
}
