//! The data files that a folder stands for, as Spark, Dask, Hive and Hugging Face lay them out.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::Value;

use super::columns::{listed, words};
use super::files::{DataFile, detect_format, is_bare_part, uncompressed_name};
use crate::format::Format;
use crate::notice::notice;

const MAX_DEPTH: usize = 8;
const MAX_FILES: usize = 1_000_000;
const MAX_STATE_BYTES: u64 = 16 << 20;
/// What marks a table whose folder also keeps the files of its earlier versions.
const TABLE_LOGS: [(&str, &str); 3] =
    [("_delta_log", "Delta Lake"), (".hoodie", "Hudi"), ("_versions", "Lance")];
/// A file with such a word in its name is seldom more of the same rows as one without.
const ROLE_WORDS: [&str; 14] = [
    "test",
    "validation",
    "valid",
    "dev",
    "query",
    "queries",
    "learn",
    "truth",
    "groundtruth",
    "gt",
    "neighbors",
    "distances",
    "ids",
    "labels",
];

struct Entry {
    path: PathBuf,
    /// Its path from the top of the folder.
    name: String,
    format: Option<Format>,
    partition: Vec<(String, Value)>,
}

#[derive(Default)]
struct Listing {
    entries: Vec<Entry>,
    skipped: Vec<String>,
}

/// The files of one format under `folder`, in natural order. A notice names all that is skipped.
pub fn data_files(folder: &Path, format: Option<Format>) -> Result<Vec<DataFile>> {
    let (label, mut listing) = (folder.display().to_string(), Listing::default());
    listing.add(folder, "", &[], 0).context(label.clone())?;
    let Listing { entries, mut skipped } = listing;
    let chosen = match format {
        Some(format) => format,
        None => main_format(&entries).context(label.clone())?,
    };
    let lowest_rank =
        if format.is_some() { 0 } else { entries.iter().map(rank).max().unwrap_or(0) };
    let (parts, others): (Vec<_>, Vec<_>) = entries.into_iter().partition(|it| match it.format {
        Some(own) => own == chosen && rank(it) >= lowest_rank,
        None => format.is_some() && is_bare_part(&it.path),
    });
    ensure!(!parts.is_empty(), "{label} is a folder with no file of that --format");
    check_roles(&parts).context(label.clone())?;

    let names: Vec<&str> = parts.iter().map(|part| part.name.as_str()).collect();
    match names.len() {
        1 => notice(format_args!("{label}: reading {}", listed(&names))),
        count => {
            notice(format_args!("{label}: reading {count} files in the order {}", listed(&names)))
        }
    }
    skipped.extend(others.into_iter().map(|other| other.name));
    if !skipped.is_empty() {
        notice(format_args!("{label}: skipping {} ({} in all)", listed(&skipped), skipped.len()));
    }
    let open = |part: Entry| {
        Ok(DataFile::new(&part.path, Some(chosen))?.in_folder(&label, part.partition))
    };
    parts.into_iter().map(open).collect()
}

/// Settings and notes lie beside data, so text yields to binary files, and `.json` and `.txt` to
/// the other kinds of text.
fn rank(entry: &Entry) -> u8 {
    let extension = uncompressed_name(&entry.path).extension().map(|it| it.to_ascii_lowercase());
    match entry.format {
        None => 0,
        Some(format) if !format.is_text() => 3,
        Some(_) if extension.is_some_and(|it| it == "json" || it == "txt") => 1,
        Some(_) => 2,
    }
}

fn main_format(entries: &[Entry]) -> Result<Format> {
    let top = entries.iter().map(rank).max();
    let mut best = entries.iter().filter(|entry| Some(rank(entry)) == top);
    let first = best.next().context("the folder has no data file")?;
    let format = first.format.with_context(|| {
        format!("no file in it has a known format; name that of {:?} with --format", first.name)
    })?;
    if let Some(other) = best.find(|entry| entry.format != first.format) {
        bail!("it has both {:?} and {:?}; choose one kind with --format", first.name, other.name);
    }
    Ok(format)
}

/// Refuses to join vectors with the queries, ids or other splits that lie beside them.
fn check_roles(parts: &[Entry]) -> Result<()> {
    let roles = |part: &Entry| -> Vec<String> {
        let names = part.name.split('/').filter(|name| !name.contains('='));
        names.flat_map(words).filter(|word| ROLE_WORDS.contains(&word.as_str())).collect()
    };
    let usual = roles(&parts[0]);
    if let Some(other) = parts.iter().find(|part| roles(part) != usual) {
        bail!(
            "{:?} and {:?} may not be parts of one set; name the files to read",
            parts[0].name,
            other.name
        );
    }
    Ok(())
}

