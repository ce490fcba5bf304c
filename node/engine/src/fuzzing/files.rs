//! Edits one file of a partition, mends its checksums, and then opens and reads the partition.
//!
//! `D` is a file system in memory, which starts empty.

use std::path::Path;
use std::sync::Arc;

use dvs_shared::{
    ErrorKind, Example, Filter, Leaf, Record, Rerank, Result, Scroll, Search, SearchParams,
    ShardQuery, Target,
};

use super::Choices;
use super::seeds::{self, FOLDER, Seed};
use crate::io::header::{self, checksum};
use crate::io::{
    Access, FileId, FileKind, FileSystem, Folder, PAGE_BYTES, RecordFile, RecordWriter,
};
use crate::log::HEAD_BYTES;
use crate::partition::Partition;

/// Edits a file of the index: as a whole, or one page, one record or the owner's tables.
pub fn pages<D: FileSystem + Default>(input: &[u8]) -> bool {
    let in_index = |kind| !matches!(kind, FileKind::Log | FileKind::Manifest);
    run::<D>(input, &seeds::all::<D>()[1..], in_index)
}

/// Edits a file of the log.
pub fn log<D: FileSystem + Default>(input: &[u8]) -> bool {
    run::<D>(input, &seeds::all::<D>()[..2], |kind| kind == FileKind::Log)
}

/// Edits the manifest.
pub fn manifest<D: FileSystem + Default>(input: &[u8]) -> bool {
    run::<D>(input, &seeds::all::<D>()[..4], |kind| kind == FileKind::Manifest)
}

fn kind_of(name: &str) -> FileKind {
    FileId::parse(name).map_or(FileKind::Manifest, |id| id.kind)
}

fn run<D: FileSystem + Default>(
    input: &[u8],
    seeds: &[Seed],
    wanted: fn(FileKind) -> bool,
) -> bool {
    let mut choices = Choices(input);
    let seed = choices.pick(seeds);
    let files: Vec<_> = seed.iter().filter(|(name, _)| wanted(kind_of(name))).collect();
    let (name, bytes) = *choices.pick(&files);
    let folder = Folder::open(Arc::new(D::default()), Path::new(FOLDER)).expect("it is in memory");
    let edited = (seed.iter().try_for_each(|(name, bytes)| store(&folder, name, bytes)))
        .and_then(|()| edit(&folder, name, bytes.clone(), &mut choices))
        .expect("a seed can be stored and read");

    let outcomes = use_partition(&folder).unwrap_or_else(|error| vec![Err(error)]);
    for error in outcomes.iter().filter_map(|outcome| outcome.as_ref().err()) {
        // A newer format version is `Invalid`.
        let expected = matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid);
        assert!(edited && expected, "{name}: {error}");
    }
    outcomes.iter().all(Result::is_ok)
}

fn store(folder: &Folder, name: &str, bytes: &[u8]) -> Result<()> {
    folder.file(name, Access::Create)?.write_at(bytes, 0)
}

/// Tells whether it made an edit.
fn edit(folder: &Folder, name: &str, mut bytes: Vec<u8>, choices: &mut Choices) -> Result<bool> {
    use FileKind::{Extras, Graph, Ids, PayloadIndex, Payloads, Postings, Vectors};
    let paged = FileId::parse(name).filter(|id| {
        matches!(id.kind, Vectors | Graph | Ids | Payloads | PayloadIndex | Extras | Postings)
    });
    let edited = match paged.map(|id| (id, choices.byte() % 4)) {
        Some((id, part @ (0 | 1))) => return rewrite(folder, id, part == 0, choices),
        Some((_, 2)) => {
            let start = choices.below(bytes.len() / PAGE_BYTES) * PAGE_BYTES;
            let mut page = bytes[start..][..PAGE_BYTES].to_vec();
            let edited = choices.edit(&mut page);
            page.resize(PAGE_BYTES, 0);
            bytes[start..][..PAGE_BYTES].copy_from_slice(&page);
            edited
        }
        _ => choices.edit(&mut bytes),
    };
    mend(&mut bytes, 0..header::BYTES - 4, header::BYTES - 4, 0);
    match kind_of(name) {
        _ if paged.is_some() => mend_pages(&mut bytes),
        FileKind::Log => mend_log(&mut bytes),
        _ => {
            let end = bytes.len().saturating_sub(4);
            mend(&mut bytes, header::BYTES..end, end, 0);
        }
    }
    store(folder, name, &bytes).map(|()| edited)
}

