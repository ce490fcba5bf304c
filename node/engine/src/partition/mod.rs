//! The engine's public face: one partition, which takes durable writes while it is searched.
//!
//! A partition is an immutable generation on disk, plus the log's later entries, which are held
//! in memory as a buffer of new points and a set of deleted slots. Readers take a [`View`] of the
//! three without a lock. Writers, and the switch to a new generation, take the one [`Writer`].

mod info;
mod jobs;
mod load;
mod maintenance;
mod manifest;
mod replication;
mod resolve;
mod retention;
mod salvage;
mod search;
mod settings;
mod snapshot;
mod timeline;
mod view;
mod write;
mod write_queue;
mod writer;

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use dvs_shared::{
    Epoch, Error, IndexOptions, PayloadIndex, Point, PointId, Position, Record, Result, Space,
    Upkeep, VectorConfig,
};
use parking_lot::Mutex;

use crate::filter::Filters;
use crate::generation::Generation;
use crate::io::{FileKind, Folder};
use crate::log::{Log, LogName};
use crate::search::SearchThreads;
use jobs::Jobs;
pub use jobs::MaintenanceTask;
pub use load::Loader;
pub(crate) use manifest::Manifest;
use manifest::ManifestStore;
pub use resolve::{Remainder, Step};
use retention::Retention;
pub use salvage::Salvaged;
pub use search::MAX_QUERIES;
pub use settings::Settings;
pub use snapshot::Snapshot;
pub use view::View;
pub use write::{Logged, MAX_WRITE_BYTES};
use write_queue::WriteQueue;
pub use write_queue::WriteTicket;
use writer::{Published, Writer};

/// One vector index in one folder.
///
/// Every method blocks, and may be called from any thread. Clones are the same partition; the
/// folder stays locked until the last is dropped, or [`Partition::close`] is called.
#[derive(Clone)]
pub struct Partition(Arc<Shared>);

/// Locks are taken in the order `building`, `merging`, `logging`, `writer`.
struct Shared {
    folder: Folder,
    space: Space,
    options: IndexOptions,
    search_threads: SearchThreads,
    filters: Arc<Filters>,
    buffer_limit_bytes: u64,
    cache_bytes: Mutex<Option<u64>>,
    jobs: Jobs,
    /// Held through a bulk load's or a rebuild's build.
    building: Mutex<()>,
    /// Held by whoever is making the generation that is to follow the live one.
    merging: Mutex<()>,
    /// Held from taking a group of writes to logging it, so that each is resolved against the last.
    logging: Mutex<()>,
    /// `None` once closed.
    writer: Mutex<Option<Writer>>,
    write_queue: WriteQueue,
    retention: Arc<Mutex<Retention>>,
    published: ArcSwap<Published>,
}

impl Partition {
    /// Makes an empty partition in `path`, and the folder if it is missing.
    pub fn create(
        path: impl AsRef<Path>,
        space: Space,
        options: IndexOptions,
        settings: Settings,
    ) -> Result<Self> {
        let path = path.as_ref();
        options.check(&space)?;
        settings.file_system.create_dir(path).map_err(|cause| Error::io(path, cause))?;
        let folder = Folder::open(settings.file_system.clone(), path)?;
        let (manifests, log) = ManifestStore::create(&folder, || {
            let name = LogName { id: folder.allocate(FileKind::Log), after: Position::default() };
            let manifest = Manifest {
                space,
                options,
                epoch: Epoch::default(),
                generation: None,
                covered: name.after,
                logs: vec![name],
                requests: Vec::new(),
                upkeep: Upkeep::default(),
            };
            Ok((manifest, Log::create(&folder, space.vector_bytes(), name)?))
        })?;
        Self::start(folder, manifests, log, settings)
    }

    /// As [`Partition::create`], with settings of a type that can grow.
    pub fn create_with(
        path: impl AsRef<Path>,
        config: VectorConfig,
        settings: Settings,
    ) -> Result<Self> {
        let VectorConfig { dimension, datatype, distance, degree, code_bytes, codecs, .. } = config;
        let space =
            Space { dimension, element: datatype.try_into()?, metric: distance.try_into()? };
        Self::create(path, space, IndexOptions { degree, code_bytes, codecs }, settings)
    }

    /// Opens the partition in `path`, with every write that was acknowledged before it was closed
    /// or crashed.
    pub fn open(path: impl AsRef<Path>, settings: Settings) -> Result<Self> {
        let open_folder = || Folder::open(settings.file_system.clone(), path.as_ref());
        let manifests = ManifestStore::open(&open_folder()?)?;
        // Only under the lock is it certain which file numbers are free.
        let folder = open_folder()?;
        let manifest = manifests.manifest();
        let log = Log::open(&folder, manifest.space.vector_bytes(), &manifest.logs)?;
        Self::start(folder, manifests, log, settings)
    }

