//! The manifest of format 2: that of format 1 without its generation, and then the vectors, the
//! columns and the payload indexes. The encoding and its rules are those of [`v1`].
//!
//! A file is named by its number alone, since its field says what kind it is.

use std::ops::Range;

use dvs_shared::{Distance, NamedVector, Result, Schema, SparseConfig, VectorConfig, VectorKind};
use serde::{Deserialize, Serialize};

use super::{ColumnFiles, v1};
use crate::generation::{Curve, EditFiles, GenerationFiles, Measurement, RunFiles};
use crate::io::{FileId, FileKind, Format};
use crate::segment::ExtraFiles;
use crate::slot::StoredSlot;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    base: v1::Manifest,
    /// Each after its name, unless the partition is plain.
    vectors: Option<Vec<(String, Vector)>>,
    columns: Vec<Column>,
    /// Files of payloads, each with its index.
    indexes: Vec<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
enum Vector {
    Dense(Dense),
    Multi(Dense),
    /// With the field of text that it is made of.
    Sparse(Option<String>),
}

#[derive(Serialize, Deserialize)]
struct Dense {
    space: v1::Space,
    options: v1::IndexOptions,
    is_manhattan: bool,
}

#[derive(Serialize, Deserialize)]
struct Column {
    covered: v1::Position,
    generation: Option<Generation>,
}

#[derive(Serialize, Deserialize)]
struct Generation {
    base: v1::Generation,
    edits: Option<Edits>,
    collected: Vec<(u32, u32)>,
    folded: Vec<(u32, u32)>,
    runs: Vec<Run>,
    /// For each segment, those of the runs too, its extras and their postings.
    extras: Vec<Option<(u64, u64)>>,
    recall: Option<Recall>,
}

#[derive(Serialize, Deserialize)]
struct Recall {
    /// For 10 and for 100 hits: list sizes, each with the neighbours of 10,000 that it missed.
    curves: [Vec<(u32, u16)>; 2],
    points_merged: u64,
    untypical: u64,
    list_at_build: u32,
    untypical_at_build: u64,
}

#[derive(Serialize, Deserialize)]
struct Run {
    segments: Vec<v1::Segment>,
    ids: Option<u64>,
    deletes: Option<u64>,
    edits: Option<Edits>,
}

#[derive(Serialize, Deserialize)]
struct Edits {
    slots: u64,
    payloads: u64,
}

impl From<&super::Manifest> for Manifest {
    fn from(live: &super::Manifest) -> Self {
        let vectors = live.schema.vectors().iter().map(|it| (it.name.clone(), (&it.kind).into()));
        let column = |ColumnFiles { generation, covered }: &ColumnFiles| Column {
            covered: (*covered).into(),
            generation: generation.as_ref().map(Into::into),
        };
        Self {
            base: v1::Manifest { generation: None, ..live.to_v1() },
            vectors: live.schema.plain().is_none().then(|| vectors.collect()),
            columns: live.columns.iter().map(column).collect(),
            indexes: live.indexes.iter().map(|(of, index)| (of.number, index.number)).collect(),
        }
    }
}

impl Manifest {
    pub fn into_live(self) -> Result<super::Manifest> {
        let Self { base, vectors, columns, indexes } = self;
        let pair =
            |(of, index)| (file(FileKind::Payloads)(of), file(FileKind::PayloadIndex)(index));
        let column = |Column { covered, generation }| ColumnFiles {
            covered: covered.into(),
            generation: generation.map(Into::into),
        };
        let mut live = super::Manifest {
            format: Format::V2,
            columns: columns.into_iter().map(column).collect(),
            indexes: indexes.into_iter().map(pair).collect(),
            ..super::Manifest::from_v1(base)
        };
        if let Some(vectors) = vectors {
            let named = |(name, it): (String, Vector)| Ok(NamedVector::new(name, it.into_live()?));
            live.schema = Schema::new(vectors.into_iter().map(named).collect::<Result<_>>()?);
        }
        Ok(live)
    }
}

impl From<&VectorKind> for Vector {
    fn from(live: &VectorKind) -> Self {
        let dense = |config: &VectorConfig| Dense {
            space: config.space().into(),
            options: config.options().into(),
            is_manhattan: config.distance == Distance::Manhattan,
        };
        match live {
            VectorKind::Dense(config) => Self::Dense(dense(config)),
            VectorKind::Multi(config) => Self::Multi(dense(config)),
            VectorKind::Sparse(it) => Self::Sparse(it.text_field.as_ref().map(ToString::to_string)),
            _ => unreachable!("every kind of vector has a stored form"),
        }
    }
}

