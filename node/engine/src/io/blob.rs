//! Files that are read whole.
//!
//! ```text
//! header | body | CRC-32C of the body, u32
//! ```

use crc_fast::{CrcAlgorithm, Digest};
use dvs_shared::Result;

use super::{Access, FileKind, Folder, Format, Handle, header};

/// Writes and syncs a file whose body is `parts`, joined. The caller syncs the folder.
pub(crate) fn write(folder: &Folder, name: &str, kind: FileKind, parts: &[&[u8]]) -> Result<()> {
    let file = folder.file(name, Access::Create)?;
    file.write_at(&header::encode(kind.format(), kind), 0)?;
    let mut offset = header::BYTES as u64;
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    for part in parts {
        file.write_at(part, offset)?;
        digest.update(part);
        offset += part.len() as u64;
    }
    file.write_at(&(digest.finalize() as u32).to_le_bytes(), offset)?;
    file.sync()
}

/// Checks a file's header, and gives its format and the size of its body.
pub(crate) fn read_header(file: &Handle, kind: FileKind) -> Result<(Format, usize)> {
    let mut start = [0; header::BYTES];
    file.read_at(&mut start, 0)?;
    let format = header::check(file.path(), &start, kind)?;
    let size = (file.size_bytes()? as usize).checked_sub(header::BYTES + 4);
    Ok((format, size.ok_or_else(|| file.damaged("it ends too early"))?))
}

/// Reads and checks a body, whose size [`read_header`] gave.
pub(crate) fn read_into(file: &Handle, body: &mut [u8]) -> Result<()> {
    file.read_at(body, header::BYTES as u64)?;
    check_sum(file, header::BYTES + body.len(), header::checksum(body))
}

/// A file's format, and its checked body.
pub(crate) fn read(file: &Handle, kind: FileKind) -> Result<(Format, Vec<u8>)> {
    let (format, size_bytes) = read_header(file, kind)?;
    let mut body = vec![0; size_bytes];
    read_into(file, &mut body)?;
    Ok((format, body))
}

/// Checks a file without holding it in memory.
pub(crate) fn verify(file: &Handle, kind: FileKind) -> Result<()> {
    let (_, size_bytes) = read_header(file, kind)?;
    let end = header::BYTES + size_bytes;
    let (mut digest, mut chunk) =
        (Digest::new(CrcAlgorithm::Crc32Iscsi), vec![0; end.min(1 << 20)]);
    for start in (header::BYTES..end).step_by(1 << 20) {
        let chunk = &mut chunk[..(end - start).min(1 << 20)];
        file.read_at(chunk, start as u64)?;
        digest.update(chunk);
    }
    check_sum(file, end, digest.finalize() as u32)
}

fn check_sum(file: &Handle, offset: usize, computed: u32) -> Result<()> {
    let mut stored = [0; 4];
    file.read_at(&mut stored, offset as u64)?;
    if stored == computed.to_le_bytes() {
        Ok(())
    } else {
        Err(file.damaged("its checksum does not match"))
    }
}
