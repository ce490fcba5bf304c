//! The JSON form of everything in a record, in `collection.json` and in `.aliases.json`.
//!
//! These types are frozen: a name, an order or a spelling that was released never changes, and
//! the tests in `pinned.rs` hold its bytes. The types that the rest of dvs works with convert to
//! and from them here, and so are free to change.
//!
//! Each format is a superset of the one before. A new field is one line in an `added` block:
//!
//! ```text
//! stored_struct!(StoredShard for ShardRecord { … } added {
//!     V2 splits: u64,
//! });
//! ```
//!
//! Such a field is left out while it has its default. It is also left out of older formats, so
//! code that cannot do without it calls [`ClusterMap::require`](crate::ClusterMap::require) first.
//!
//! The shard map is the exception. A collection's record must fit in one request to etcd, so from
//! format 2 on it has a [`CompactShardMap`] in place of its list of shards.

use std::collections::{BTreeMap, BTreeSet};

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{
    Codecs, CollectionConfig, Datatype, Distance, Element, Epoch, Error, ErrorKind, IndexOptions,
    Metric, NamedVector, PayloadIndex, PayloadPath, PayloadType, Position, RebuildState, Result,
    Seq, Space, SparseConfig, TextOptions, VectorConfig, VectorKind, Version,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::record::{
    CheckpointMarker, CollectionRecord, Intent, LOST_WRITES, NodeRecord, Rebuild, ReplicaRecord,
    ShardRecord,
};
use crate::reshard::{Reshard, Target, TargetStage};

/// Of a longer fault only the end is stored, which names the file and the cause.
const MAX_FAULT_BYTES: usize = 256;

/// What the faults of one shard map may take in all. Each further one is stored as [`SOME_FAULT`].
pub(crate) const MAX_FAULTS_BYTES: usize = 64 << 10;
pub(crate) const SOME_FAULT: &str = "damaged";

/// A type that has a stored form.
pub(crate) trait Persist: Sized {
    type Stored: Serialize + DeserializeOwned;

    /// As much of it as `format` holds.
    fn to_stored(&self, format: Version) -> Result<Self::Stored>;

    fn from_stored(stored: Self::Stored) -> Result<Self>;
}

/// Declares the stored form of a struct. One that has no literal outside its crate names a
/// constructor after `from`, which may use the fields.
macro_rules! stored_struct {
    (
        $stored:ident for $live:ident $(from ($new:expr))?
        { $($(#[$serde:meta])* $field:ident: $type:ty,)* }
        added { $($since:ident $added:ident: $added_type:ty,)* }
    ) => {
        #[derive(Serialize, Deserialize)]
        pub(crate) struct $stored {
            $($(#[$serde])* $field: <$type as Persist>::Stored,)*
            $(
                #[serde(default, skip_serializing_if = "Option::is_none")]
                $added: Option<<$added_type as Persist>::Stored>,
            )*
        }

        impl Persist for $live {
            type Stored = $stored;

            fn to_stored(&self, format: Version) -> Result<$stored> {
                Ok($stored {
                    $($field: self.$field.to_stored(format)?,)*
                    $($added: (format >= Version::$since && self.$added != <$added_type>::default())
                        .then(|| self.$added.to_stored(format))
                        .transpose()?,)*
                })
            }

            fn from_stored(stored: $stored) -> Result<Self> {
                $(let $field = <$type>::from_stored(stored.$field)?;)*
                $(
                    let $added = stored.$added.map(<$added_type>::from_stored).transpose()?;
                    let $added = $added.unwrap_or_default();
                )*
                Ok(stored_struct!(@build $($new)?; $($field)* $($added)*))
            }
        }
    };
    (@build ; $($field:ident)*) => { Self { $($field),* } };
    (@build $new:expr; $($field:ident)*) => {{
        let mut built = $new;
        $(built.$field = $field;)*
        built
    }};
}

pub(crate) use stored_struct;

/// Declares the stored spelling of each variant of an enum that carries no data.
macro_rules! stored_enum {
    ($stored:ident for $live:ident { $($variant:ident = $spelling:literal $(since $since:ident)?,)* }) => {
        #[derive(Serialize, Deserialize)]
        pub(crate) enum $stored {
            $(#[serde(rename = $spelling)] $variant,)*
        }

        impl Persist for $live {
            type Stored = $stored;

            #[allow(unreachable_patterns, reason = "only some of the enums are non-exhaustive")]
            fn to_stored(&self, format: Version) -> Result<$stored> {
                match self {
                    $(Self::$variant $(if format >= Version::$since)? => Ok($stored::$variant),)*
                    other => Err(no_stored_form(other, format)),
                }
            }

            fn from_stored(stored: $stored) -> Result<Self> {
                Ok(match stored { $($stored::$variant => Self::$variant,)* })
            }
        }
    };
}

/// Declares types that are stored as a plain JSON value.
macro_rules! stored_as {
    ($($live:ty => $stored:ty, $to:expr, $from:expr;)*) => {$(
        impl Persist for $live {
            type Stored = $stored;

            fn to_stored(&self, _: Version) -> Result<$stored> {
                let convert: fn(&Self) -> $stored = $to;
                Ok(convert(self))
            }

            fn from_stored(stored: $stored) -> Result<Self> {
                let convert: fn($stored) -> Result<Self> = $from;
                convert(stored)
            }
        }
    )*};
    ($($same:ty),*) => { stored_as! { $($same => $same, Clone::clone, Ok;)* } };
}

fn no_stored_form(value: &impl std::fmt::Debug, format: Version) -> Error {
    Error::invalid(format_args!("format {format} cannot hold {value:?}"))
}

stored_struct!(StoredNode for NodeRecord {
    address: String,
    zone: Option<String>,
    folder_id: u64,
    stopping: bool,
} added {
    V2 lock_id: Option<u64>,
    V2 needs_recovery: Option<String>,
});

stored_struct!(StoredMarker for CheckpointMarker {
    folder_id: u64,
    number: u64,
    token: u64,
    address: String,
} added {});

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredCollection {
    id: u64,
    config: StoredConfig,
    loading: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    shards: Option<Vec<StoredShard>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shard_map: Option<CompactShardMap>,
    rebuild: Option<StoredRebuild>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reshard: Option<StoredReshard>,
}

impl Persist for CollectionRecord {
    type Stored = StoredCollection;

    fn to_stored(&self, format: Version) -> Result<StoredCollection> {
        let Self { id, config, loading, shards, rebuild, reshard } = self;
        let (shards, is_compact) = (with_short_faults(shards), format >= Version::V2);
        Ok(StoredCollection {
            id: id.0,
            config: config.to_stored(format)?,
            loading: *loading,
            shards: (!is_compact).then(|| shards.to_stored(format)).transpose()?,
            shard_map: is_compact.then(|| CompactShardMap::of(&shards)),
            rebuild: rebuild.to_stored(format)?,
            reshard: reshard.to_stored(format)?,
        })
    }

    fn from_stored(stored: StoredCollection) -> Result<Self> {
        let shards = match (stored.shards, stored.shard_map) {
            (Some(shards), None) => Persist::from_stored(shards)?,
            (None, Some(map)) => map.expand().ok_or_else(|| Error::invalid("a bad shard map"))?,
            _ => return Err(Error::invalid("it must have either `shards` or `shard_map`")),
        };
        Ok(Self {
            id: CollectionId(stored.id),
            config: Persist::from_stored(stored.config)?,
            loading: stored.loading,
            shards,
            rebuild: Persist::from_stored(stored.rebuild)?,
            reshard: Persist::from_stored(stored.reshard)?,
        })
    }
}

/// An epoch and a sequence number.
type StoredPosition = (u64, u64);

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredReshard {
    number: u64,
    shards: u32,
    state: StoredRebuildState,
    shard_map: CompactShardMap,
    /// For each shard of that map: the stage, the tries, the cursors.
    targets: Vec<(StoredStage, u32, Vec<StoredPosition>)>,
    ends: Vec<Option<StoredPosition>>,
}

impl Persist for Reshard {
    type Stored = StoredReshard;

    fn to_stored(&self, format: Version) -> Result<StoredReshard> {
        let Self { number, shards, state, targets, ends } = self;
        if format < Version::V2 {
            return Err(no_stored_form(&"a resharding", format));
        }
        let placed: Vec<_> = targets.iter().map(|target| target.shard.clone()).collect();
        let progress = |Target { shard: _, stage, tries, cursors }: &Target| {
            Ok((stage.to_stored(format)?, *tries, cursors.to_stored(format)?))
        };
        Ok(StoredReshard {
            number: *number,
            shards: *shards,
            state: state.to_stored(format)?,
            shard_map: CompactShardMap::of(&with_short_faults(&placed)),
            targets: targets.iter().map(progress).collect::<Result<_>>()?,
            ends: ends.to_stored(format)?,
        })
    }

    fn from_stored(stored: StoredReshard) -> Result<Self> {
        let StoredReshard { number, shards, state, shard_map, targets, ends } = stored;
        let placed = shard_map.expand().filter(|placed| placed.len() == targets.len());
        let placed = placed.ok_or_else(|| Error::invalid("a bad map of new shards"))?;
        let targets = placed.into_iter().zip(targets).map(|(shard, (stage, tries, cursors))| {
            let (stage, cursors) = (Persist::from_stored(stage)?, Persist::from_stored(cursors)?);
            Ok(Target { shard, stage, tries, cursors })
        });
        Ok(Self {
            number,
            shards,
            state: Persist::from_stored(state)?,
            targets: targets.collect::<Result<_>>()?,
            ends: Persist::from_stored(ends)?,
        })
    }
}

/// [`LOST_WRITES`] has a meaning, and stays as it is. The other faults are only read by people.
fn with_short_faults(shards: &[ShardRecord]) -> Vec<ShardRecord> {
    let (mut shards, mut total_bytes) = (shards.to_vec(), 0);
    let replicas = shards.iter_mut().flat_map(|shard| &mut shard.replicas);
    for fault in replicas.filter_map(|it| it.fault.as_mut()).filter(|it| *it != LOST_WRITES) {
        if fault.len() > MAX_FAULT_BYTES {
            let start = fault.ceil_char_boundary(fault.len() - MAX_FAULT_BYTES + "…".len());
            fault.replace_range(..start, "…");
        }
        total_bytes += serde_json::Value::from(fault.as_str()).to_string().len();
        if total_bytes > MAX_FAULTS_BYTES {
            *fault = SOME_FAULT.into();
        }
    }
    shards
}

/// Holds each node's name and each fault once, in `texts`.
#[derive(Serialize, Deserialize)]
struct CompactShardMap {
    texts: Vec<String>,
    shards: Vec<CompactShard>,
}

/// The epoch, the primary, the evictions, those that were waited out, the build, the replicas.
#[derive(Serialize, Deserialize)]
struct CompactShard(u64, u64, u64, u64, u64, Vec<CompactReplica>);

/// The id, the node's place among the texts, the flags, the build, the fault's place.
#[derive(Serialize, Deserialize)]
struct CompactReplica(u64, usize, u8, u64, Option<usize>);

const IN_SYNC: u8 = 1;
const STOPPED: u8 = 2;
const REPLACE: u8 = 4;
const RETIRE: u8 = 8;

impl CompactShardMap {
    fn of(shards: &[ShardRecord]) -> Self {
        let replicas = shards.iter().flat_map(|shard| &shard.replicas);
        let texts: BTreeSet<_> =
            replicas.flat_map(|it| it.fault.iter().chain([&it.node])).collect();
        let texts: Vec<String> = texts.into_iter().cloned().collect();
        let place = |text: &String| texts.partition_point(|other| other < text);
        let replica = |replica: &ReplicaRecord| {
            let ReplicaRecord { id, node, in_sync, intent, fault, build, stopped } = replica;
            let intent = match intent {
                Intent::Keep => 0,
                Intent::Replace => REPLACE,
                Intent::Retire => RETIRE,
            };
            let flags = (u8::from(*in_sync) * IN_SYNC) | (u8::from(*stopped) * STOPPED) | intent;
            CompactReplica(id.0, place(node), flags, *build, fault.as_ref().map(place))
        };
        let shard = |shard: &ShardRecord| {
            let ShardRecord { epoch, primary, replicas, evictions, evictions_waited, build } =
                shard;
            let replicas = replicas.iter().map(replica).collect();
            CompactShard(epoch.0, primary.0, *evictions, *evictions_waited, *build, replicas)
        };
        let shards = shards.iter().map(shard).collect();
        Self { texts, shards }
    }

    fn expand(self) -> Option<Vec<ShardRecord>> {
        let text = |place: usize| self.texts.get(place).cloned();
        let replica = |CompactReplica(id, node, flags, build, fault)| {
            Some(ReplicaRecord {
                id: ReplicaId(id),
                node: text(node)?,
                in_sync: flags & IN_SYNC != 0,
                intent: match flags & !(IN_SYNC | STOPPED) {
                    0 => Intent::Keep,
                    REPLACE => Intent::Replace,
                    RETIRE => Intent::Retire,
                    _ => return None,
                },
                fault: match fault {
                    Some(place) => Some(text(place)?),
                    None => None,
                },
                build,
                stopped: flags & STOPPED != 0,
            })
        };
        let shard = |CompactShard(epoch, primary, evictions, evictions_waited, build, replicas)| {
            let replicas = replicas.into_iter().map(replica).collect::<Option<_>>()?;
            let (epoch, primary) = (Epoch(epoch), ReplicaId(primary));
            Some(ShardRecord { epoch, primary, replicas, evictions, evictions_waited, build })
        };
        self.shards.into_iter().map(shard).collect()
    }
}

stored_struct!(StoredShard for ShardRecord {
    epoch: Epoch,
    primary: ReplicaId,
    replicas: Vec<ReplicaRecord>,
    evictions: u64,
    evictions_waited: u64,
    build: u64,
} added {});

stored_struct!(StoredReplica for ReplicaRecord {
    id: ReplicaId,
    node: String,
    in_sync: bool,
    #[serde(rename = "fate")]
    intent: Intent,
    fault: Option<String>,
    build: u64,
} added {
    V2 stopped: bool,
});

stored_struct!(StoredRebuild for Rebuild {
    number: u64,
    shards_at_once: u32,
    state: RebuildState,
} added {});

stored_struct!(StoredConfig for CollectionConfig from (CollectionConfig::new(space)) {
    space: Space,
    index: IndexOptions,
    shards: u32,
    replicas: u32,
    min_in_sync: u32,
    vector_name: Option<String>,
    payload_indexes: Vec<PayloadIndex>,
} added {
    V2 listed_vectors: Option<Vec<NamedVector>>,
    V2 text_options: Vec<(PayloadPath, TextOptions)>,
    V2 hints: Option<String>,
    V2 layout: u64,
});

stored_struct!(StoredVector for NamedVector from (NamedVector::new("", kind.clone())) {
    name: String,
    kind: VectorKind,
} added {});

stored_struct!(StoredDense for VectorConfig from (VectorConfig::new(dimension, datatype, distance)) {
    dimension: usize,
    datatype: Datatype,
    distance: Distance,
    degree: Option<u32>,
    code_bytes: Option<u32>,
    codecs: Codecs,
} added {});

stored_struct!(StoredSparse for SparseConfig from (SparseConfig::default()) {
    idf: bool,
    text_field: Option<PayloadPath>,
} added {});

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum StoredVectorKind {
    Dense(StoredDense),
    Sparse(StoredSparse),
    Multi(StoredDense),
}

impl Persist for VectorKind {
    type Stored = StoredVectorKind;

    fn to_stored(&self, format: Version) -> Result<StoredVectorKind> {
        match self {
            Self::Dense(config) => config.to_stored(format).map(StoredVectorKind::Dense),
            Self::Sparse(config) => config.to_stored(format).map(StoredVectorKind::Sparse),
            Self::Multi(config) => config.to_stored(format).map(StoredVectorKind::Multi),
            other => Err(no_stored_form(other, format)),
        }
    }

    fn from_stored(stored: StoredVectorKind) -> Result<Self> {
        match stored {
            StoredVectorKind::Dense(config) => Persist::from_stored(config).map(Self::Dense),
            StoredVectorKind::Sparse(config) => Persist::from_stored(config).map(Self::Sparse),
            StoredVectorKind::Multi(config) => Persist::from_stored(config).map(Self::Multi),
        }
    }
}

stored_struct!(StoredSpace for Space {
    dimension: usize,
    element: Element,
    metric: Metric,
} added {});

stored_struct!(StoredIndexOptions for IndexOptions {
    degree: Option<u32>,
    code_bytes: Option<u32>,
    codecs: Codecs,
} added {});

stored_struct!(StoredPayloadIndex for PayloadIndex {
    field: PayloadPath,
    kind: PayloadType,
} added {});

stored_enum!(StoredIntent for Intent { Keep = "stay", Replace = "replace", Retire = "retire", });
stored_enum!(StoredElement for Element { F32 = "f32", F16 = "f16", U8 = "u8", I8 = "i8", });
stored_enum!(StoredMetric for Metric { L2 = "l2", Cosine = "cosine", Dot = "dot", });
stored_enum!(StoredCodecs for Codecs { Auto = "auto", Paper = "paper", });
stored_enum!(StoredDatatype for Datatype { F32 = "f32", F16 = "f16", U8 = "u8", I8 = "i8", });

stored_enum!(StoredStage for TargetStage {
    Building = "building",
    CatchingUp = "catching_up",
    CaughtUp = "caught_up",
    Lost = "lost",
});

stored_enum!(StoredDistance for Distance {
    L2 = "l2",
    Cosine = "cosine",
    Dot = "dot",
    Manhattan = "manhattan",
});

stored_enum!(StoredPayloadType for PayloadType {
    Keyword = "keyword",
    Integer = "integer",
    Float = "float",
    Bool = "bool",
    Text = "text" since V2,
    Uuid = "uuid" since V2,
    Datetime = "datetime" since V2,
    Geo = "geo" since V2,
});

stored_enum!(StoredErrorKind for ErrorKind {
    Invalid = "Invalid",
    NotFound = "NotFound",
    Conflict = "Conflict",
    Unavailable = "Unavailable",
    OutOfSpace = "OutOfSpace",
    Damaged = "Damaged",
    Overloaded = "Overloaded",
});

stored_as!((), bool, u32, u64, i64, usize, String, BTreeMap<String, String>);

stored_as! {
    CollectionId => u64, |id| id.0, |id| Ok(Self(id));
    ReplicaId => u64, |id| id.0, |id| Ok(Self(id));
    Epoch => u64, |epoch| epoch.0, |epoch| Ok(Self(epoch));
    Position => (u64, u64), |at| (at.epoch.0, at.seq.0),
        |(epoch, seq)| Ok(Self { epoch: Epoch(epoch), seq: Seq(seq) });
    PayloadPath => String, ToString::to_string, |path| path.parse();
    (PayloadPath, TextOptions) => (String, String),
        |(field, options)| (field.to_string(), options.as_json().into()),
        |(field, options)| Ok((field.parse()?, TextOptions::from_json(&options)?));
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum StoredRebuildState {
    Running,
    Done,
    Cancelled,
    Failed { kind: StoredErrorKind, message: String },
}

impl Persist for RebuildState {
    type Stored = StoredRebuildState;

    fn to_stored(&self, format: Version) -> Result<StoredRebuildState> {
        Ok(match self {
            Self::Running => StoredRebuildState::Running,
            Self::Done => StoredRebuildState::Done,
            Self::Cancelled => StoredRebuildState::Cancelled,
            Self::Failed(error) => StoredRebuildState::Failed {
                kind: error.kind().to_stored(format)?,
                message: error.to_string(),
            },
            other => return Err(no_stored_form(other, format)),
        })
    }

    fn from_stored(stored: StoredRebuildState) -> Result<Self> {
        Ok(match stored {
            StoredRebuildState::Running => Self::Running,
            StoredRebuildState::Done => Self::Done,
            StoredRebuildState::Cancelled => Self::Cancelled,
            StoredRebuildState::Failed { kind, message } => {
                Self::Failed(Error::new(ErrorKind::from_stored(kind)?, message))
            }
        })
    }
}

impl<T: Persist> Persist for Option<T> {
    type Stored = Option<T::Stored>;

    fn to_stored(&self, format: Version) -> Result<Self::Stored> {
        self.as_ref().map(|value| value.to_stored(format)).transpose()
    }

    fn from_stored(stored: Self::Stored) -> Result<Self> {
        stored.map(T::from_stored).transpose()
    }
}

impl<T: Persist> Persist for Vec<T> {
    type Stored = Vec<T::Stored>;

    fn to_stored(&self, format: Version) -> Result<Self::Stored> {
        self.iter().map(|value| value.to_stored(format)).collect()
    }

    fn from_stored(stored: Self::Stored) -> Result<Self> {
        stored.into_iter().map(T::from_stored).collect()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use dvs_shared::{MAX_NAME_BYTES, MAX_PAYLOAD_INDEXES, MAX_REPLICAS, MAX_SHARDS};

    use super::*;
    use crate::format::{decode, encode, seal, unseal};
    use crate::store::MAX_REQUEST_BYTES;

    pub fn long_name(number: usize) -> String {
        format!("{number:0MAX_NAME_BYTES$}")
    }

    /// The most shards and replicas, as they are placed on `nodes` nodes with the longest names.
    pub fn widest_collection(nodes: usize) -> CollectionRecord {
        let space = Space { dimension: 8, element: Element::F32, metric: Metric::L2 };
        let mut config = CollectionConfig::new(space);
        (config.shards, config.replicas) = (MAX_SHARDS, MAX_REPLICAS);
        let mut replicas = (0..).map(|number| {
            ReplicaRecord::new(ReplicaId(u64::MAX - number as u64), &long_name(number % nodes), 0)
        });
        let shard = |_| {
            let mut shard = ShardRecord::new(replicas.next().unwrap());
            shard.replicas.extend(replicas.by_ref().take(MAX_REPLICAS as usize - 1));
            shard
        };
        let (id, shards) = (CollectionId(u64::MAX), (0..MAX_SHARDS).map(shard).collect());
        CollectionRecord::new(id, config, shards)
    }

    /// The widest collection on 2,048 nodes, old, with the most settings, and damaged all over.
    pub fn worst_collection() -> CollectionRecord {
        let (mut collection, often) = (widest_collection(2048), u64::from(u32::MAX));
        collection.config.payload_indexes.extend((0..MAX_PAYLOAD_INDEXES).map(|number| {
            let field = format!("k{number:01023}").parse().unwrap();
            PayloadIndex { field, kind: PayloadType::Keyword }
        }));
        for shard in &mut collection.shards {
            (shard.epoch, shard.evictions, shard.evictions_waited) = (Epoch(often), often, often);
            shard.build = often;
            shard.replicas.push(ReplicaRecord::new(ReplicaId(rand::random()), &long_name(0), 0));
            for replica in &mut shard.replicas {
                (replica.build, replica.intent, replica.stopped) = (often, Intent::Replace, true);
                replica.fault = Some(format!("{} {}", "\"é".repeat(200), replica.id));
            }
            shard.replicas[1].fault = Some(LOST_WRITES.into());
        }
        collection
    }

    #[test]
    fn the_worst_record_fits_a_request_and_loses_only_the_text_of_faults() {
        let worst = worst_collection();
        let bytes = encode(&worst, Version::V2).unwrap();
        assert!(bytes.len() + (64 << 10) < MAX_REQUEST_BYTES, "{}", bytes.len());
        let mut read: CollectionRecord = decode("key", &bytes).unwrap();
        assert!(encode(&read, Version::V2).unwrap() == bytes);
        let first = &read.shards[0].replicas[0];
        assert!(first.fault.as_ref().unwrap().ends_with(&first.id.to_string()));
        let replicas = read.shards.iter_mut().flat_map(|shard| &mut shard.replicas);
        for (read, written) in replicas.zip(worst.replicas()) {
            assert!(read.fault.is_some() && read.lacks_writes() == written.lacks_writes());
            read.fault.clone_from(&written.fault);
        }
        assert!(read == worst);
    }

    #[test]
    fn a_shard_map_that_points_outside_its_texts_is_damage() {
        let mut collection = widest_collection(1);
        collection.shards.truncate(1);
        let text = String::from_utf8(encode(&collection, Version::V2).unwrap()).unwrap();
        for wrong in [",1,1,0,null]", ",0,13,0,null]", ",0,1,0,1]"] {
            let text = text.replace(",0,1,0,null]", wrong);
            let error = decode::<CollectionRecord>("key", text.as_bytes()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Damaged);
        }
    }

    #[derive(Debug, PartialEq)]
    struct Grown {
        old: u32,
        new: u64,
    }

    stored_struct!(StoredGrown for Grown { old: u32, } added { V2 new: u64, });

    #[test]
    fn an_added_field_is_written_only_where_it_is_set_and_the_format_has_it() {
        for (new, format, text, read_back) in [
            (7, Version::V1, r#"{"format":1,"record":{"old":1}}"#, 0),
            (0, Version::V2, r#"{"format":2,"record":{"old":1}}"#, 0),
            (7, Version::V2, r#"{"format":2,"record":{"old":1,"new":7}}"#, 7),
        ] {
            assert_eq!(encode(&Grown { old: 1, new }, format).unwrap(), text.as_bytes());
            assert_eq!(decode("key", text.as_bytes()), Ok(Grown { old: 1, new: read_back }));
        }
    }

    #[test]
    fn a_file_has_the_oldest_format_that_holds_it() {
        for (new, start) in [(0, r#"{"format":1,"#), (7, r#"{"format":2,"#)] {
            let file = seal(&Grown { old: 1, new }).unwrap();
            assert!(file.starts_with(start.as_bytes()));
            assert_eq!(unseal("file", &file), Ok(Grown { old: 1, new }));
        }
    }
}
