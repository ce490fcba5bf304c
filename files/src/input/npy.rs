//! NumPy's `.npy`, in either byte order and either memory order.
//!
//! ```text
//! "\x93NUMPY", u8 major, u8 minor, header length (u16 in version 1, else u32),
//! "{'descr': '<f4', 'fortran_order': False, 'shape': (1000, 128), }", the values
//! ```

use std::fs::File;
use std::io::Read;

use anyhow::{Context, Result, bail, ensure};

use super::array::{Array, Extent, column_major, row_major};
use super::files::DataFile;
use crate::notice::notice;
use crate::scalar::Scalar;

const MAX_HEADER_BYTES: usize = 1 << 16;
/// NumPy has no bf16 of its own, and saves that of `ml_dtypes` and JAX as two opaque bytes.
const BF16: &str = "V2";

pub fn open(data: &DataFile) -> Result<Array> {
    let mut file = File::open(&data.path)?;
    let header = Header::read(&mut file)?;
    let extent = Extent::of_shape(header.scalar().map_err(anyhow::Error::msg)?, &header.shape)?;
    extent.check_size(data.size_bytes.saturating_sub(header.size_bytes))?;
    header.announce(&data.label);
    let order = if header.fortran_order { column_major } else { row_major };
    let mut array = order(file, header.size_bytes, extent);
    array.big_endian = header.is_big_endian();
    Ok(array)
}

pub struct Header {
    /// Of all that comes before the values.
    pub size_bytes: u64,
    pub shape: Vec<u64>,
    pub fortran_order: bool,
    descr: String,
}

impl Header {
    pub fn read(file: &mut impl Read) -> Result<Self> {
        const CUT_OFF: &str = "its header is cut off or too long";
        let (mut start, mut length) = ([0; 8], [0; 4]);
        let length_bytes = match (file.read_exact(&mut start), start.strip_prefix(b"\x93NUMPY")) {
            (Ok(()), Some([1, _])) => 2,
            (Ok(()), Some([2 | 3, _])) => 4,
            _ => bail!("it does not start as a .npy file of version 1, 2 or 3 does"),
        };
        file.read_exact(&mut length[..length_bytes]).ok().context(CUT_OFF)?;
        let text_bytes = u32::from_le_bytes(length) as usize;
        ensure!(text_bytes <= MAX_HEADER_BYTES, CUT_OFF);
        let mut text = vec![0; text_bytes];
        file.read_exact(&mut text).ok().context(CUT_OFF)?;

        let text = String::from_utf8_lossy(&text).replace('"', "'");
        let text: String = text.split_whitespace().collect();
        let between = |before: &str, after: &[char]| text.split_once(before)?.1.split(after).next();
        let order = between("'fortran_order':", &[',', '}']);
        ensure!(matches!(order, Some("True" | "False")), "its header gives no memory order");
        let shape = between("'shape':(", &[')']).context("its header gives no shape")?;
        let sizes = shape.split_terminator(',').map(|size| size.trim_end_matches('L').parse().ok());
        Ok(Self {
            size_bytes: (start.len() + length_bytes + text_bytes) as u64,
            shape: sizes.collect::<Option<_>>().context("its header gives no shape")?,
            fortran_order: order == Some("True"),
            descr: between("'descr':'", &['\'']).unwrap_or("records").into(),
        })
    }

    fn type_code(&self) -> &str {
        self.descr.trim_start_matches(['<', '>', '|', '='])
    }

    pub fn is_big_endian(&self) -> bool {
        self.descr.starts_with('>')
    }

    pub fn scalar(&self) -> Result<Scalar, String> {
        let (mut letters, descr) = (self.type_code().chars(), &self.descr);
        let scalar = letters.next().zip(letters.as_str().parse().ok());
        let scalar = scalar.and_then(|(kind, size)| Scalar::new(kind, size));
        scalar.or((self.type_code() == BF16).then_some(Scalar::BF16)).ok_or_else(|| {
            format!("its dtype ({descr}) is not a float or an integer; save np.stack(array) as one")
        })
    }

    pub fn announce(&self, label: &str) {
        if self.type_code() == BF16 {
            notice(format_args!("{label}: its opaque values of two bytes are read as bf16"));
        }
    }
}
