//! From the paths on a command line to the files that they stand for.

use std::fs::{self, File};
use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::{Element, Schema};
use serde_json::Value;
use tempfile::TempPath;

use super::text::Text;
use super::{Purpose, ReadOptions, VectorNeed, folder};
use crate::format::Format;
use crate::id::IdStyle;

const COMPRESSED: [&str; 4] = ["gz", "gzip", "zst", "zstd"];
const ARCHIVES: [&str; 9] = ["zip", "tgz", "tar", "7z", "bz2", "xz", "lz4", "snappy", "deflate"];
/// How the files of some formats start.
const SIGNATURES: [(&[u8], Format); 4] = [
    (b"PAR1", Format::Parquet),
    (b"ARROW1", Format::Arrow),
    (b"\x93NUMPY", Format::Npy),
    (b"\x89HDF", Format::Hdf5),
];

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
    /// What notices call it. The files of a folder share this, so that each notice comes once.
    pub label: String,
    pub path: PathBuf,
    pub format: Format,
    pub size_bytes: u64,
    /// The `key=value` folders that it is in, which stand for columns of a partitioned table.
    pub partition: Vec<(String, Value)>,
    /// Whether it is one of a folder's files, of which some may have no rows.
    pub is_part: bool,
    /// Keeps the copy of a pipe.
    _copy: Option<Arc<TempPath>>,
}

impl Input {
    /// A path is a file, a folder of files, or `-` for standard input.
    pub fn new(paths: &[PathBuf], options: &ReadOptions, purpose: Purpose) -> Result<Self> {
        let mut files = Vec::new();
        for path in paths {
            if path.is_dir() {
                files.extend(folder::data_files(path, options.format)?);
            } else {
                files.push(DataFile::new(path, options.format)?);
            }
        }
        let has_graph = files.iter().any(|file| file.format == Format::DiskAnn);
        ensure!(!has_graph || files.len() == 1, "a DiskANN index cannot be read with other files");
        Ok(Self { files, options: options.clone(), purpose, element: None })
    }

    /// Rows that are given as JSON text. Messages call them `name`.
    pub fn of_json(name: &str, json: &str, purpose: Purpose) -> Result<Self> {
        let files = vec![DataFile::copy_of(name.into(), json.as_bytes(), Format::JsonLines)?];
        Ok(Self { files, options: ReadOptions::default(), purpose, element: None })
    }

    /// Gives the element type for a file that does not store its own.
    pub fn with_element(self, element: Option<Element>) -> Self {
        Self { element, ..self }
    }

    /// Says how ids that are text are read.
    pub fn with_ids(mut self, style: IdStyle) -> Self {
        self.options.ids = style;
        self
    }

    /// Readies it for a collection that exists, so that rows may name its vectors.
    pub fn for_collection(mut self, schema: &Schema) -> Self {
        if schema.plain().is_none() {
            self.options.vector_names = schema.vectors().iter().map(|it| it.name.clone()).collect();
        }
        if self.purpose == Purpose::Points && schema.dense().next().is_none() {
            self.options.vector = VectorNeed::Absent;
        }
        self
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
        let format = format.map_or_else(|| detect_format(path), Ok).context(name.clone())?;
        if !metadata.is_file() {
            return Self::copy_of(name.clone(), File::open(path).context(name)?, format);
        }
        Ok(Self::at(name, path, format, metadata.len()))
    }

    fn at(name: String, path: &Path, format: Format, size_bytes: u64) -> Self {
        let (label, path, partition) = (name.clone(), path.into(), Vec::new());
        Self { name, label, path, format, size_bytes, partition, is_part: false, _copy: None }
    }

    pub fn in_folder(self, folder: &str, partition: Vec<(String, Value)>) -> Self {
        Self { label: folder.into(), partition, is_part: true, ..self }
    }

    /// Files are sampled before they are read, which a pipe does not allow.
    fn copy_of(name: String, mut pipe: impl io::Read, format: Format) -> Result<Self> {
        let failed = || format!("{name}: cannot copy it to a temporary file");
        let mut copy = tempfile::NamedTempFile::new().with_context(failed)?;
        let size_bytes = io::copy(&mut pipe, &mut copy).with_context(failed)?;
        let file = Self::at(name, copy.path(), format, size_bytes);
        Ok(Self { _copy: Some(Arc::new(copy.into_temp_path())), ..file })
    }
}

fn has_extension(path: &Path, any_of: &[&str]) -> bool {
    path.extension().is_some_and(|own| any_of.iter().any(|it| own.eq_ignore_ascii_case(it)))
}

/// The name without the extension of gzip or zstd.
pub fn uncompressed_name(path: &Path) -> &Path {
    path.file_stem().filter(|_| has_extension(path, &COMPRESSED)).map_or(path, Path::new)
}

/// Whether the name is that of a numbered part and tells no format, as Hive's `000001_0` and
/// Dask's `0.part`.
pub fn is_bare_part(path: &Path) -> bool {
    let name = uncompressed_name(path);
    let has_digit = |name: &std::ffi::OsStr| name.as_encoded_bytes().iter().any(u8::is_ascii_digit);
    (name.extension().is_none() || has_extension(name, &["part"]))
        && name.file_name().is_some_and(has_digit)
}

/// The format that a file's name tells, or else its first bytes.
pub fn detect_format(path: &Path) -> Result<Format> {
    let is_compressed = has_extension(path, &COMPRESSED);
    let named = Format::of(uncompressed_name(path));
    match named {
        Ok(format) if format.is_text() || !is_compressed => return Ok(format),
        _ => {}
    }
    // A pipe would lose the bytes that are looked at.
    if path.is_file() {
        let mut start = Vec::new();
        File::open(path)?.take(8).read_to_end(&mut start)?;
        if let Some((_, format)) = SIGNATURES.iter().find(|(bytes, _)| start.starts_with(bytes)) {
            return Ok(*format);
        }
        let opens_object =
            |mut text: Text| text.content.fill_buf().is_ok_and(|it| it.starts_with(b"{\""));
        if is_bare_part(path) && Text::open(path, None).is_ok_and(opens_object) {
            return Ok(Format::JsonLines);
        }
    }
    match named {
        Err(error) if !has_extension(uncompressed_name(path), &ARCHIVES) => {
            bail!("{error}; name one with --format")
        }
        _ => bail!(
            "it is compressed or an archive; unpack it first (only text is read through gzip and zstd)"
        ),
    }
}
