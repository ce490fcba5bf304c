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

use std::collections::BTreeMap;

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{
    Codecs, CollectionConfig, Element, Epoch, Error, ErrorKind, IndexOptions, Metric, PayloadIndex,
    PayloadPath, PayloadType, RebuildState, Result, Space, Version,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::record::{
    CheckpointMarker, CollectionRecord, Intent, NodeRecord, Rebuild, ReplicaRecord, ShardRecord,
};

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
    ($stored:ident for $live:ident { $($variant:ident = $spelling:literal,)* }) => {
        #[derive(Serialize, Deserialize)]
        pub(crate) enum $stored {
            $(#[serde(rename = $spelling)] $variant,)*
        }

        impl Persist for $live {
            type Stored = $stored;

            #[allow(unreachable_patterns, reason = "only some of the enums are non-exhaustive")]
            fn to_stored(&self, format: Version) -> Result<$stored> {
                match self {
                    $(Self::$variant => Ok($stored::$variant),)*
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

stored_struct!(StoredCollection for CollectionRecord {
    id: CollectionId,
    config: CollectionConfig,
    loading: bool,
    shards: Vec<ShardRecord>,
    rebuild: Option<Rebuild>,
} added {});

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
} added {});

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

stored_enum!(StoredPayloadType for PayloadType {
    Keyword = "keyword",
    Integer = "integer",
    Float = "float",
    Bool = "bool",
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
    PayloadPath => String, ToString::to_string, |path| path.parse();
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
mod tests {
    use super::*;
    use crate::format::{decode, encode, seal, unseal};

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
