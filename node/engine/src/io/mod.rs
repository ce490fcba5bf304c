//! All file access: the file system trait, and the checksummed containers built on it.

pub(crate) mod blob;
mod cache;
mod folder;
mod fs;
pub(crate) mod header;
mod page;
mod records;
mod ring;
mod spill;
mod stream;

pub(crate) use cache::Needs;
pub use cache::PageCache;
pub(crate) use folder::{FileId, FileKind, Folder, Handle, Output};
pub use fs::{Access, Disk, File, FileSystem};
pub(crate) use header::Format;
pub(crate) use page::{Aligned, PAGE_BYTES, PageNo, Span};
pub(crate) use records::{RecordFile, RecordReader, RecordWriter};
pub(crate) use ring::Ring;
pub(crate) use spill::Spill;
