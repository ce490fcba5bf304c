//! The files that a job has begun, which go again unless the job succeeds.

use dvs_shared::Result;

use super::{FileId, FileKind, Folder};

pub(crate) struct Output<'a> {
    pub folder: &'a Folder,
    files: Vec<FileId>,
}

impl<'a> Output<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self { folder, files: Vec::new() }
    }

    pub fn allocate(&mut self, kind: FileKind) -> FileId {
        let id = self.folder.allocate(kind);
        self.files.push(id);
        id
    }

    /// Makes the files' names durable, and keeps them.
    pub fn keep(mut self) -> Result<()> {
        self.folder.sync()?;
        self.files.clear();
        Ok(())
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        for id in &self.files {
            // One that stays is named by no manifest, so it is removed at the next start.
            let _ = self.folder.remove(&id.name());
        }
    }
}
