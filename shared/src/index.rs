//! How an index is built, and what is reported about it.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, Space};

/// The most neighbours that one point can have in the graph.
pub const MAX_DEGREE: u32 = 256;

/// The lossless codecs that an index may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Codecs {
    /// Whichever a sample shows to be smallest.
    #[default]
    Auto,
    /// Those of the DecoupleVS paper: XOR and Huffman for vectors, Elias-Fano for neighbours.
    Paper,
}

/// The choices that shape an index. `None` leaves one to the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexOptions {
    /// The most neighbours of one point, from 2 to [`MAX_DEGREE`].
    pub degree: Option<u32>,
    /// The size of each point's code in RAM, from 1 to the dimension, and at most 256.
    pub code_bytes: Option<u32>,
    /// The lossless codecs.
    pub codecs: Codecs,
}

impl IndexOptions {
    /// Refuses options that are outside their limits for `space`.
    #[doc(hidden)]
    pub fn check(&self, space: &Space) -> Result<()> {
        space.check()?;
        if let Some(degree) = self.degree.filter(|degree| !(2..=MAX_DEGREE).contains(degree)) {
            return Err(Error::invalid(format_args!(
                "the degree is {degree}; it must be from 2 to {MAX_DEGREE}"
            )));
        }
        let most = space.dimension.min(256) as u32;
        if let Some(bytes) = self.code_bytes.filter(|bytes| !(1..=most).contains(bytes)) {
            return Err(Error::invalid(format_args!(
                "the code size is {bytes} bytes; for dimension {} it must be from 1 to {most}",
                space.dimension
            )));
        }
        Ok(())
    }
}

/// Bytes on disk, by what they hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ComponentBytes {
    /// Compressed vectors, each with its id.
    pub vectors: u64,
    /// Compressed neighbour lists.
    pub graph: u64,
    /// Codes, the codebook and the cells with their entry graph.
    pub codes: u64,
    /// The map from ids to slots.
    pub ids: u64,
    /// Compressed payloads.
    pub payloads: u64,
    /// The write-ahead log.
    pub log: u64,
    /// The manifest and everything else.
    pub other: u64,
}

impl ComponentBytes {
    /// All components together.
    pub fn total(&self) -> u64 {
        self.vectors + self.graph + self.codes + self.ids + self.payloads + self.log + self.other
    }
}

impl AddAssign for ComponentBytes {
    fn add_assign(&mut self, more: Self) {
        self.vectors += more.vectors;
        self.graph += more.graph;
        self.codes += more.codes;
        self.ids += more.ids;
        self.payloads += more.payloads;
        self.log += more.log;
        self.other += more.other;
    }
}

/// How far a build, merge, GC or rebuild has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// What it is doing, in a few words.
    pub phase: String,
    /// The estimated share of the whole job that is done, from 0 to 1.
    pub fraction: f32,
}
