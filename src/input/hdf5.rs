//! HDF5, as ann-benchmarks lays it out: the datasets `train`, `test` and `neighbors`, and the
//! attribute `distance`.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::Metric;
use hdf5_pure::{Datatype, DatatypeByteOrder, File};

use super::array::{Array, Extent};
use crate::scalar::Scalar;
use crate::terminal::notice;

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
    let (kind, size, byte_order) = match dataset.datatype()? {
        Datatype::FloatingPoint { size, byte_order, .. } => ('f', size, byte_order),
        Datatype::FixedPoint { size, byte_order, layout } => {
            (if layout.signed { 'i' } else { 'u' }, size, byte_order)
        }
        _ => bail!("the dataset {name:?} does not hold numbers"),
    };
    let scalar = Scalar::new(kind, size as usize)
        .with_context(|| format!("the dataset {name:?} holds numbers of {size} bytes"))?;
    let shape = dataset.shape()?;
    ensure!(shape.len() == 2, "the dataset {name:?} has shape {shape:?}, not [rows, dimension]");
    let extent = Extent::new(scalar, shape[0], shape[1])?;
    let mut array =
        Array::new(extent, move |first, count| Ok(dataset.read_raw_rows(first, count as u64)?));
    array.big_endian = byte_order == DatatypeByteOrder::BigEndian;
    array.metric = metric(&file, path);
    Ok(array)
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
