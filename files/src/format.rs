//! The kinds of data file, as their names tell them.

use std::path::Path;
use std::str::FromStr;

use dvs_shared::{Element, Error, Metric, NamedVector, Schema, Space};
use serde::{Deserialize, Serialize};

use crate::id::IdStyle;
use crate::scalar::Scalar;

const KNOWN: &str = "fbin, f16bin, u8bin, i8bin, ibin, fvecs, bvecs, ivecs, npy, npz, \
                     safetensors, parquet, arrow, feather, jsonl, csv, tsv, hdf5 and DiskANN's index";

/// A kind of data file. It parses from an extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Two counts, then the rows.
    Bin(Scalar),
    /// Each row after its dimension.
    Vecs(Scalar),
    /// NumPy's array.
    Npy,
    /// A zip archive of NumPy's arrays.
    Npz,
    /// Named arrays after a header of JSON.
    Safetensors,
    /// HDF5, as ann-benchmarks lays it out.
    Hdf5,
    /// Columns, in groups of rows.
    Parquet,
    /// Arrow IPC as a file or a stream, or Feather.
    Arrow,
    /// An array or an object for each row.
    JsonLines,
    /// Cells between commas, semicolons, tabs, bars or spaces.
    Table,
    /// DiskANN's disk index, with its graph.
    DiskAnn,
}

impl Format {
    /// The format that the extension of `path` tells.
    pub fn of(path: &Path) -> Result<Self, Error> {
        path.extension().unwrap_or_default().to_string_lossy().parse()
    }

    pub(crate) fn is_text(self) -> bool {
        matches!(self, Self::JsonLines | Self::Table)
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(extension: &str) -> Result<Self, Error> {
        Ok(match extension.trim_start_matches('.').to_lowercase().as_str() {
            "fbin" => Self::Bin(Scalar::F32),
            "f16bin" => Self::Bin(Scalar::F16),
            "u8bin" => Self::Bin(Scalar::U8),
            "i8bin" => Self::Bin(Scalar::I8),
            "ibin" => Self::Bin(Scalar::U32),
            "fvecs" => Self::Vecs(Scalar::F32),
            "bvecs" => Self::Vecs(Scalar::U8),
            "ivecs" => Self::Vecs(Scalar::I32),
            "npy" => Self::Npy,
            "npz" => Self::Npz,
            "safetensors" => Self::Safetensors,
            "hdf5" | "h5" => Self::Hdf5,
            "parquet" | "parq" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "jsonl" | "ndjson" | "json" => Self::JsonLines,
            "csv" | "tsv" | "tab" | "txt" => Self::Table,
            "index" | "diskann" => Self::DiskAnn,
            "" => return Err(Error::invalid("it has no extension that tells its format")),
            _ => {
                return Err(Error::invalid(format_args!(
                    "{extension:?} is no known format (those are {KNOWN})"
                )));
            }
        })
    }
}

/// What an export says about its collection under the key [`ExportMetadata::KEY`], so that a build
/// from it makes the same one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExportMetadata {
    /// 1 for a plain collection, which every release can read, and 2 for any other.
    version: u32,
    /// With `metric`, that of a plain collection's vector.
    pub element: Element,
    pub metric: Metric,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vectors: Option<Vec<NamedVector>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub string_ids: bool,
}

impl ExportMetadata {
    pub const KEY: &str = "_dvs";

    pub fn new(schema: &Schema, ids: IdStyle) -> Self {
        let Space { element, metric, .. } = schema.plain().unwrap_or(Space::PLACEHOLDER);
        let mut vectors = schema.vectors().to_vec();
        if let Some(space) = schema.plain() {
            // The flags of a build shape the index of a plain collection.
            vectors[0].kind = dvs_shared::VectorKind::Dense(space.into());
        }
        let version = if schema.plain().is_some() { 1 } else { 2 };
        let string_ids = ids == IdStyle::Strings;
        Self { version, element, metric, vectors: Some(vectors), string_ids }
    }

    pub fn from_json(json: &str) -> anyhow::Result<Self> {
        let is_sound = |origin: &Self| match (origin.version, &origin.vectors) {
            (1 | 2, Some(vectors)) => Schema::new(vectors.clone()).check().is_ok(),
            (version, vectors) => version == 1 && vectors.is_none(),
        };
        match serde_json::from_str(json).ok().filter(is_sound) {
            Some(origin) => Ok(origin),
            None => anyhow::bail!("its {:?} entry is damaged or from a newer dvs", Self::KEY),
        }
    }

    pub fn is_plain(&self) -> bool {
        self.version == 1
    }

    /// The name of a plain collection's vector.
    pub fn plain_name(&self) -> Option<&str> {
        Some(&self.vectors.as_ref().filter(|_| self.is_plain())?.first()?.name)
    }
}

/// The column that has the vector of this name, in the export of a collection that is not plain.
pub fn vector_column(name: &str) -> String {
    if name.is_empty() { "vector".into() } else { format!("vector_{name}") }
}
