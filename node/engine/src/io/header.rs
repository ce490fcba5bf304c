//! The first bytes of every file.
//!
//! ```text
//! "dvs\0" | format version u16 | file kind u16 | CRC-32C of those 8 bytes, u32
//! ```
//!
//! The header has a checksum of its own, so that a flipped bit is never taken for a newer format.

use std::path::Path;

use dvs_shared::{Error, Result};

use super::FileKind;

pub(crate) const BYTES: usize = 12;
const MAGIC: [u8; 4] = *b"dvs\0";
const FORMAT_VERSION: u16 = 1;

/// CRC-32C, the checksum of every page and file.
#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

pub(crate) fn encode(kind: FileKind) -> [u8; BYTES] {
    let mut header = [0; BYTES];
    header[..4].copy_from_slice(&MAGIC);
    header[4..6].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
    header[6..8].copy_from_slice(&(kind as u16).to_le_bytes());
    let sum = checksum(&header[..8]);
    header[8..].copy_from_slice(&sum.to_le_bytes());
    header
}

/// Checks that `bytes`, the start of the file at `path`, are the header of a `kind` file.
pub(crate) fn check(path: &Path, bytes: &[u8], kind: FileKind) -> Result<()> {
    let header = bytes.first_chunk::<BYTES>().filter(|header| {
        header[..4] == MAGIC && header[8..] == checksum(&header[..8]).to_le_bytes()
    });
    let header = header.ok_or_else(|| Error::damaged(path, "it has no valid header"))?;
    let version = u16::from_le_bytes([header[4], header[5]]);
    if version > FORMAT_VERSION {
        return Err(Error::invalid(format_args!(
            "{} has format version {version}, but this dvs reads up to {FORMAT_VERSION}: upgrade dvs",
            path.display()
        )));
    }
    if *header != encode(kind) {
        return Err(Error::damaged(path, format_args!("it is not a {kind:?} file")));
    }
    Ok(())
}
