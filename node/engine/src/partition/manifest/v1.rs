//! The manifest of format 1. These types are frozen.
//!
//! ```text
//! header | the fields of `Manifest` in order, as bincode with variable-length integers | CRC-32C
//! ```
//!
//! bincode stores no names, only the order of fields and variants. So nothing here may be added,
//! removed or moved, and no field may have a type from another module.

use dvs_shared::{Epoch, Seq};
use serde::{Deserialize, Serialize};

use crate::generation::GenerationFiles;
use crate::io;
use crate::log::LogName;
use crate::segment::SegmentFiles;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    pub space: Space,
    pub options: IndexOptions,
    pub epoch: u64,
    pub generation: Option<Generation>,
    pub covered: Position,
    pub logs: Vec<Log>,
    pub requests: Vec<(u128, Position)>,
    pub upkeep: Upkeep,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Space {
    dimension: usize,
    element: Element,
    metric: Metric,
}

#[derive(Serialize, Deserialize)]
enum Element {
    F32,
    F16,
    U8,
    I8,
}

#[derive(Serialize, Deserialize)]
enum Metric {
    L2,
    Cosine,
    Dot,
}

#[derive(Serialize, Deserialize)]
pub(super) struct IndexOptions {
    degree: Option<u32>,
    code_bytes: Option<u32>,
    codecs: Codecs,
}

