//! safetensors, whose values are little-endian and in rows.
//!
//! ```text
//! u64 size of the header, {"NAME": {"dtype": "F32", "shape": [9, 4], "data_offsets": [0, 144]}},
//! the values, from which the offsets count
//! ```

use std::fs::File;
use std::io::Read;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::array::{Extent, row_major};
use super::files::DataFile;
use super::object::Object;
use super::tensors::{MAX_TENSORS, Tensor};
use crate::scalar::Scalar;

const MAX_HEADER_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
struct Entry {
    dtype: String,
    shape: Vec<u64>,
    data_offsets: [u64; 2],
}

pub fn list(data: &DataFile) -> Result<Vec<Tensor>> {
    const CUT_OFF: &str = "it is cut off in its header";
    let (mut file, mut size) = (File::open(&data.path)?, [0; 8]);
    file.read_exact(&mut size).ok().context(CUT_OFF)?;
    let header_bytes = u64::from_le_bytes(size);
    ensure!(
        header_bytes <= MAX_HEADER_BYTES,
        "it is not safetensors, or its header has more than {MAX_HEADER_BYTES} bytes"
    );
    let mut header = vec![0; header_bytes as usize];
    file.read_exact(&mut header).ok().context(CUT_OFF)?;
    let Object(entries) = serde_json::from_slice(&header).context("its header is damaged")?;
    ensure!(entries.len() <= MAX_TENSORS, "it has more than {MAX_TENSORS} arrays");

    let (file, start) = (Rc::new(file), 8 + header_bytes);
    let (data_bytes, mut promised_bytes) = (data.size_bytes.saturating_sub(start), 0);
    let mut tensors = Vec::new();
    for (name, json) in entries.into_iter().filter(|(name, _)| name != "__metadata__") {
        let Entry { dtype, shape, data_offsets: [begin, end] } =
            serde_json::from_str(json.get()).context("its header is damaged")?;
        ensure!(begin <= end, "its header is damaged: {name:?} ends before it starts");
        promised_bytes = promised_bytes.max(end);
        let file = file.clone();
        let open = Box::new(move |extent: Extent| {
            extent.check_size(end - begin)?;
            Ok(row_major(file.try_clone()?, start + begin, extent))
        });
        let scalar = scalar(&dtype).ok_or(format!("its type {dtype} is not read; save it as F32"));
        tensors.push(Tensor { name: name.into(), shape, scalar, open });
    }
    ensure!(
        promised_bytes == data_bytes,
        "it is cut off or too long: its header promises {promised_bytes} bytes, and it has {data_bytes}"
    );
    Ok(tensors)
}

fn scalar(dtype: &str) -> Option<Scalar> {
    if dtype == "BF16" {
        return Some(Scalar::BF16);
    }
    let mut letters = dtype.chars();
    let kind = letters.next()?.to_ascii_lowercase();
    Scalar::new(kind, letters.as_str().parse::<usize>().ok()? / 8)
}
