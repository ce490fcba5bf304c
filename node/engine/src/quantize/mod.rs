//! Codes: the lossy form of each vector that stays in RAM and steers the search.
//!
//! A vector takes these steps to its code. Distances after the first are squared Euclidean ones.
//!
//! 1. Under cosine and dot it is scaled to unit length.
//! 2. It is taken relative to the origin and the scale of its [frame](frames).
//! 3. A [rotation] keeps its principal components, if the model has one.
//! 4. The [codebook] puts the values in its own order. That is *code space*.

mod codebook;
mod expand;
mod frames;
mod grouping;
mod kmeans;
mod quantizer;
mod rotation;
mod sample;
mod sketch;
mod table;

pub(crate) use codebook::Codebook;
pub(crate) use expand::Expander;
pub(crate) use frames::FrameNo;
pub(crate) use kmeans::Centroids;
pub(crate) use quantizer::{Projected, Quantizer};
pub(crate) use sample::Sample;
pub(crate) use sketch::Sketcher;
pub(crate) use table::{Distances, Table};
