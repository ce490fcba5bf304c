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

/// The format versions that this build reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u16)]
pub(crate) enum Format {
    V1 = 1,
    V2 = 2,
}

impl Format {
    /// Oldest first.
    const ALL: [Self; 2] = [Self::V1, Self::V2];
    const NEWEST: u16 = Self::ALL[Self::ALL.len() - 1] as u16;
}

/// CRC-32C, the checksum of every page and file.
#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

pub(crate) fn encode(format: Format, kind: FileKind) -> [u8; BYTES] {
    let mut header = [0; BYTES];
    header[..4].copy_from_slice(&MAGIC);
    header[4..6].copy_from_slice(&(format as u16).to_le_bytes());
    header[6..8].copy_from_slice(&(kind as u16).to_le_bytes());
    let sum = checksum(&header[..8]);
    header[8..].copy_from_slice(&sum.to_le_bytes());
    header
}

/// Checks that `bytes`, the start of the file at `path`, are the header of a `kind` file, and
/// gives its format.
pub(crate) fn check(path: &Path, bytes: &[u8], kind: FileKind) -> Result<Format> {
    let header = bytes.first_chunk::<BYTES>().filter(|header| {
        header[..4] == MAGIC && header[8..] == checksum(&header[..8]).to_le_bytes()
    });
    let header = header.ok_or_else(|| Error::damaged(path, "it has no valid header"))?;
    let version = u16::from_le_bytes([header[4], header[5]]);
    if version > Format::NEWEST {
        return Err(Error::invalid(format_args!(
            "{} has format version {version}, but this dvs reads up to {}: upgrade dvs",
            path.display(),
            Format::NEWEST
        )));
    }
    // Only the manifest has more than one layout.
    let mut formats = Format::ALL.into_iter();
    let format = formats.find(|&format| *header == encode(format, kind));
    let format = format.filter(|&format| format == kind.format() || kind == FileKind::Manifest);
    format.ok_or_else(|| Error::damaged(path, format_args!("it is not a {kind:?} file")))
}

#[cfg(test)]
mod tests {
    use dvs_shared::ErrorKind;

    use super::*;

    #[test]
    fn every_version_up_to_the_newest_is_read_and_no_other() {
        let read = |version: u16| {
            let mut header = [&MAGIC[..], &version.to_le_bytes(), &[0, 0]].concat();
            header.extend(checksum(&header).to_le_bytes());
            let format = check(Path::new("manifest"), &header, FileKind::Manifest);
            format.map(|format| format as u16).map_err(|error| error.kind())
        };
        (1..=Format::NEWEST).for_each(|version| assert_eq!(read(version), Ok(version)));
        assert_eq!(read(0), Err(ErrorKind::Damaged));
        assert_eq!(read(Format::NEWEST + 1), Err(ErrorKind::Invalid));
    }
}
