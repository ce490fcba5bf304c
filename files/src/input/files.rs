//! From the paths on a command line to the files that they stand for.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use dvs_shared::Element;
use tempfile::TempPath;

use super::{Purpose, ReadOptions};
use crate::format::Format;

const MAX_FOLDER_DEPTH: usize = 8;
const ARCHIVES: [&str; 8] = ["npz", "zip", "gz", "tgz", "bz2", "xz", "zst", "tar"];

/// Files to read as one sequence of rows. It can be read any number of times.
#[derive(Clone, Debug)]
pub struct Input {
    pub(super) files: Vec<DataFile>,
    pub(super) options: ReadOptions,
    pub(super) purpose: Purpose,
    /// The element type of a file that does not store its own.
    pub(super) element: Option<Element>,
}

#[derive(Clone, Debug)]
pub(super) struct DataFile {
    /// What the user knows it by.
    pub name: String,
    pub path: PathBuf,
    pub format: Format,
    pub size_bytes: u64,
    /// The `key=value` folders that it is in, which stand for columns of a partitioned table.
    pub partition: Vec<(String, String)>,
    /// Keeps the copy of a pipe.
    _copy: Option<Arc<TempPath>>,
}

impl Input {
    /// A path is a file, a folder of Parquet files, or `-` for standard input.
    pub fn new(paths: &[PathBuf], options: &ReadOptions, purpose: Purpose) -> Result<Self> {
        let mut files = Vec::new();
        for path in paths {
            if path.is_dir() {
                let before = files.len();
                add_folder(path, &[], 0, &mut files)?;
                ensure!(
                    files.len() > before,
                    "{} is a folder with no Parquet file",
                    path.display()
                );
            } else {
                files.push(DataFile::new(path, options.format)?);
            }
        }
        let has_graph = files.iter().any(|file| file.format == Format::DiskAnn);
        ensure!(!has_graph || files.len() == 1, "a DiskANN index cannot be read with other files");
        Ok(Self { files, options: options.clone(), purpose, element: None })
    }

    /// Gives the element type for a file that does not store its own.
    pub fn with_element(self, element: Option<Element>) -> Self {
        Self { element, ..self }
    }

    /// For messages about all the files.
    pub fn name(&self) -> String {
        match self.files.as_slice() {
            [] => "the input".into(),
            [only] => only.name.clone(),
            [first, rest @ ..] => format!("{} and {} more", first.name, rest.len()),
        }
    }
}

impl DataFile {
    pub fn new(path: &Path, format: Option<Format>) -> Result<Self> {
        if path == Path::new("-") {
            let format = format.unwrap_or(Format::JsonLines);
            return Self::copy_of("standard input".into(), io::stdin().lock(), format);
        }
        let name = path.display().to_string();
        let metadata = fs::metadata(path).context(name.clone())?;
        ensure!(!metadata.is_dir(), "{name} is a folder");
        let format = format.map_or_else(|| Format::of(path), Ok).map_err(|error| {
            let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
            if ARCHIVES.iter().any(|archive| extension == *archive) {
                anyhow!("{name} is compressed or an archive; unpack it first")
            } else {
                anyhow!("{name}: {error}; name one with --format")
            }
        })?;
        if !metadata.is_file() {
            return Self::copy_of(name.clone(), File::open(path).context(name)?, format);
        }
        let (path, size_bytes) = (path.into(), metadata.len());
        Ok(Self { name, path, format, size_bytes, partition: Vec::new(), _copy: None })
    }

    /// Files are sampled before they are read, which a pipe does not allow.
    fn copy_of(name: String, mut pipe: impl io::Read, format: Format) -> Result<Self> {
        let failed = || format!("{name}: cannot copy it to a temporary file");
        let mut copy = tempfile::NamedTempFile::new().with_context(failed)?;
        let size_bytes = io::copy(&mut pipe, &mut copy).with_context(failed)?;
        let (path, copy) = (copy.path().into(), Some(Arc::new(copy.into_temp_path())));
        Ok(Self { name, path, format, size_bytes, partition: Vec::new(), _copy: copy })
    }
}

fn add_folder(
    folder: &Path,
    partition: &[(String, String)],
    depth: usize,
    files: &mut Vec<DataFile>,
) -> Result<()> {
    let shown = folder.display();
    ensure!(depth <= MAX_FOLDER_DEPTH, "{shown} is more than {MAX_FOLDER_DEPTH} folders deep");
    let entries: io::Result<Vec<_>> = fs::read_dir(folder).and_then(Iterator::collect);
    let mut entries = entries.context(shown.to_string())?;
    entries.sort_by_cached_key(|entry| natural_order(&entry.file_name().to_string_lossy()));
    for entry in entries {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        // Spark and its kin keep markers and checksums under such names.
        if name.starts_with(['.', '_']) {
            continue;
        }
        let mut partition = partition.to_vec();
        if path.is_dir() {
            if let Some((key, value)) = name.split_once('=') {
                let value = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
                partition.push((key.into(), value.into()));
            }
            add_folder(&path, &partition, depth + 1, files)?;
        } else if Format::of(&path) == Ok(Format::Parquet) {
            files.push(DataFile { partition, ..DataFile::new(&path, None)? });
        }
    }
    Ok(())
}

/// A key that puts `part-2` before `part-10`: rows without ids are numbered in this order.
fn natural_order(name: &str) -> (Vec<(usize, Vec<u8>)>, String) {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let key = |run: &[u8]| {
        let digits: Vec<u8> = run.iter().copied().skip_while(|byte| *byte == b'0').collect();
        if run[0].is_ascii_digit() { (digits.len(), digits) } else { (usize::MAX, run.to_vec()) }
    };
    (runs.map(key).collect(), name.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_names_sort_by_value() {
        let mut names = ["part-10.pq", "part-002.pq", "part-1.pq", "a.pq"];
        names.sort_by_key(|name| natural_order(name));
        assert_eq!(names, ["a.pq", "part-1.pq", "part-002.pq", "part-10.pq"]);
    }
}
