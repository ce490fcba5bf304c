//! What a collection is: its name, its settings, and which shard owns an id.

use serde::{Deserialize, Serialize};

use crate::{
    Error, IndexOptions, MAX_PAYLOAD_INDEXES, NamedVector, PayloadIndex, PayloadPath, PayloadType,
    PointId, Result, Schema, Space, TextOptions, VectorConfig, VectorKind, Version,
};

/// The most shards of one collection.
pub const MAX_SHARDS: u32 = 1024;

/// The most copies of one shard.
pub const MAX_REPLICAS: u32 = 7;

/// The longest name of a collection, an alias or a vector, in bytes.
pub const MAX_NAME_BYTES: usize = 255;

/// The most bytes of a collection's hints, and again of its text indexes' options.
const MAX_JSON_BYTES: usize = 64 << 10;

/// A collection's settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CollectionConfig {
    /// The shape of its first dense vector. [`CollectionConfig::vectors`] has them all.
    pub space: Space,
    /// How that vector's indexes are built.
    pub index: IndexOptions,
    /// The parts that it is split into, from 1 to [`MAX_SHARDS`].
    pub shards: u32,
    /// Copies wanted of each shard, from 1 to [`MAX_REPLICAS`]. Each is on another node.
    pub replicas: u32,
    /// The fewest copies that must hold a write before it is acknowledged.
    pub min_in_sync: u32,
    /// That vector's name, if it has one.
    pub vector_name: Option<String>,
    /// The payload fields that are indexed.
    pub payload_indexes: Vec<PayloadIndex>,
    /// All its vectors, unless `space`, `index` and `vector_name` say it all.
    #[doc(hidden)]
    #[serde(default, rename = "vectors", skip_serializing_if = "Option::is_none")]
    pub listed_vectors: Option<Vec<NamedVector>>,
    /// How the indexed fields of text are split into words, where that is not the default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub text_options: Vec<(PayloadPath, TextOptions)>,
    /// A JSON object of what a front has been told and shows again. Only the front reads it.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hints: Option<String>,
    /// The number of the resharding that made its shards, or 0 if it still has its first ones.
    #[doc(hidden)]
    #[serde(skip)]
    pub layout: u64,
}

impl CollectionConfig {
    /// One shard, one copy, and an index shaped by the data.
    pub fn new(space: Space) -> Self {
        Self {
            space,
            index: IndexOptions::default(),
            shards: 1,
            replicas: 1,
            min_in_sync: 1,
            vector_name: None,
            payload_indexes: Vec::new(),
            listed_vectors: None,
            text_options: Vec::new(),
            hints: None,
            layout: 0,
        }
    }

    /// One shard and one copy of a collection with this vector.
    pub fn of(vector: VectorConfig) -> Self {
        Self::of_vectors(vec![NamedVector::new("", VectorKind::Dense(vector))])
    }

    /// One shard and one copy of a collection whose points may have any of these vectors.
    pub fn of_vectors(vectors: Vec<NamedVector>) -> Self {
        let schema = Schema::new(vectors);
        let mut config = Self::new(Space::PLACEHOLDER);
        if let Some((position, first)) = schema.dense().next() {
            let name = &schema.vectors()[usize::from(position)].name;
            (config.space, config.index) = (first.space(), first.options());
            config.vector_name = Some(name.clone()).filter(|name| !name.is_empty());
        }
        config.listed_vectors = schema.plain().is_none().then(|| schema.vectors().to_vec());
        config
    }

    /// The settings of its first dense vector, if it has one.
    pub fn vector(&self) -> Option<VectorConfig> {
        self.schema().dense().next().map(|(_, config)| config.clone())
    }

    /// All the vectors that its points may have.
    pub fn vectors(&self) -> Vec<NamedVector> {
        self.listed_vectors.clone().unwrap_or_else(|| {
            let kind = VectorKind::Dense(VectorConfig::from_parts(self.space, self.index));
            vec![NamedVector::new(self.vector_name.clone().unwrap_or_default(), kind)]
        })
    }

    #[doc(hidden)]
    pub fn schema(&self) -> Schema {
        Schema::new(self.vectors())
    }

    /// The oldest version of a cluster that can hold it.
    #[doc(hidden)]
    pub fn version(&self) -> Version {
        use PayloadType::{Bool, Float, Integer, Keyword};
        let mut kinds = self.payload_indexes.iter().map(|index| index.kind);
        let is_old = kinds.all(|kind| matches!(kind, Keyword | Integer | Float | Bool));
        if is_old && self.listed_vectors.is_none() { Version::V1 } else { Version::V2 }
    }

