//! The engine's public face: one partition, which takes durable writes while it is searched.
//!
//! A partition has one log, and a [column](shape) for each dense vector. A column is an immutable
//! generation on disk, plus the log's later entries, which are held in memory as a buffer of new
//! points, a set of deleted slots and some edited payloads. Readers take a [`View`] of all that, and
//! never wait for a writer. Writers, and the switch to a new generation, take the one [`Writer`].

mod column_view;
mod indexing;
mod info;
mod jobs;
mod load;
mod maintenance;
mod manifest;
mod pending;
mod query;
mod replication;
mod resolve;
mod retention;
mod salvage;
mod search;
mod settings;
mod shape;
mod snapshot;
mod thresholds;
mod timeline;
mod view;
mod write;
mod write_queue;
mod writer;

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use dvs_shared::{
    CollectionConfig, Error, IndexOptions, NamedVector, Point, PointId, Position, Record, Result,
    Schema, Space, VectorConfig, VectorKind, Version,
};
use parking_lot::Mutex;

use crate::filter::Filters;
use crate::generation::{Generation, default_cache_bytes};
use crate::io::{FileId, FileKind, Folder, Format, Needs};
use crate::log::{Log, LogName};
use crate::search::SearchThreads;
use column_view::ColumnView;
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
use shape::Shape;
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