#[derive(Serialize, Deserialize)]
enum Codecs {
    Auto,
    Paper,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Generation {
    model: FileId,
    cells: FileId,
    segments: Vec<Segment>,
    graph: FileId,
    ids: FileId,
    points_at_build: u64,
    points_merged_since_build: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Segment {
    slots: u32,
    codes: FileId,
    vectors: FileId,
    payloads: Option<FileId>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct FileId {
    number: u64,
    kind: FileKind,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum FileKind {
    Manifest,
    Log,
    Model,
    Codes,
    Vectors,
    Graph,
    Ids,
    Payloads,
    Scratch,
    Cells,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Position {
    epoch: u64,
    seq: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Log {
    id: FileId,
    after: Position,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Upkeep {
    merges: u64,
    collections: u64,
    builds: u64,
    log_bytes: u64,
    merge_bytes: u64,
    gc_bytes: u64,
    build_bytes: u64,
}

/// Converts both ways by the variants' names, so the order of the live type does not matter.
macro_rules! convert_enum {
    ($live:ty, $stored:ident: $($variant:ident),+) => {
        impl From<$live> for $stored {
            fn from(live: $live) -> Self {
                match live { $(<$live>::$variant => Self::$variant),+ }
            }
        }

        impl From<$stored> for $live {
            fn from(stored: $stored) -> Self {
                match stored { $($stored::$variant => Self::$variant),+ }
            }
        }
    };
}

convert_enum!(dvs_shared::Element, Element: F32, F16, U8, I8);
convert_enum!(dvs_shared::Metric, Metric: L2, Cosine, Dot);
convert_enum!(dvs_shared::Codecs, Codecs: Auto, Paper);

const FILE_KINDS: [(FileKind, io::FileKind); 10] = [
    (FileKind::Manifest, io::FileKind::Manifest),
    (FileKind::Log, io::FileKind::Log),
    (FileKind::Model, io::FileKind::Model),
    (FileKind::Codes, io::FileKind::Codes),
    (FileKind::Vectors, io::FileKind::Vectors),
    (FileKind::Graph, io::FileKind::Graph),
    (FileKind::Ids, io::FileKind::Ids),
    (FileKind::Payloads, io::FileKind::Payloads),
    (FileKind::Scratch, io::FileKind::Scratch),
    (FileKind::Cells, io::FileKind::Cells),
];

impl From<dvs_shared::Space> for Space {
    fn from(dvs_shared::Space { dimension, element, metric }: dvs_shared::Space) -> Self {
        Self { dimension, element: element.into(), metric: metric.into() }
    }
}

impl From<Space> for dvs_shared::Space {
    fn from(Space { dimension, element, metric }: Space) -> Self {
        Self { dimension, element: element.into(), metric: metric.into() }
    }
}

impl From<dvs_shared::IndexOptions> for IndexOptions {
    fn from(
        dvs_shared::IndexOptions { degree, code_bytes, codecs }: dvs_shared::IndexOptions,
    ) -> Self {
        Self { degree, code_bytes, codecs: codecs.into() }
    }
}

impl From<IndexOptions> for dvs_shared::IndexOptions {
    fn from(IndexOptions { degree, code_bytes, codecs }: IndexOptions) -> Self {
        Self { degree, code_bytes, codecs: codecs.into() }
    }
}

impl From<GenerationFiles> for Generation {
    fn from(
        GenerationFiles {
            model,
            cells,
            segments,
            graph,
            ids,
            points_at_build,
            points_merged_since_build,
            ..
        }: GenerationFiles,
    ) -> Self {
        Self {
            model: model.into(),
            cells: cells.into(),
            segments: segments.into_iter().map(Into::into).collect(),
            graph: graph.into(),
            ids: ids.into(),
            points_at_build,
            points_merged_since_build,
        }
    }
}

impl From<Generation> for GenerationFiles {
    fn from(
        Generation {
            model,
            cells,
            segments,
            graph,
            ids,
            points_at_build,
            points_merged_since_build,
        }: Generation,
    ) -> Self {
        Self {
            model: model.into(),
            cells: cells.into(),
            segments: segments.into_iter().map(Into::into).collect(),
            graph: graph.into(),
            ids: ids.into(),
            points_at_build,
            points_merged_since_build,
            edits: None,
            collected: Vec::new(),
            folded: Vec::new(),
            runs: Vec::new(),
            recall: None,
        }
    }
}

impl From<SegmentFiles> for Segment {
    fn from(SegmentFiles { slots, codes, vectors, payloads, .. }: SegmentFiles) -> Self {
        Self {
            slots,
            codes: codes.into(),
            vectors: vectors.into(),
            payloads: payloads.map(Into::into),
        }
    }
}

impl From<Segment> for SegmentFiles {
    fn from(Segment { slots, codes, vectors, payloads }: Segment) -> Self {
        Self {
            slots,
            codes: codes.into(),
            vectors: vectors.into(),
            payloads: payloads.map(Into::into),
            extras: None,
        }
    }
}

impl From<io::FileId> for FileId {
    fn from(io::FileId { number, kind }: io::FileId) -> Self {
        let known = FILE_KINDS.into_iter().find(|known| known.1 == kind);
        Self { number, kind: known.expect("later kinds are named only by later formats").0 }
    }
}

impl From<FileId> for io::FileId {
    fn from(FileId { number, kind }: FileId) -> Self {
        Self { number, kind: FILE_KINDS[kind as usize].1 }
    }
}

impl From<dvs_shared::Position> for Position {
    fn from(dvs_shared::Position { epoch, seq }: dvs_shared::Position) -> Self {
        Self { epoch: epoch.0, seq: seq.0 }
    }
}

impl From<Position> for dvs_shared::Position {
    fn from(Position { epoch, seq }: Position) -> Self {
        Self { epoch: Epoch(epoch), seq: Seq(seq) }
    }
}

impl From<LogName> for Log {
    fn from(LogName { id, after }: LogName) -> Self {
        Self { id: id.into(), after: after.into() }
    }
}

impl From<Log> for LogName {
    fn from(Log { id, after }: Log) -> Self {
        Self { id: id.into(), after: after.into() }
    }
}

impl From<dvs_shared::Upkeep> for Upkeep {
    fn from(
        dvs_shared::Upkeep {
            merges,
            collections,
            builds,
            log_bytes,
            merge_bytes,
            gc_bytes,
            build_bytes,
        }: dvs_shared::Upkeep,
    ) -> Self {
        Self { merges, collections, builds, log_bytes, merge_bytes, gc_bytes, build_bytes }
    }
}

impl From<Upkeep> for dvs_shared::Upkeep {
    fn from(
        Upkeep { merges, collections, builds, log_bytes, merge_bytes, gc_bytes, build_bytes }: Upkeep,
    ) -> Self {
        Self { merges, collections, builds, log_bytes, merge_bytes, gc_bytes, build_bytes }
    }
}