impl Vector {
    fn into_live(self) -> Result<VectorKind> {
        let config = |Dense { space, options, is_manhattan }| {
            let mut config = VectorConfig::from_parts(space.into(), options.into());
            config.distance = if is_manhattan { Distance::Manhattan } else { config.distance };
            config
        };
        Ok(match self {
            Self::Dense(dense) => VectorKind::Dense(config(dense)),
            Self::Multi(dense) => VectorKind::Multi(config(dense)),
            Self::Sparse(field) => {
                let mut config = SparseConfig::default();
                config.text_field = field.map(|field| field.parse()).transpose()?;
                VectorKind::Sparse(config)
            }
        })
    }
}

impl From<&GenerationFiles> for Generation {
    fn from(live: &GenerationFiles) -> Self {
        let ranges =
            |ranges: &[Range<StoredSlot>]| ranges.iter().map(|it| (it.start.0, it.end.0)).collect();
        let numbers = |it: ExtraFiles| (it.records.number, it.postings.number);
        Self {
            base: live.clone().into(),
            edits: live.edits.map(Into::into),
            collected: ranges(&live.collected),
            folded: ranges(&live.folded),
            runs: live.runs.iter().map(Into::into).collect(),
            extras: live.all_segments().map(|segment| segment.extras.map(numbers)).collect(),
            recall: live.recall.clone().map(Into::into),
        }
    }
}

impl From<Generation> for GenerationFiles {
    fn from(
        Generation { base, edits, collected, folded, runs, extras, recall }: Generation,
    ) -> Self {
        let ranges = |ranges: Vec<(u32, u32)>| {
            ranges.into_iter().map(|(start, end)| StoredSlot(start)..StoredSlot(end)).collect()
        };
        let mut live = Self {
            edits: edits.map(Into::into),
            collected: ranges(collected),
            folded: ranges(folded),
            runs: runs.into_iter().map(Into::into).collect(),
            recall: recall.map(Into::into),
            ..base.into()
        };
        let of_runs = live.runs.iter_mut().flat_map(|run| &mut run.segments);
        for (segment, extras) in live.segments.iter_mut().chain(of_runs).zip(extras) {
            segment.extras = extras.map(|(records, postings)| ExtraFiles {
                records: file(FileKind::Extras)(records),
                postings: file(FileKind::Postings)(postings),
            });
        }
        live
    }
}

fn file(kind: FileKind) -> impl Fn(u64) -> FileId {
    move |number| FileId { number, kind }
}

impl From<&RunFiles> for Run {
    fn from(RunFiles { segments, ids, deletes, edits }: &RunFiles) -> Self {
        Self {
            segments: segments.iter().map(|&segment| segment.into()).collect(),
            ids: ids.map(|id| id.number),
            deletes: deletes.map(|id| id.number),
            edits: edits.map(Into::into),
        }
    }
}

impl From<Run> for RunFiles {
    fn from(Run { segments, ids, deletes, edits }: Run) -> Self {
        Self {
            segments: segments.into_iter().map(Into::into).collect(),
            ids: ids.map(file(FileKind::Ids)),
            deletes: deletes.map(file(FileKind::Slots)),
            edits: edits.map(Into::into),
        }
    }
}

impl From<EditFiles> for Edits {
    fn from(EditFiles { slots, payloads }: EditFiles) -> Self {
        Self { slots: slots.number, payloads: payloads.number }
    }
}

impl From<Edits> for EditFiles {
    fn from(Edits { slots, payloads }: Edits) -> Self {
        Self { slots: file(FileKind::Slots)(slots), payloads: file(FileKind::Payloads)(payloads) }
    }
}

impl From<Measurement> for Recall {
    fn from(live: Measurement) -> Self {
        let Measurement { curves, points_merged, untypical, list_at_build, untypical_at_build } =
            live;
        let curves = curves.map(|curve| curve.0);
        Self { curves, points_merged, untypical, list_at_build, untypical_at_build }
    }
}

impl From<Recall> for Measurement {
    fn from(stored: Recall) -> Self {
        let Recall { curves, points_merged, untypical, list_at_build, untypical_at_build } = stored;
        Self {
            curves: curves.map(Curve),
            points_merged,
            untypical,
            list_at_build,
            untypical_at_build,
        }
    }
}
