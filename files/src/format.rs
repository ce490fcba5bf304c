//! The kinds of data file, as their names tell them.

use std::path::Path;
use std::str::FromStr;

use dvs_shared::{Element, Error, Metric};
use serde::{Deserialize, Serialize};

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

/// What an export says about its collection under the key [`ExportMetadata::KEY`], so that a build from it
/// makes the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExportMetadata {
    version: u32,
    pub element: Element,
    pub metric: Metric,
}

impl ExportMetadata {
    pub const KEY: &str = "_dvs";

    pub fn new(element: Element, metric: Metric) -> Self {
        Self { version: 1, element, metric }
    }

    pub fn from_json(json: &str) -> anyhow::Result<Self> {
        match serde_json::from_str(json) {
            Ok(origin @ Self { version: 1, .. }) => Ok(origin),
            _ => anyhow::bail!("its {:?} entry is damaged or from a newer dvs", Self::KEY),
        }
    }
}
