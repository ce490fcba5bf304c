//! Codes: the lossy form of each vector that stays in RAM and steers the search.
//!
//! All of it works in *code space*: a vector's dimensions in the codebook's order, scaled to unit
//! length under cosine and dot. Distances there are always squared Euclidean ones.

mod codebook;
mod expand;
mod grouping;
mod kmeans;
mod sample;
mod sketch;
mod table;

pub(crate) use codebook::Codebook;
pub(crate) use expand::Expander;
pub(crate) use kmeans::Centroids;
pub(crate) use sample::Sample;
pub(crate) use sketch::Sketcher;
pub(crate) use table::{Distances, Table};
