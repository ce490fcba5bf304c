//! HDF5, as ann-benchmarks lays it out: the datasets `train`, `test` and `neighbors`, and the
//! attribute `distance`.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::Metric;
use hdf5_pure::{Chunk, Dataset, Datatype, DatatypeByteOrder, File, Layout};

use super::array::{Array, Extent};
use super::columns::listed;
use crate::notice::notice;
use crate::scalar::Scalar;

/// A chunk is unpacked whole, for each block of rows that it has a part of.
const MAX_CHUNK_BYTES: u64 = 64 << 20;
const USUAL_DATASETS: [&str; 4] = ["train", "test", "neighbors", "distances"];

/// Opens the dataset that is `wanted`, or else the `usual` one, or else the only one.
pub fn open(path: &Path, wanted: Option<&str>, usual: &str) -> Result<Array> {
    let file = File::open_streaming(path).context("it cannot be read as HDF5")?;
    let names = file.root().datasets()?;
    let name = match (wanted, names.as_slice()) {
        (None, [only]) => only,
        _ => wanted.unwrap_or(usual),
    };
    let dataset = file.dataset(name).ok().with_context(|| {
        format!("it has no dataset {name:?}, but {names:?}; choose one with --vector-column")
    })?;
    let others: Vec<&String> =
        names.iter().filter(|it| *it != name && !USUAL_DATASETS.contains(&it.as_str())).collect();
    if !others.is_empty() {
        let (path, others) = (path.display(), listed(&others));
        notice(format_args!("{path}: the dataset {name:?} is read; left out: {others}"));
    }
    let datatype = dataset.datatype()?;
    let is_bf16 = matches!(
        &datatype,
        Datatype::FloatingPoint { size: 2, layout, .. } if layout.exponent_size == 8
    );
    let (kind, size, byte_order) = match datatype {
        Datatype::FloatingPoint { size, byte_order, .. } => ('f', size, byte_order),
        Datatype::FixedPoint { size, byte_order, layout } => {
            (if layout.signed { 'i' } else { 'u' }, size, byte_order)
        }
        _ => bail!("the dataset {name:?} does not hold numbers"),
    };
    let scalar = is_bf16
        .then_some(Scalar::BF16)
        .or(Scalar::new(kind, size as usize))
        .with_context(|| format!("the dataset {name:?} holds numbers of {size} bytes"))?;
    let shape = dataset.shape()?;
    ensure!(shape.len() == 2, "the dataset {name:?} has shape {shape:?}, not [rows, dimension]");
    let extent = Extent::new(scalar, shape[0], shape[1])?;
    check_storage(&dataset, extent, path.metadata()?.len())
        .with_context(|| format!("the dataset {name:?}"))?;
    let mut array =
        Array::new(extent, move |first, count| Ok(dataset.read_raw_rows(first, count as u64)?));
    array.big_endian = byte_order == DatatypeByteOrder::BigEndian;
    array.metric = metric(&file, path);
    Ok(array)
}

/// HDF5 reads what was never written as zeros, so a small file could give any number of rows.
fn check_storage(dataset: &Dataset, extent: Extent, file_bytes: u64) -> Result<()> {
    let is_whole = match dataset.layout()? {
        Layout::Contiguous { address, .. } => address.is_some_and(|start| {
            extent.rows.saturating_mul(extent.row_bytes()).saturating_add(start) <= file_bytes
        }),
        Layout::Chunked { chunk_shape, .. } => {
            let [rows @ 1..=u64::MAX, columns @ 1..=u64::MAX] = chunk_shape[..] else {
                bail!("its chunks have the shape {chunk_shape:?}")
            };
            let values = rows.saturating_mul(columns);
            ensure!(
                values <= MAX_CHUNK_BYTES / extent.scalar.size_bytes() as u64,
                "its chunks have more than {MAX_CHUNK_BYTES} bytes; \
                 convert the file with `h5repack -f NONE -l CONTI OLD NEW`"
            );
            let across = (extent.columns as u64).div_ceil(columns);
            let wanted = extent.rows.div_ceil(rows).saturating_mul(across);
            // The library cannot list the chunks under every kind of index.
            let is_stored = |it: &Chunk| it.address.saturating_add(it.storage_size) <= file_bytes;
            let are_whole =
                |all: Vec<Chunk>| all.len() as u64 >= wanted && all.iter().all(is_stored);
            wanted <= file_bytes && dataset.chunks().ok().is_none_or(are_whole)
        }
        _ => true,
    };
    ensure!(
        is_whole || extent.rows == 0,
        "it is cut off, or was not written to its end; it promises {} rows",
        extent.rows
    );
    Ok(())
}

fn metric(file: &File, path: &Path) -> Option<Metric> {
    match file.root().attrs().ok()?.get("distance")?.as_str()? {
        "euclidean" | "l2" => Some(Metric::L2),
        "angular" | "cosine" => Some(Metric::Cosine),
        "dot" | "ip" => Some(Metric::Dot),
        other => {
            notice(format_args!("{}: dvs does not have its distance, {other:?}", path.display()));
            None
        }
    }
}
