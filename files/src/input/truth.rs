//! Ground truth: the true neighbours of each query, nearest first.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::PointId;
use serde_json::value::RawValue;

use super::array::Array;
use super::files::{DataFile, uncompressed_name};
use super::json::{JsonValues, parse_id};
use super::panics::catch_panic;
use super::text::Text;
use super::{RowId, hdf5, npy, packed};
use crate::format::Format;
use crate::id::IdStyle;
use crate::scalar::Scalar;

/// The first `k` neighbours of each query. A list is shorter if fewer points exist or match.
pub fn read_truth(path: &Path, k: usize, style: IdStyle) -> Result<Vec<Vec<PointId>>> {
    let name = || path.display().to_string();
    let file = DataFile::new(path, Some(Format::of(uncompressed_name(path)).with_context(name)?))?;
    let read = || match file.format {
        Format::Bin(scalar) => from_array(packed::open_bin(&file.path, scalar, true)?, k),
        Format::Vecs(scalar) => from_array(packed::open_vecs(&file.path, scalar)?, k),
        Format::Npy => from_array(npy::open(&file)?, k),
        Format::Hdf5 => from_array(hdf5::open(&file.path, None, "neighbors")?, k),
        Format::JsonLines => {
            from_search_output(JsonValues::new(Text::open(&file.path, None)?), k, style)
        }
        _ => bail!("ground truth is read from ibin, ivecs, npy, hdf5 and jsonl files"),
    };
    catch_panic(read).with_context(name)
}

fn from_array(mut array: Array, k: usize) -> Result<Vec<Vec<PointId>>> {
    let (scalar, columns) = (array.extent.scalar, array.extent.columns);
    ensure!(scalar.kind() != 'f' && scalar.size_bytes() >= 2, "it holds vectors, not ids");
    ensure!(columns >= k, "it has {columns} neighbours a query, too few for -k {k}");
    // Short lists are padded with -1.
    let is_padding = |id: i128| id < 0 || (scalar == Scalar::U32 && id == u32::MAX.into());
    let mut truth = Vec::new();
    while let Some(row) = array.next_row().with_context(|| format!("row {}", truth.len()))? {
        let ids = row.chunks_exact(scalar.size_bytes()).take(k).map(|id| scalar.integer(id));
        truth.push(ids.filter(|id| !is_padding(*id)).map(|id| (id as u64).into()).collect());
    }
    Ok(truth)
}

fn from_search_output(
    mut values: JsonValues,
    k: usize,
    style: IdStyle,
) -> Result<Vec<Vec<PointId>>> {
    #[derive(serde::Deserialize)]
    struct Answer<'a> {
        #[serde(borrow)]
        ids: Vec<&'a RawValue>,
    }
    let mut next = || -> Result<Option<Vec<PointId>>> {
        let Some(json) = values.next()? else { return Ok(None) };
        let Answer { ids } = serde_json::from_str(json).ok().context("it has no list \"ids\"")?;
        let id = |json| match parse_id(json)? {
            RowId::Known(id) => Ok(id),
            RowId::Text(text) => Ok(style.parse(&text)?.0),
        };
        ids.into_iter().take(k).map(id).collect::<Result<_>>().map(Some)
    };
    let truth = std::iter::from_fn(|| next().transpose()).collect::<Result<_>>();
    truth.with_context(|| format!("line {}", values.line()))
}