/// Locks are taken in the order `building`, `consolidating`, `joining`, `flushing`, `logging`, `writer`.
struct Shared {
    folder: Folder,
    schema: Schema,
    search_threads: SearchThreads,
    buffer_limit_bytes: u64,
    jobs: Jobs,
    /// Held through a bulk load's or a rebuild's build.
    building: Mutex<()>,
    /// Held through a consolidation or a GC.
    consolidating: Mutex<()>,
    /// The graph and the number of runs that a consolidation is reading. No join takes those runs.
    consolidated: Mutex<Option<(FileId, usize)>>,
    /// Held through a join or a GC, and while a consolidation begins and ends.
    joining: Mutex<()>,
    /// Held through a flush, and by any other job while it switches generations.
    flushing: Mutex<()>,
    /// Held while payload indexes are built for the live generation. No other but `writer` is.
    indexing: Mutex<()>,
    cluster_version: Option<Arc<dyn Fn() -> Version + Send + Sync>>,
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
        options.check(&space)?;
        Self::create_for(
            path,
            &CollectionConfig::of(VectorConfig::from_parts(space, options)),
            settings,
        )
    }

    /// Makes an empty partition for the vectors of a collection.
    #[doc(hidden)]
    pub fn create_for(
        path: impl AsRef<Path>,
        config: &CollectionConfig,
        settings: Settings,
    ) -> Result<Self> {
        let (path, schema) = (path.as_ref(), stored_schema(config));
        schema.check()?;
        settings.file_system.create_dir(path).map_err(|cause| Error::io(path, cause))?;
        let folder =
            Folder::open(settings.file_system.clone(), path)?.with_cache(settings.cache.clone());
        let (manifests, log) = ManifestStore::create(&folder, || {
            let name = LogName { id: folder.allocate(FileKind::Log), after: Position::default() };
            let manifest = Manifest::new(schema, name);
            let log = Log::create(&folder, manifest.vector_bytes(), name)?;
            Ok((manifest, log))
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
        let folder = open_folder()?.with_cache(settings.cache.clone());
        let manifest = manifests.manifest();
        let log = Log::open(&folder, manifest.vector_bytes(), &manifest.logs)?;
        Self::start(folder, manifests, log, settings)
    }

    fn start(
        folder: Folder,
        manifests: ManifestStore,
        log: Log,
        settings: Settings,
    ) -> Result<Self> {
        let Manifest { schema, columns, indexes, .. } = manifests.manifest();
        let (schema, mut start) = (schema.clone(), Vec::new());
        folder.cache().reset(settings.cache_bytes);
        for (shape, files) in Shape::all(&schema).into_iter().zip(columns) {
            let open = |files| Generation::open(&folder, shape.space, files);
            let generation = files.generation.clone().map(open).transpose()?.map(Arc::new);
            generation.iter().for_each(|it| indexing::open_indexes(&folder, it, indexes));
            let filters = Arc::new(Filters::new(&folder));
            let names = schema.vectors().iter().map(|vector| vector.name.clone());
            filters.set_vectors(names.collect(), shape.position);
            start.push(ColumnView::of((shape, filters), generation, files.covered));
        }
        let mut writer = Writer::new(folder.clone(), manifests, log, start)?;
        size_cache(&folder, &writer.latest());
        // Last, so that a damaged partition is left as it was found.
        writer.log.check_none_is_newer(writer.latest().points() == 0)?;
        writer.manifests.remove_orphans()?;
        let search_threads = match &settings.search_threads {
            Some(threads) => threads.clone(),
            None => {
                SearchThreads::new(std::thread::available_parallelism().map_or(1, usize::from))?
            }
        };
        Ok(Self(Arc::new(Shared {
            folder,
            schema,
            search_threads,
            buffer_limit_bytes: settings.buffer_limit_bytes(),
            jobs: Jobs::new(&settings),
            building: Mutex::default(),
            consolidating: Mutex::default(),
            consolidated: Mutex::default(),
            joining: Mutex::default(),
            flushing: Mutex::default(),
            indexing: Mutex::default(),
            cluster_version: settings.cluster_version,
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
        let Shared { building, consolidating, joining, flushing, indexing, .. } = &*self.0;
        let _idle = [building, consolidating, joining, flushing, indexing].map(Mutex::lock);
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

    /// What all its vectors have in common. Of several a point, it is the first dense one's.
    pub fn space(&self) -> Space {
        self.column(0).shape.space
    }

    /// The options that it was created with.
    pub fn options(&self) -> IndexOptions {
        self.column(0).shape.options
    }

    /// [`Partition::space`] and [`Partition::options`], in a type that can grow.
    pub fn vector_config(&self) -> VectorConfig {
        let first = self.0.schema.dense().next();
        first.map_or_else(|| Space::PLACEHOLDER.into(), |(_, config)| config.clone())
    }

    /// Whether it has the vectors of this collection, however their indexes are built.
    #[doc(hidden)]
    pub fn suits(&self, config: &CollectionConfig) -> bool {
        let shapes = |schema: &Schema| {
            let mut vectors = schema.vectors().to_vec();
            for NamedVector { kind, .. } in &mut vectors {
                if let VectorKind::Dense(it) | VectorKind::Multi(it) = kind {
                    *it = VectorConfig::new(it.dimension, it.datatype, it.distance);
                }
            }
            vectors
        };
        shapes(&self.0.schema) == shapes(&stored_schema(config))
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
        self.get(id)?.map(|point| self.0.schema.unpack(point)).transpose()
    }

    /// Takes its pages out of the cache and sets its size, as [`Settings::cache_bytes`] does at opening.
    pub fn reset_cache(&self, cache_bytes: Option<u64>) -> Result<()> {
        self.0.folder.cache().reset(cache_bytes);
        Ok(())
    }

    /// The newest format that a write may bring about. In format 1, an edit logs the whole point.
    fn newest_format(&self) -> Format {
        let is_allowed = self.0.cluster_version.as_ref().is_none_or(|it| it() >= Version::V2);
        if is_allowed { Format::V2 } else { self.0.published.load().format }
    }

    /// Whether upkeep may write format 2. Otherwise every flush is a consolidation too, and payload
    /// indexes are not stored. Outside a cluster, only a write takes a folder from an older release.
    fn may_write_v2(&self) -> bool {
        let may_change = self.was_written() || self.0.cluster_version.is_some();
        self.0.published.load().format >= Format::V2
            || (may_change && self.newest_format() >= Format::V2)
    }

    fn format_to_write(&self) -> Format {
        if self.may_write_v2() { Format::V2 } else { Format::V1 }
    }

    /// Whether its points or its indexed fields have changed since it was opened.
    #[doc(hidden)]
    pub fn was_written(&self) -> bool {
        self.0.published.load().was_written
    }

    fn note_write(&self) -> Result<()> {
        self.write(|writer| {
            writer.was_written = true;
            Ok(())
        })
    }

    /// Refuses files that the other nodes of its cluster may be unable to read.
    #[doc(hidden)]
    pub fn check_format(&self) -> Result<()> {
        let version = self.0.cluster_version.as_ref().map_or(Version::NEWEST, |version| version());
        if self.0.published.load().format < Format::V2 || version >= Version::V2 {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "the files have format 2, and this cluster is at version {version}: upgrade every \
             process, then run `dvs cluster upgrade`"
        )))
    }

    /// Runs `change` under the writer's lock, and shows readers the outcome.
    fn write<T>(&self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let mut locked = self.0.writer.lock();
        let writer = locked.as_mut().ok_or_else(|| self.closed())?;
        let result = writer.repair().and_then(|()| change(writer));
        let new = Arc::new(writer.published());
        let old = self.0.published.swap(new.clone());
        let address = |column: &ColumnView| column.generation.as_ref().map(Arc::as_ptr);
        if old.latest.columns.iter().zip(&new.latest.columns).any(|(a, b)| address(a) != address(b))
        {
            size_cache(&self.0.folder, &new.latest);
        }
        // Freeing an old buffer takes a while, and no writer should wait for that.
        drop((locked, old));
        result
    }

    fn closed(&self) -> Error {
        Error::unavailable(format_args!("{} is closed", self.0.folder.path().display()))
    }
}

/// What a partition stores of a collection's vectors. The rest can change without it.
fn stored_schema(config: &CollectionConfig) -> Schema {
    let mut vectors = config.vectors();
    for NamedVector { name, kind, .. } in &mut vectors {
        match kind {
            VectorKind::Sparse(sparse) => sparse.idf = false,
            _ if config.listed_vectors.is_none() => name.clear(),
            _ => {}
        }
    }
    Schema::new(vectors)
}

/// The default size of the cache follows the live generations.
fn size_cache(folder: &Folder, view: &View) {
    let mut needs = Needs::default();
    for generation in view.columns.iter().flat_map(|column| &column.generation) {
        needs.index_bytes += generation.ram_bytes();
        needs.cache_bytes += default_cache_bytes(generation.space(), generation.points());
    }
    folder.cache().set_needs(needs);
}
