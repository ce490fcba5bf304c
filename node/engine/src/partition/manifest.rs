//! The one file that says which others are live. It is replaced atomically.
//!
//! ```text
//! header | the fields of `Manifest` in order, as bincode with variable-length integers | CRC-32C
//! ```
//!
//! bincode stores no names. So a change to the fields or variants of any type in here, those of
//! `dvs_shared` included, is a new format version.

use std::collections::HashSet;

use bincode::Options;
use dvs_shared::{Epoch, Error, IndexOptions, Position, RequestId, Result, Space, Upkeep};
use serde::{Deserialize, Serialize};

use crate::generation::GenerationFiles;
use crate::io::{Access, FileId, FileKind, Folder, blob, header};
use crate::log::LogName;

pub(super) const NAME: &str = "manifest";
/// The next manifest, while it is written.
pub(super) const DRAFT_NAME: &str = "manifest.new";

/// No count comes near this, so sums and small multiples of counts cannot overflow.
const MOST_COUNT: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub space: Space,
    pub options: IndexOptions,
    /// The highest epoch seen.
    pub epoch: Epoch,
    /// The index, unless no point was ever merged or none is left.
    pub generation: Option<GenerationFiles>,
    /// The index holds the effect of the entries up to this one, and of no later one.
    pub covered: Position,
    /// Oldest first. They reach back at least to `covered`.
    pub logs: Vec<LogName>,
    /// The newest requests that the index covers, oldest first.
    pub requests: Vec<(RequestId, Position)>,
    /// The log bytes are those of the entries up to `covered`.
    pub upkeep: Upkeep,
}

impl Manifest {
    pub fn load(folder: &Folder) -> Result<Self> {
        let file = folder.file(NAME, Access::Read)?;
        let body = blob::read(&file, FileKind::Manifest)?;
        let manifest: Self =
            bincode::options().deserialize(&body).map_err(|cause| file.damaged(cause))?;
        manifest.options.check(&manifest.space).map_err(|cause| file.damaged(cause))?;
        manifest.check().map_err(|cause| file.damaged(cause))?;
        Ok(manifest)
    }

    fn check(&self) -> Result<(), &'static str> {
        let Upkeep { merges, collections, builds, log_bytes, .. } = self.upkeep;
        let Upkeep { merge_bytes, gc_bytes, build_bytes, .. } = self.upkeep;
        let mut counts =
            vec![merges, collections, builds, log_bytes, merge_bytes, gc_bytes, build_bytes];
        counts
            .extend(self.logs.iter().map(|log| log.after).chain([self.covered]).map(|at| at.seq.0));
        if let Some(index) = &self.generation {
            counts.extend([index.points_at_build, index.points_merged_since_build]);
            if index.segments.is_empty() || index.segments.iter().any(|files| files.slots == 0) {
                return Err("its index or a segment has no slots");
            }
        }
        if counts.into_iter().any(|count| count > MOST_COUNT) {
            return Err("a count is impossibly large");
        }
        let mut named = HashSet::new();
        if !self.files().into_iter().all(|id| named.insert(id)) {
            return Err("it names a file twice");
        }
        Ok(())
    }

    /// The whole file.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let body = bincode::options().serialize(self).map_err(Error::invalid)?;
        let sum = header::checksum(&body).to_le_bytes();
        Ok([&header::encode(FileKind::Manifest)[..], &body, &sum].concat())
    }

    /// Writes the draft, and gives its size. The live manifest is untouched.
    pub fn write_draft(&self, folder: &Folder) -> Result<u64> {
        let (bytes, file) = (self.encode()?, folder.file(DRAFT_NAME, Access::Create)?);
        file.write_at(&bytes, 0)?;
        file.sync()?;
        // The names of the files that it lists must be durable before it is.
        folder.sync()?;
        Ok(bytes.len() as u64)
    }

    /// Makes the draft live. After a failure, either manifest may be the one that a crash leaves.
    pub fn promote_draft(folder: &Folder) -> Result<()> {
        let (from, to) = (folder.path().join(DRAFT_NAME), folder.path().join(NAME));
        folder.fs().rename(&from, &to).map_err(|cause| Error::io(&to, cause))?;
        folder.sync()
    }

    pub fn index_files(&self) -> Vec<FileId> {
        self.generation.as_ref().map(GenerationFiles::ids).unwrap_or_default()
    }

    pub fn files(&self) -> Vec<FileId> {
        self.index_files().into_iter().chain(self.logs.iter().map(|log| log.id)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use dvs_shared::{Element, ErrorKind, Metric, Point, Seq};

    use super::*;
    use crate::{Disk, Partition, Settings};

    fn index(manifest: &mut Manifest) -> &mut GenerationFiles {
        manifest.generation.as_mut().unwrap()
    }

    #[test]
    fn a_manifest_with_a_right_checksum_and_impossible_contents_is_damage() {
        let directory = tempfile::tempdir().unwrap();
        let (path, options) = (directory.path(), IndexOptions::default());
        let space = Space { dimension: 1, element: Element::U8, metric: Metric::L2 };
        let partition = Partition::create(path, space, options, Settings::default()).unwrap();
        partition.upsert(vec![Point { id: 1.into(), vector: vec![1], payload: None }]).unwrap();
        partition.merge().unwrap();
        partition.close();
        let valid = Manifest::load(&Folder::open(Arc::new(Disk), path).unwrap()).unwrap();

        let assert_refused = |cause: &str, edit: fn(&mut Manifest)| {
            let mut manifest = valid.clone();
            edit(&mut manifest);
            std::fs::write(path.join(NAME), manifest.encode().unwrap()).unwrap();
            let error = Partition::open(path, Settings::default()).err().unwrap();
            assert_eq!(error.kind(), ErrorKind::Damaged);
            assert!(error.to_string().contains(cause), "{error}");
        };
        assert_refused("impossibly large", |it| it.upkeep.log_bytes = u64::MAX);
        assert_refused("impossibly large", |it| it.logs[0].after.seq = Seq(u64::MAX));
        assert_refused("impossibly large", |it| index(it).points_merged_since_build = u64::MAX);
        assert_refused("no slots", |it| index(it).segments.clear());
        assert_refused("no slots", |it| index(it).segments[0].slots = 0);
        assert_refused("twice", |it| index(it).segments.extend_from_within(..));
        assert_refused("its log ends before", |it| it.covered.seq = Seq(9));
    }
}
