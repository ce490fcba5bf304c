//! All file access: the file system trait, and the checksummed containers built on it.

pub(crate) mod blob;
mod disk;
mod folder;
mod fs;
pub(crate) mod header;

pub use disk::Disk;
pub(crate) use folder::{FileId, FileKind, Folder, Handle};
pub use fs::{Access, File, FileSystem};