    /// Refuses settings that are outside their limits.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        self.schema().check()?;
        let listed = Self::of_vectors(self.vectors());
        if (self.space, self.index, &self.listed_vectors)
            != (listed.space, listed.index, &listed.listed_vectors)
        {
            return Err(Error::invalid("`space` and `index` must be the first dense vector's"));
        }
        let within = |what: &str, value: usize, least: usize, most: usize| {
            if (least..=most).contains(&value) {
                return Ok(());
            }
            Err(Error::invalid(format_args!(
                "{what} is {value}; it must be from {least} to {most}"
            )))
        };
        let (replicas, indexes) = (self.replicas as usize, self.payload_indexes.len());
        within("the number of shards", self.shards as usize, 1, MAX_SHARDS as usize)?;
        within("the number of replicas", replicas, 1, MAX_REPLICAS as usize)?;
        within("the minimum of in-sync replicas", self.min_in_sync as usize, 1, replicas)?;
        within("the number of payload indexes", indexes, 0, MAX_PAYLOAD_INDEXES)?;
        let options_bytes = self.text_options.iter().map(|it| it.1.as_json().len()).sum();
        within("the size of the text indexes' options", options_bytes, 0, MAX_JSON_BYTES)?;
        let hints_bytes = self.hints.as_ref().map_or(0, String::len);
        within("the size of the hints and the metadata", hints_bytes, 0, MAX_JSON_BYTES)
    }

    /// The shard that owns `id`.
    #[doc(hidden)]
    pub fn shard_of(&self, id: PointId) -> u32 {
        shard_of(id, self.shards)
    }
}

/// The shards are equal ranges of a hash. Stored collections depend on this function: it never changes.
pub(crate) fn shard_of(id: PointId, shards: u32) -> u32 {
    let hash = match id {
        PointId::Number(number) => mix(number),
        PointId::Uuid(bytes) => {
            let bits = u128::from_le_bytes(bytes);
            mix(bits as u64 ^ mix((bits >> 64) as u64))
        }
    };
    ((u128::from(hash) * u128::from(shards)) >> 64) as u32
}

/// One step of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// A collection under its own name, whichever alias led to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Collection {
    /// Its name.
    pub name: String,
    /// Its settings.
    pub config: CollectionConfig,
}

impl Collection {
    #[doc(hidden)]
    pub fn new(name: String, config: CollectionConfig) -> Self {
        Self { name, config }
    }
}

/// A change to the settings of a collection that exists.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ConfigChange {
    /// Indexes a payload field, in place of any index that the field has.
    AddPayloadIndex(PayloadIndex),
    /// Drops a field's index, if it has one.
    DropPayloadIndex(PayloadPath),
    /// Changes how many copies each shard has. `None` keeps a value.
    Replication {
        /// See [`CollectionConfig::replicas`].
        replicas: Option<u32>,
        /// See [`CollectionConfig::min_in_sync`].
        min_in_sync: Option<u32>,
    },
    /// Indexes a field of text, whose conditions then split it into words by these options.
    AddTextIndex(PayloadPath, TextOptions),
    /// Sets [`SparseConfig::idf`](crate::SparseConfig::idf) for the vector of this name.
    SetIdf(String, bool),
    /// Sets the keys of this JSON object in [`CollectionConfig::hints`]. A null removes one.
    #[doc(hidden)]
    PatchHints(String),
}

/// One step of an atomic change to the aliases.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AliasChange {
    /// Points an alias, new or not, at a collection.
    Set {
        /// The second name.
        alias: String,
        /// The collection's own name.
        collection: String,
    },
    /// Removes an alias.
    Remove(String),
    /// Gives an alias another name.
    Rename {
        /// The alias as it is.
        from: String,
        /// Its new name.
        to: String,
    },
}

/// Refuses a name of a collection, alias or node that could not safely be the name of a folder
/// and one part of a key.
#[doc(hidden)]
pub fn check_name(name: &str) -> Result<()> {
    let fault = if name.is_empty() || name.len() > MAX_NAME_BYTES {
        let length = name.len();
        return Err(Error::invalid(format_args!(
            "a name has {length} bytes; it must have from 1 to {MAX_NAME_BYTES}"
        )));
    } else if name.starts_with('.') {
        "starts with a dot".to_owned()
    } else if let Some(bad) = name.chars().find(|c| c.is_control() || r#"/\<>:"|?*"#.contains(*c)) {
        format!("contains {bad:?}")
    } else {
        return Ok(());
    };
    Err(Error::invalid(format_args!("the name {name:?} is not allowed: it {fault}")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Element, Metric};

    fn sharded(shards: u32) -> CollectionConfig {
        let space = Space { dimension: 4, element: Element::F32, metric: Metric::L2 };
        CollectionConfig { shards, ..CollectionConfig::new(space) }
    }

    #[test]
    fn the_shard_of_an_id_never_changes() {
        // The first output of SplitMix64 from seed 0 is 0xe220a8397b1dcdaf.
        assert_eq!(sharded(256).shard_of(0.into()), 0xe2);
        assert_eq!(sharded(1).shard_of(u64::MAX.into()), 0);
    }

    #[test]
    fn ids_with_a_pattern_spread_evenly() {
        let uuid = |n: u64| PointId::Uuid(u128::from(n).to_be_bytes());
        let patterns: [&dyn Fn(u64) -> PointId; 3] = [&|n| n.into(), &|n| (n << 32).into(), &uuid];
        for id in patterns {
            let mut counts = [0; 4];
            (0..8000).for_each(|n| counts[sharded(4).shard_of(id(n)) as usize] += 1);
            assert!(counts.iter().all(|count| (1800..2200).contains(count)), "{counts:?}");
        }
    }

    #[test]
    fn a_name_cannot_leave_its_folder() {
        for name in ["", ".", "..", "../x", "a/b", "a\\b", "a\0", "a\nb", &"x".repeat(256)] {
            assert!(check_name(name).is_err(), "{name:?}");
        }
        for name in ["books", "my books.v2", "книги", "-1"] {
            assert_eq!(check_name(name), Ok(()));
        }
    }
}
