//! Moves a whole shard in or out: bulk loads and snapshots.

use std::sync::Arc;

use dvs_engine::Loader;
use dvs_shared::{Epoch, Error, Point, Position, Result, SnapshotFile};

use super::{Shard, blocking};

impl Shard {
    /// Starts to fill an empty shard by one build, which counts as one committed entry of `epoch`.
    /// No log leads up to it, so another replica must load the same points or copy a snapshot.
    pub async fn load(&self, epoch: Epoch, memory_bytes: Option<u64>) -> Result<Load> {
        let loader = self.call(move |partition| partition.load_as(epoch, memory_bytes)).await?;
        Ok(Load { shard: self.clone(), loader: Some(loader) })
    }

    /// Pins the files of the committed writes, and the log after them, while it lives.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.call(|partition| partition.snapshot().map(Arc::new).map(Snapshot)).await
    }
}

/// A bulk load under way. Dropping it aborts.
pub struct Load {
    shard: Shard,
    /// Gone if a call was dropped midway.
    loader: Option<Loader>,
}

impl Load {
    /// Adds points. `edges` is empty, or has the rows of each point's neighbours.
    pub async fn push(&mut self, points: Vec<Point>, edges: Vec<Vec<u32>>) -> Result<()> {
        let mut loader = self.take_loader()?;
        let pushed = blocking::run(move || Ok((loader.push_linked(&points, &edges), loader)));
        let (outcome, loader) = pushed.await?;
        self.loader = Some(loader);
        outcome
    }

    /// Builds the index, and gives the position that it stands for.
    pub async fn finish(mut self) -> Result<Position> {
        let loader = self.take_loader()?;
        self.shard.change(move |_| loader.finish()).await?;
        Ok(self.shard.log_state().committed)
    }

    fn take_loader(&mut self) -> Result<Loader> {
        self.loader.take().ok_or_else(|| Error::conflict("the bulk load was interrupted"))
    }
}

/// A shard's files at one moment. Written in order into an empty folder, they open as a shard.
#[derive(Clone)]
pub struct Snapshot(Arc<dvs_engine::Snapshot>);

impl Snapshot {
    /// Its files. The manifest is last, and must become durable last.
    pub fn files(&self) -> &[SnapshotFile] {
        self.0.files()
    }

    /// Up to `max_bytes`, and at most 16 MiB, of the file with this index.
    pub async fn read(&self, file: usize, offset: u64, max_bytes: usize) -> Result<Vec<u8>> {
        let snapshot = self.0.clone();
        blocking::run(move || snapshot.read(file, offset, max_bytes)).await
    }
}
