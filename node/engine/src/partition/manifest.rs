//! The one file that says which others are live. It is replaced atomically.
//!
//! ```text
//! header | the fields of `Manifest` in order, as bincode with variable-length integers | CRC-32C
//! ```

use bincode::Options;
use dvs_shared::{Epoch, Error, IndexOptions, Position, RequestId, Result, Space, Upkeep};
use serde::{Deserialize, Serialize};

use crate::generation::GenerationFiles;
use crate::io::{Access, FileId, FileKind, Folder, blob, header};
use crate::log::LogName;

pub(super) const NAME: &str = "manifest";
/// The next manifest, while it is written.
pub(super) const DRAFT_NAME: &str = "manifest.new";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub space: Space,
    pub options: IndexOptions,
    /// Names this copy of the data.
    pub copy: u128,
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
        Ok(manifest)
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