impl Listing {
    /// `prefix` is the path of `folder` from the top, with a slash after it.
    fn add(
        &mut self,
        folder: &Path,
        prefix: &str,
        partition: &[(String, Value)],
        depth: usize,
    ) -> Result<()> {
        ensure!(depth <= MAX_DEPTH, "{prefix} is more than {MAX_DEPTH} folders deep");
        let entries = fs::read_dir(folder).and_then(|entries| {
            entries
                .take(MAX_FILES + 1)
                .map(|it| Ok(it?.file_name()))
                .collect::<io::Result<Vec<_>>>()
        });
        let mut names = entries.with_context(|| format!("cannot list {}", folder.display()))?;
        names.sort_by_cached_key(|name| natural_order(&name.to_string_lossy()));
        check_layout(folder, &names)?;
        let saved = saved_dataset_files(folder)?;
        for name in names {
            let (path, name) = (folder.join(&name), name.to_string_lossy());
            let seen = self.entries.len() + self.skipped.len();
            ensure!(seen < MAX_FILES, "it has more than {MAX_FILES} files");
            let is_hidden = name.starts_with('.') || (name.starts_with('_') && !name.contains('='));
            let shown = format!("{prefix}{name}");
            if let Some(saved) = &saved {
                if saved.iter().any(|file| *file == name) {
                    let (format, partition) = (Some(Format::Arrow), partition.to_vec());
                    self.entries.push(Entry { path, name: shown, format, partition });
                } else if !matches!(&*name, "state.json" | "dataset_info.json") {
                    self.skipped.push(shown);
                }
            } else if is_hidden {
                // Markers, checksums and summaries have such names, and no extension of data.
                if path.is_dir() || Format::of(uncompressed_name(&path)).is_ok() {
                    self.skipped.push(shown);
                }
            } else if path.is_dir() {
                let partition: Vec<_> =
                    partition.iter().cloned().chain(partition_field(&name)).collect();
                self.add(&path, &format!("{shown}/"), &partition, depth + 1)?;
            } else if name != "dataset_dict.json" {
                let format = detect_format(&path).ok();
                self.entries.push(Entry {
                    path,
                    name: shown,
                    format,
                    partition: partition.to_vec(),
                });
            }
        }
        Ok(())
    }
}

/// Refuses a folder in which not every data file belongs to the data.
fn check_layout(folder: &Path, names: &[std::ffi::OsString]) -> Result<()> {
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    let is_iceberg = folder.ends_with("metadata")
        && names.iter().any(|name| name.to_string_lossy().ends_with(".metadata.json"));
    let logged = TABLE_LOGS.into_iter().find(|(marker, _)| has(marker)).map(|(_, kind)| kind);
    if let Some(kind) = logged.or(is_iceberg.then_some("Iceberg")) {
        bail!(
            "it is a table of {kind}, whose files may hold deleted rows; \
             save the table as plain Parquet, or name the files to read"
        );
    }
    if has("dataset_dict.json") {
        let splits = names.iter().filter(|name| folder.join(name).join("state.json").exists());
        let splits: Vec<_> = splits.map(|name| name.to_string_lossy()).collect();
        ensure!(
            splits.len() < 2,
            "it has the splits {}; name the folders to read",
            listed(&splits)
        );
    }
    Ok(())
}

/// The files that Hugging Face's `save_to_disk` lists. Caches of other rows may lie beside them.
fn saved_dataset_files(folder: &Path) -> Result<Option<Vec<String>>> {
    #[derive(Deserialize)]
    struct State {
        #[serde(rename = "_data_files")]
        files: Vec<Part>,
    }
    #[derive(Deserialize)]
    struct Part {
        filename: String,
    }
    let path = folder.join("state.json");
    if !path.is_file() || !folder.join("dataset_info.json").exists() {
        return Ok(None);
    }
    let json = io::BufReader::new(File::open(&path)?.take(MAX_STATE_BYTES));
    let state: State = serde_json::from_reader(json).context("its state.json is damaged")?;
    let names: Vec<String> = state.files.into_iter().map(|part| part.filename).collect();
    for name in &names {
        let is_here = !name.contains('/') && folder.join(name).exists();
        ensure!(is_here, "its state.json lists {name:?}, which is missing");
    }
    Ok(Some(names))
}

/// The field that a folder named `key=value` gives the rows under it.
fn partition_field(name: &str) -> Option<(String, Value)> {
    let (key, value) = name.split_once('=')?;
    let [key, text] =
        [key, value].map(|it| percent_decode_str(it).decode_utf8_lossy().into_owned());
    let value = match text.parse::<i64>() {
        Ok(number) if number.to_string() == text => number.into(),
        _ if text == "__HIVE_DEFAULT_PARTITION__" => Value::Null,
        _ => text.into(),
    };
    Some((key, value))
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