    fn start(
        folder: Folder,
        manifests: ManifestStore,
        log: Log,
        settings: Settings,
    ) -> Result<Self> {
        let &Manifest { space, options, covered, ref generation, .. } = manifests.manifest();
        let open = |files| Generation::open(&folder, space, files, settings.cache_bytes);
        let generation = generation.as_ref().map(open).transpose()?.map(Arc::new);
        let filters = Arc::<Filters>::default();
        let start = View::of(space, generation, covered, filters.clone());
        let mut writer = Writer::new(folder.clone(), manifests, log, start)?;
        // Last, so that a damaged partition is left as it was found.
        writer.log.check_none_is_newer(writer.timeline.latest().points() == 0)?;
        writer.manifests.remove_orphans()?;
        let search_threads = match &settings.search_threads {
            Some(threads) => threads.clone(),
            None => {
                SearchThreads::new(std::thread::available_parallelism().map_or(1, usize::from))?
            }
        };
        Ok(Self(Arc::new(Shared {
            folder,
            space,
            options,
            search_threads,
            filters,
            buffer_limit_bytes: settings.buffer_limit_bytes(),
            cache_bytes: Mutex::new(settings.cache_bytes),
            jobs: Jobs::new(&settings),
            building: Mutex::default(),
            merging: Mutex::default(),
            logging: Mutex::default(),
            write_queue: WriteQueue::default(),
            retention: writer.retention.clone(),
            published: ArcSwap::from_pointee(writer.published()),
            writer: Mutex::new(Some(writer)),
        })))
    }

    /// Cancels any merge or build, waits for it to end, and unlocks the folder. Writes fail from
    /// then on. Dropping the partition without this loses nothing.
    pub fn close(&self) {
        self.interrupt();
        let _idle = (self.0.building.lock(), self.0.merging.lock());
        if let Some(mut writer) = self.0.writer.lock().take()
            && let Err(error) = writer.log.sync()
        {
            tracing::warn!(%error, "the log's commit point was not saved");
        }
    }

    /// The part of [`Partition::close`] that does not block: cancels all jobs and fails all
    /// queued writes, now and later.
    #[doc(hidden)]
    pub fn interrupt(&self) {
        self.0.jobs.cancel_all();
        self.0.write_queue.close(self.closed());
    }

    /// What all its vectors have in common.
    pub fn space(&self) -> Space {
        self.0.space
    }

    /// The options that it was created with.
    pub fn options(&self) -> IndexOptions {
        self.0.options
    }

    /// [`Partition::space`] and [`Partition::options`], in a type that can grow.
    pub fn vector_config(&self) -> VectorConfig {
        let mut config = VectorConfig::from(self.0.space);
        let IndexOptions { degree, code_bytes, codecs } = self.0.options;
        (config.degree, config.code_bytes, config.codecs) = (degree, code_bytes, codecs);
        config
    }

    /// The points as of the last acknowledged write, for reads that must agree with each other.
    pub fn view(&self) -> Arc<View> {
        self.0.published.load().committed.clone()
    }

    /// The whole point with this id, if there is one.
    pub fn get(&self, id: impl Into<PointId>) -> Result<Option<Point>> {
        Ok(self.view().get(&[id.into()], true, true)?.pop())
    }

    /// The whole record with this id, if there is one.
    pub fn get_record(&self, id: impl Into<PointId>) -> Result<Option<Record>> {
        Ok(self.get(id)?.map(Record::from))
    }

    /// The payload fields to index for filters. The choice is not stored.
    pub fn set_payload_indexes(&self, indexes: Vec<PayloadIndex>) {
        self.0.filters.set_indexes(indexes);
    }

    /// Empties the cache and sets its size, as [`Settings::cache_bytes`] does at opening.
    pub fn reset_cache(&self, cache_bytes: Option<u64>) -> Result<()> {
        *self.0.cache_bytes.lock() = cache_bytes;
        self.view().generation.iter().for_each(|generation| generation.reset_cache(cache_bytes));
        Ok(())
    }

    /// Runs `change` under the writer's lock, and shows readers the outcome.
    fn write<T>(&self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let mut locked = self.0.writer.lock();
        let writer = locked.as_mut().ok_or_else(|| self.closed())?;
        let result = writer.repair().and_then(|()| change(writer));
        let old = self.0.published.swap(Arc::new(writer.published()));
        // Freeing an old buffer takes a while, and no writer should wait for that.
        drop((locked, old));
        result
    }

    fn closed(&self) -> Error {
        Error::unavailable(format_args!("{} is closed", self.0.folder.path().display()))
    }
}
