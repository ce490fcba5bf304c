//! NumPy's `.npy`, in either byte order and either memory order.
//!
//! ```text
//! "\x93NUMPY", u8 major, u8 minor, header length (u16 in version 1, else u32),
//! "{'descr': '<f4', 'fortran_order': False, 'shape': (1000, 128), }", the values
//! ```

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::array::{Array, Extent};
use super::packed::row_major;
use crate::scalar::Scalar;

const MAX_HEADER_BYTES: u64 = 1 << 16;

pub fn open(path: &Path) -> Result<Array> {
    let file = File::open(path)?;
    let mut head = Vec::new();
    (&file).take(MAX_HEADER_BYTES).read_to_end(&mut head)?;
    let (text_start, text_bytes) = match head.strip_prefix(b"\x93NUMPY") {
        Some(&[1, _, a, b, ..]) => (10, u16::from_le_bytes([a, b]) as usize),
        Some(&[2 | 3, _, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => bail!("it does not start as a .npy file of version 1, 2 or 3 does"),
    };
    let text = head[text_start..].get(..text_bytes).context("its header is cut off or too long")?;
    let header = Header::parse(&String::from_utf8_lossy(text))?;
    let (start, extent) = ((text_start + text_bytes) as u64, header.extent);
    extent.check_size(file.metadata()?.len().saturating_sub(start))?;
    let order = if header.fortran_order { column_major } else { row_major };
    let mut array = order(file, start, extent);
    array.big_endian = header.big_endian;
    Ok(array)
}

fn column_major(file: File, start: u64, extent: Extent) -> Array {
    let (size, row_bytes) = (extent.scalar.size_bytes(), extent.row_bytes() as usize);
    Array::new(extent, move |first, count| {
        let (mut block, mut values) = (vec![0; count * row_bytes], vec![0; count * size]);
        for column in 0..extent.columns {
            let offset = (column as u64 * extent.rows + first) * size as u64;
            file.read_exact_at(&mut values, start + offset)?;
            for (row, value) in block.chunks_exact_mut(row_bytes).zip(values.chunks_exact(size)) {
                row[column * size..][..size].copy_from_slice(value);
            }
        }
        Ok(block)
    })
}

struct Header {
    extent: Extent,
    big_endian: bool,
    fortran_order: bool,
}

impl Header {
    fn parse(text: &str) -> Result<Self> {
        let text: String = text.replace('"', "'").split_whitespace().collect();
        let between = |before: &str, after: &[char]| text.split_once(before)?.1.split(after).next();
        let descr = between("'descr':'", &['\'']).unwrap_or("records");
        let mut letters = descr.trim_start_matches(['<', '>', '|', '=']).chars();
        let scalar = letters.next().zip(letters.as_str().parse().ok());
        let scalar =
            scalar.and_then(|(kind, size)| Scalar::new(kind, size)).with_context(|| {
                format!(
                    "its dtype ({descr}) is not a float or an integer; save np.stack(array) as one"
                )
            })?;
        let order = between("'fortran_order':", &[',', '}']);
        ensure!(matches!(order, Some("True" | "False")), "its header gives no memory order");
        let shape = between("'shape':(", &[')']).context("its header gives no shape")?;
        let sizes = shape.split_terminator(',').map(|size| size.trim_end_matches('L').parse());
        let (rows, columns) = match sizes.collect::<Result<Vec<u64>, _>>().as_deref() {
            Ok(&[columns]) => (1, columns),
            Ok(&[rows, columns] | &[rows, 1, columns]) => (rows, columns),
            _ => bail!("its shape is ({shape}), not (rows, dimension)"),
        };
        Ok(Self {
            extent: Extent::new(scalar, rows, columns)?,
            big_endian: descr.starts_with('>'),
            fortran_order: order == Some("True"),
        })
    }
}
