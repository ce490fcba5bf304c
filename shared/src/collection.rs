//! What a collection is: its name, its settings, and which shard owns an id.

use serde::{Deserialize, Serialize};

use crate::{
    Error, IndexOptions, MAX_PAYLOAD_INDEXES, PayloadIndex, PayloadPath, PointId, Result, Space,
    VectorConfig,
};

/// The most shards of one collection.
pub const MAX_SHARDS: u32 = 1024;

/// The most copies of one shard.
pub const MAX_REPLICAS: u32 = 7;

/// The longest name of a collection, an alias or a vector, in bytes.
pub const MAX_NAME_BYTES: usize = 255;

/// A collection's settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CollectionConfig {
    /// The shape of its vectors.
    pub space: Space,
    /// How its indexes are built.
    pub index: IndexOptions,
    /// The parts that it is split into, from 1 to [`MAX_SHARDS`].
    pub shards: u32,
    /// Copies wanted of each shard, from 1 to [`MAX_REPLICAS`]. Each is on another node.
    pub replicas: u32,
    /// The fewest copies that must hold a write before it is acknowledged.
    pub min_in_sync: u32,
    /// The name under which HTTP clients know the vector, if they gave it one.
    pub vector_name: Option<String>,
    /// The payload fields that are indexed.
    pub payload_indexes: Vec<PayloadIndex>,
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
        }
    }

    /// One shard and one copy of a collection with this vector.
    pub fn of(vector: VectorConfig) -> Self {
        let (space, index) = vector.into_parts();
        Self { index, ..Self::new(space) }
    }

    /// The settings of its dense vector, if it has one. Every collection of this release does.
    pub fn vector(&self) -> Option<VectorConfig> {
        Some(VectorConfig::from_parts(self.space, self.index))
    }

    /// Refuses settings that are outside their limits.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        self.index.check(&self.space)?;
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
        let name_bytes = self.vector_name.as_ref().map_or(0, String::len);
        within("the length of the vector's name", name_bytes, 0, MAX_NAME_BYTES)
    }

    /// The shard that owns `id`. Stored collections depend on this function: it never changes.
    #[doc(hidden)]
    pub fn shard_of(&self, id: PointId) -> u32 {
        let hash = match id {
            PointId::Number(number) => mix(number),
            PointId::Uuid(bytes) => {
                let bits = u128::from_le_bytes(bytes);
                mix(bits as u64 ^ mix((bits >> 64) as u64))
            }
        };
        ((u128::from(hash) * u128::from(self.shards)) >> 64) as u32
    }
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
