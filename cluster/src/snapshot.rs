//! What both ends agree on when a snapshot is read file by file.
//!
//! An index file never changes, so a reader that has one with the same name, size and fingerprint
//! keeps it. Logs and the manifest do change, and are always read again. The manifest's fingerprint
//! therefore has another use: it tells one collection from another.

use dvs_shared::service::FileInfo;
use dvs_shared::{Client, CollectionConfig, Error, Piece, Result};

/// The size of each piece of a file but its last.
pub const PIECE_BYTES: u64 = 1 << 20;

/// The pieces of one snapshot that a reader asks for at once.
pub const READS_IN_FLIGHT: usize = 4;

const MANIFEST: &str = "manifest";

/// Whether a file of this name can be kept from an earlier snapshot.
pub fn is_immutable(name: &str) -> bool {
    name != MANIFEST && !name.ends_with(".log")
}

/// Is the same for all snapshots of one shard, and differs for a collection that was made again.
pub fn origin(files: &[FileInfo]) -> Option<u64> {
    files.iter().find(|file| file.name == MANIFEST).map(|file| file.fingerprint)
}

/// Whether two [`origin`]s are of one collection. The upper half of each outlasts a resharding: in a
/// collection folder it stands for that folder, and the lower half for the shard's own.
pub fn is_same_origin(now: u64, then: u64, was_resharded: bool) -> bool {
    if was_resharded { now >> 32 == then >> 32 } else { now == then }
}

/// Fails unless the collection still has the shards that it had with `config`. Whoever reads the
/// shards one by one calls it at the end, since a new layout gives their numbers to other points.
pub async fn check_same_shards(
    client: &Client,
    name: &str,
    config: &CollectionConfig,
) -> Result<()> {
    let shape = |it: &CollectionConfig| (it.layout, it.shards, it.vectors());
    if shape(&client.describe(name).await?.config) == shape(config) {
        return Ok(());
    }
    Err(Error::unavailable("the collection was resharded or replaced meanwhile: try again"))
}

/// Where one piece lies in a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The index of its file.
    pub file: u32,
    /// Its first byte.
    pub offset: u64,
    /// Its size.
    pub size_bytes: u64,
}

impl Extent {
    /// The pieces that a reader lacks, in order, if it holds `held_bytes` of each file.
    pub fn missing(files: &[FileInfo], held_bytes: &[u64]) -> Vec<Self> {
        let mut extents = Vec::new();
        for (file, (info, &held_bytes)) in (0..).zip(files.iter().zip(held_bytes)) {
            // An empty file still needs a piece, to be made.
            for offset in (held_bytes..info.size_bytes.max(1)).step_by(PIECE_BYTES as usize) {
                let size_bytes = (info.size_bytes - offset).min(PIECE_BYTES);
                extents.push(Self { file, offset, size_bytes });
            }
        }
        extents
    }

    /// Refuses an answer that is not this piece of `files`.
    pub fn check(&self, files: &[FileInfo], piece: &Piece) -> Result<()> {
        let ((name, offset, _), wanted) = (piece.open()?, &files[self.file as usize].name);
        if name == wanted && (offset, piece.size_bytes()) == (self.offset, self.size_bytes) {
            return Ok(());
        }
        Err(Error::unavailable(format_args!(
            "another piece came than that of {wanted} at byte {}",
            self.offset
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_not_held_is_read_and_an_empty_file_takes_a_piece() {
        let file = |size_bytes| FileInfo { name: "x".into(), size_bytes, fingerprint: 0 };
        let missing = Extent::missing(&[file(9), file(PIECE_BYTES + 7), file(0)], &[9, 5, 0]);
        let missing: Vec<_> =
            missing.iter().map(|it| (it.file, it.offset, it.size_bytes)).collect();
        assert_eq!(missing, [(1, 5, PIECE_BYTES), (1, PIECE_BYTES + 5, 2), (2, 0, 0)]);
    }
}
