//! Small valid partitions, which between them have every kind of file and of log record.

use std::path::Path;
use std::sync::{Arc, LazyLock, OnceLock};

use dvs_shared::{
    Codecs, CollectionConfig, Element, Epoch, IndexOptions, Metric, NamedVector, PayloadEdit,
    PayloadIndex, PayloadType, Point, PointId, Record, RequestId, Result, Selection, Seq, Space,
    SparseConfig, SparseVector, Vector, VectorKind, Write,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::io::{Access, FileSystem, Folder};
use crate::partition::{Partition, Settings};
use crate::search::SearchThreads;

pub(super) const FOLDER: &str = "/partition";

/// Each file's name and contents.
pub(super) type Seed = Vec<(String, Vec<u8>)>;

/// The first has no index, and only the last is large enough for a search to walk its graph.
pub(super) fn all<D: FileSystem + Default>() -> &'static [Seed; 5] {
    static SEEDS: OnceLock<[Seed; 5]> = OnceLock::new();
    let shapes = [
        (Element::I8, Metric::L2, Codecs::Auto, 0),
        (Element::U8, Metric::Dot, Codecs::Paper, 40),
        (Element::F16, Metric::Cosine, Codecs::Auto, 40),
        (Element::F32, Metric::L2, Codecs::Auto, 900),
    ];
    SEEDS.get_or_init(|| {
        let [empty, paper, runs, large] = shapes.map(|(element, metric, codecs, indexed)| {
            let space = Space { dimension: 12, element, metric };
            let options = IndexOptions { degree: Some(16), code_bytes: Some(2), codecs };
            write(Arc::new(D::default()), space, options, indexed).expect("a seed is valid")
        });
        [empty, paper, runs, with_columns(Arc::new(D::default())).expect("it is valid"), large]
    })
}

pub(super) fn settings(file_system: Arc<dyn FileSystem>) -> Settings {
    static THREAD: LazyLock<SearchThreads> =
        LazyLock::new(|| SearchThreads::new(1).expect("one thread can be started"));
    let (search_threads, memory_bytes) = (Some(THREAD.clone()), Some(1 << 30));
    Settings { file_system, search_threads, memory_bytes, ..Settings::default() }
}

pub(super) fn id(number: u64) -> PointId {
    match number % 16 {
        14 => PointId::Number(u64::MAX - number),
        15 => PointId::Uuid(u128::from(number).to_le_bytes()),
        _ => PointId::Number(number),
    }
}

pub(super) fn point(space: Space, number: u64) -> Point {
    let mut random = StdRng::seed_from_u64(number);
    let values: Vec<f32> =
        (0..space.dimension).map(|_| random.random_range(0..16u8).into()).collect();
    // One payload spans pages even when it is compressed.
    let letters = if number == 9 { 9000 } else { 0 };
    let text: String = (0..letters).map(|_| random.random_range('a'..='z')).collect();
    let payload = format!(r#"{{"tag":{},"text":"a point among other points{text}"}}"#, number % 5);
    let vector = space.element.narrow(&values).expect("every element type holds 0 to 15");
    Point { id: id(number), vector, payload: (number % 4 == 1).then(|| payload.into_bytes()) }
}

pub(super) fn indexes() -> Vec<PayloadIndex> {
    vec![PayloadIndex { field: "tag".parse().expect("it is a path"), kind: PayloadType::Integer }]
}

fn set_payload(partition: &Partition, number: u64) -> Result<()> {
    let edit = PayloadEdit::Overwrite(r#"{"tag":2}"#.into());
    let write = Write::EditPayloads(Selection::Ids(vec![id(number)]), edit);
    let _queued = partition.queue_write(Epoch(0), None, write, drop)?;
    partition.log_queued_writes();
    partition.commit(partition.log_state().last.seq)
}

fn write(
    disk: Arc<dyn FileSystem>,
    space: Space,
    options: IndexOptions,
    indexed: u64,
) -> Result<Seed> {
    let partition = Partition::create(FOLDER, space, options, settings(disk.clone()))?;
    let points = |numbers: std::ops::Range<u64>| -> Vec<Point> {
        numbers.map(|number| point(space, number)).collect()
    };
    if indexed > 0 {
        partition.set_payload_indexes(indexes());
        let mut loader = partition.load()?;
        loader.push(&points(0..indexed))?;
        loader.finish()?;
        // This leaves a second segment, dead slots and a sealed log file.
        partition.retain_log(Some(Seq(0)));
        partition.upsert(points(indexed - 2..indexed + 4))?;
        partition.merge()?;
    }
    if options.codecs == Codecs::Auto {
        // This leaves an edit in the log, and with an index, a run that adds, deletes and edits.
        partition.upsert(points(3..6))?;
        set_payload(&partition, 9 * u64::from(indexed > 0) + 4)?;
        if indexed > 0 {
            partition.flush()?;
        }
        set_payload(&partition, 3)?;
    }
    partition.upsert(points(13..16))?;
    partition.delete([1, 15].map(id).into())?;
    let _uncommitted = [
        partition.queue_write(Epoch(2), None, Write::Upsert(points(4..6)), drop)?,
        partition.queue_write(
            Epoch(2),
            Some(RequestId(7)),
            Write::Delete(Selection::Ids(vec![id(2)])),
            drop,
        )?,
    ];
    partition.log_queued_writes();
    partition.close();
    files_on(disk)
}

/// Nearly every point has index 0 in its sparse vector, whose postings then take several blocks.
pub(super) fn words(number: u64) -> SparseVector {
    let entries =
        [0, 1 + number % 7, 100 + number].map(|index| (index as u32, (number % 3) as f32));
    SparseVector::new(entries.into()).expect("the indices differ")
}

/// Its points have a sparse vector and two dense ones, or some of those.
fn with_columns(disk: Arc<dyn FileSystem>) -> Result<Seed> {
    let space = Space { dimension: 12, element: Element::U8, metric: Metric::L2 };
    let vectors = vec![
        NamedVector::new("", VectorKind::Dense(space.into())),
        NamedVector::new("words", VectorKind::Sparse(SparseConfig::default())),
        NamedVector::new("second", VectorKind::Dense(space.into())),
    ];
    let config = CollectionConfig::of_vectors(vectors);
    let partition = Partition::create_for(FOLDER, &config, settings(disk.clone()))?;
    let record = |number: u64| {
        let point = point(space, number);
        let second = Vector::Dense(point.vector.clone());
        let record = if number % 9 < 2 { Record::new(point.id) } else { point.into() };
        let record = record.with_named_vector("words", Vector::Sparse(words(number)));
        if number.is_multiple_of(4) { record.with_named_vector("second", second) } else { record }
    };
    partition.upsert_records((0..200).map(record).collect())?;
    partition.merge()?;
    partition.upsert_records((12..20).map(record).collect())?;
    partition.close();
    files_on(disk)
}

fn files_on(disk: Arc<dyn FileSystem>) -> Result<Seed> {
    let folder = Folder::open(disk, Path::new(FOLDER))?;
    let read = |name: String| {
        let file = folder.file(&name, Access::Read)?;
        let mut bytes = vec![0; file.size_bytes()? as usize];
        file.read_at(&mut bytes, 0).map(|()| (name, bytes))
    };
    folder.names()?.into_iter().map(read).collect()
}