/// Writes a record file again, with its tables or one record edited.
fn rewrite(folder: &Folder, id: FileId, in_tables: bool, choices: &mut Choices) -> Result<bool> {
    let (file, mut tables) = RecordFile::open(folder, id, Access::Read)?;
    let mut records = Vec::new();
    file.for_each(0..file.records(), |_, record| {
        records.push(record.to_vec());
        Ok(())
    })?;
    let chosen = choices.below(records.len());
    let edited = choices.edit(if in_tables { &mut tables } else { &mut records[chosen] });
    let mut writer = RecordWriter::create(folder, id, PAGE_BYTES)?;
    records.iter().try_for_each(|record| writer.push(record))?;
    writer.finish(&tables).map(|()| edited)
}

/// Stores the checksum of `covered`, XOR `mask`, at `at`, if the file reaches that far.
fn mend(bytes: &mut [u8], covered: std::ops::Range<usize>, at: usize, mask: u32) {
    let sum = bytes.get(covered).map(|covered| checksum(covered) ^ mask);
    if let Some((sum, stored)) = sum.zip(bytes.get_mut(at..at + 4)) {
        stored.copy_from_slice(&sum.to_le_bytes());
    }
}

fn mend_pages(bytes: &mut [u8]) {
    mend(bytes, 0..PAGE_BYTES - 4, PAGE_BYTES - 4, 0);
    for (page, number) in bytes.chunks_mut(PAGE_BYTES).zip(0..).skip(1) {
        mend(page, 4..PAGE_BYTES, 0, number);
    }
}

fn mend_log(bytes: &mut [u8]) {
    let mut at = HEAD_BYTES as usize;
    mend(bytes, header::BYTES..at - 4, at - 4, 0);
    while let Some(size) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let body = at + 8..at + 8 + u32::from_le_bytes(*size) as usize;
        mend(bytes, body.clone(), at + 4, 0);
        at = body.end;
    }
}

/// The outcome of each kind of read, and of a write that must outlive a restart.
fn use_partition(folder: &Folder) -> Result<Vec<Result<()>>> {
    let open = || Partition::open(FOLDER, seeds::settings(folder.fs().clone()));
    let partition = open()?;
    partition.set_payload_indexes(seeds::indexes());
    let (view, space) = (partition.latest_view(), partition.space());
    let filter = Filter::from_json(r#"{"must": {"key": "tag", "range": {"lt": 3}}}"#)?;
    let search = |params, filter| {
        let search = Search::new(vec![vec![9.0; space.dimension]], params);
        partition.search(Search { filter, with_payload: true, ..search }).map(drop)
    };
    let top = SearchParams::top(3);
    let scroll = Scroll { limit: 20, with_payload: true, with_vector: true, ..Scroll::default() };
    assert_eq!(partition.info().points, view.count(None)?);
    let mut outcomes = vec![
        partition.verify(),
        view.scroll(&scroll).map(drop),
        view.get(&[0, 9, 14, 15, 39, 899].map(seeds::id), true, true).map(drop),
        search(top, Some(filter)),
        search(top.with_exact(true), None),
        search(top.with_list(8).with_techniques(Rerank::Paper, false), None),
    ];
    if view.schema().position("words") == Ok(1) {
        let target = Target::Nearest(Example::Sparse(seeds::words(4)));
        let leaf = Leaf::Vector { position: 1, target, params: top, among: None, idf: true };
        outcomes.push(partition.answer(ShardQuery { filter: None, leaf }).map(drop));
    }
    let added = Record::from(seeds::point(space, 3));
    let written = partition.upsert_records(vec![added.clone()]);
    partition.close();
    outcomes.push(written.and_then(|()| open()?.get_record(added.id())).map(|found| {
        assert_eq!(found, Some(added));
    }));
    Ok(outcomes)
}
