//! One compressed vector index on disk, usable as an embedded library.

mod io;

pub use io::{Access, Disk, File, FileSystem};
