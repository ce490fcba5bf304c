//! Writes points to a data file, which appears whole or not at all.

mod json_lines;
mod matrix;
mod parquet;

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use dvs_shared::{Point, Schema};
pub use json_lines::{PointLines, write_payload};
use tempfile::NamedTempFile;

use crate::format::Format;
use crate::id::IdStyle;

/// What is known of the points before the first is written.
#[derive(Clone, Debug)]
pub struct Contents {
    /// Their vectors.
    pub schema: Schema,
    /// The vector for a format that holds only one.
    pub using: Option<String>,
    /// How their ids are shown.
    pub ids: IdStyle,
    /// A live collection may have another number by the end.
    pub points: u64,
    /// Whether any id is a UUID.
    pub has_uuids: bool,
    /// How much a format may gather before it writes.
    pub buffer_bytes: usize,
}

/// About what `points` take in memory.
pub fn held_bytes(points: &[Point]) -> usize {
    points.iter().map(|point| point.size_bytes() + 100).sum()
}

trait Writer {
    fn write(&mut self, points: Vec<Point>) -> Result<()>;

    /// Answers how many points it has left out.
    fn finish(self: Box<Self>) -> Result<u64>;
}

/// A data file that is being written. Dropping it leaves whatever was at its path before.
pub struct Output {
    writer: Box<dyn Writer>,
    /// The file and the name that it is to get. Standard output has neither.
    file: Option<(NamedTempFile, PathBuf)>,
}

impl Output {
    /// Starts a file in the format that the extension of `path` tells. `-` stands for JSON Lines
    /// on standard output.
    pub fn create(path: &Path, contents: Contents) -> Result<Self> {
        let is_matrix =
            matches!(Format::of(path), Ok(Format::Bin(_) | Format::Vecs(_) | Format::Npy));
        ensure!(
            is_matrix || contents.using.is_none(),
            "--using is for .npy, .*bin and .*vecs; this format holds every vector"
        );
        if path == Path::new("-") {
            let writer = Box::new(json_lines::JsonLines::new(io::stdout(), &contents));
            return Ok(Self { writer, file: None });
        }
        ensure!(path.is_file() || !path.exists(), "it exists, and is not a file");
        let folder = path.parent().unwrap_or(Path::new(""));
        ensure!(folder.as_os_str().is_empty() || folder.is_dir(), "its folder does not exist");
        let temporary = tempfile::Builder::new()
            .prefix(".dvs-export-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)?;
        let file = temporary.as_file().try_clone()?;
        let writer: Box<dyn Writer> = match Format::of(path) {
            Ok(format) if is_matrix => Box::new(matrix::Matrix::new(file, format, contents)?),
            Ok(Format::Parquet) => Box::new(parquet::Parquet::new(file, contents)?),
            Ok(Format::JsonLines) => Box::new(json_lines::JsonLines::new(file, &contents)),
            _ => bail!("an export is a file that ends in .parquet, .jsonl, .npy, .*bin or .*vecs"),
        };
        Ok(Self { writer, file: Some((temporary, path.into())) })
    }

    /// Appends points, whose vectors are as [`Schema::pack`] has them.
    pub fn write(&mut self, points: Vec<Point>) -> Result<()> {
        self.writer.write(points)
    }

    /// Syncs the file, and gives it its name. Answers how many points lacked the format's one vector.
    pub fn finish(self) -> Result<u64> {
        let left_out = self.writer.finish()?;
        if let Some((temporary, path)) = self.file {
            temporary.as_file().sync_all()?;
            temporary.persist(path).map_err(|failed| failed.error)?;
        }
        Ok(left_out)
    }
}
