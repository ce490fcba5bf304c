//! All file access: the file system trait, and the checksummed containers built on it.

pub(crate) mod blob;
mod disk;
mod folder;
mod fs;
pub(crate) mod header;
mod output;
mod page;
mod record_writer;
mod records;
mod ring;
mod spill;
mod stream;

pub use disk::Disk;
pub(crate) use folder::{FileId, FileKind, Folder, Handle};
pub use fs::{Access, File, FileSystem};
pub(crate) use output::Output;
pub(crate) use page::{Aligned, PAGE_BYTES, PageNo};
pub(crate) use record_writer::RecordWriter;
pub(crate) use records::{RecordFile, RecordReader, Span};
pub(crate) use ring::Ring;
pub(crate) use spill::Spill;
