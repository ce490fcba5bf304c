//! Arrow IPC as a stream or as a file, which is also Feather 2.
//!
//! ```text
//! stream:  schema message, dictionary and record batch messages, end marker
//! file:    "ARROW1\0\0", a stream, footer, u32 size of the footer, "ARROW1"
//! message: 0xFFFFFFFF, u32 size, that many bytes of metadata, body
//! ```
//!
//! Some writers put a whole table into one batch. So no batch is held in memory: each column is
//! read through its buffers in the file, from front to back.

mod batch;
mod cursor;
mod schema;

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use batch::Batch;
use cursor::{Budget, Cursor, Dictionaries};
use polars_arrow_format::ipc::planus::ReadAsRoot;
use polars_arrow_format::ipc::{DictionaryBatchRef, FooterRef, MessageHeaderRef, MessageRef};
use schema::Schema;
use serde_json::Value;

use super::{Cells, Column, ColumnFile, Records};
use crate::input::files::DataFile;
use crate::input::text::MAX_ROW_BYTES;
use crate::notice::notice;

const MAGIC: &[u8] = b"ARROW1";
const MAX_METADATA_BYTES: u64 = 64 << 20;
/// Dictionaries are the only values that stay in memory.
const MAX_DICTIONARY_BYTES: usize = 256 << 20;
/// How many rows tell the size of the payloads.
const SAMPLE_ROWS: u64 = 64;

pub struct Arrow {
    file: Rc<File>,
    schema: Schema,
    messages: Messages,
    rows: u64,
    batch: Option<Batch>,
    dictionaries: Dictionaries,
    dictionary_bytes: HashMap<i64, usize>,
}

/// Where the messages after the schema are.
#[derive(Clone)]
enum Messages {
    /// At these offsets, which a file's footer gives.
    Listed(std::vec::IntoIter<i64>),
    /// One after another, from this offset on.
    Stream(u64),
}

struct Message {
    metadata: Vec<u8>,
    body: Range<u64>,
}

pub fn open(data: &DataFile) -> Result<Arrow> {
    let (file, size_bytes) = (Rc::new(File::open(&data.path)?), data.size_bytes);
    let start = read(&file, 0, MAGIC.len() as u64)?;
    ensure!(!start.starts_with(b"FEA1"), "it is Feather version 1; save it as version 2");
    let (schema, messages) = if start == MAGIC {
        read_footer(&file, size_bytes)?
    } else {
        let mut messages = Messages::Stream(0);
        let first = messages.next(&file).context("it cannot be read as Arrow")?;
        match first.as_ref().map(Message::header).transpose()? {
            Some(MessageHeaderRef::Schema(schema)) => (Schema::new(schema)?, messages),
            _ => bail!("it does not start with a schema, as Arrow does"),
        }
    };

    let (mut rest, mut rows) = (messages.clone(), 0u64);
    while let Some(message) = rest.next(&file).with_context(|| format!("row {rows}"))? {
        if let MessageHeaderRef::RecordBatch(batch) = message.header()? {
            rows = rows.saturating_add(count(batch.length()?)?);
        }
    }
    if matches!(rest, Messages::Stream(end) if end == size_bytes) {
        notice(format_args!("{}: it has no end marker, so rows may be missing", data.name));
    }
    let (dictionaries, dictionary_bytes) = Default::default();
    Ok(Arrow { file, schema, messages, rows, batch: None, dictionaries, dictionary_bytes })
}

fn read_footer(file: &File, size_bytes: u64) -> Result<(Schema, Messages)> {
    let trailer_start = size_bytes.saturating_sub(4 + MAGIC.len() as u64);
    ensure!(read(file, trailer_start + 4, MAGIC.len() as u64)? == MAGIC, "it is cut off");
    let footer_bytes = read_u32(file, trailer_start)?.into();
    let start = trailer_start.checked_sub(footer_bytes).context("its footer is damaged")?;
    let bytes = read(file, start, footer_bytes)?;
    let footer = FooterRef::read_as_root(&bytes)?;
    let blocks = footer.dictionaries()?.into_iter().chain(footer.record_batches()?).flatten();
    let offsets: Vec<i64> = blocks.map(|block| block.offset()).collect();
    let schema = Schema::new(footer.schema()?.context("its footer has no schema")?)?;
    Ok((schema, Messages::Listed(offsets.into_iter())))
}

fn read(file: &File, start: u64, length: u64) -> Result<Vec<u8>> {
    ensure!(start.saturating_add(length) <= file.metadata()?.len(), "it is cut off");
    ensure!(length <= MAX_METADATA_BYTES, "its metadata has more than {MAX_METADATA_BYTES} bytes");
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, start)?;
    Ok(bytes)
}

fn read_u32(file: &File, start: u64) -> Result<u32> {
    Ok(u32::from_le_bytes(read(file, start, 4)?[..].try_into()?))
}

/// Arrow's sizes and offsets are signed.
fn count(number: impl Into<i128>) -> Result<u64> {
    u64::try_from(number.into()).ok().context("it is damaged: a size is negative")
}

impl Messages {
    fn next(&mut self, file: &File) -> Result<Option<Message>> {
        let size_bytes = file.metadata()?.len();
        let mut at = match self {
            Self::Listed(offsets) => match offsets.next() {
                Some(offset) => count(offset)?,
                None => return Ok(None),
            },
            Self::Stream(at) if *at == size_bytes => return Ok(None),
            Self::Stream(at) => *at,
        };
        // Writers before Arrow 0.15 start with the size.
        if read_u32(file, at)? == u32::MAX {
            at += 4;
        }
        let (start, length) = (at + 4, u64::from(read_u32(file, at)?));
        if length == 0 && matches!(self, Self::Stream(_)) {
            ensure!(start == size_bytes, "{} bytes follow its end marker", size_bytes - start);
            return Ok(None);
        }
        let metadata = read(file, start, length)?;
        let body_bytes = count(MessageRef::read_as_root(&metadata)?.body_length()?)?;
        let body = start + length..start + length + body_bytes;
        ensure!(body.end <= size_bytes, "it is cut off");
        if let Self::Stream(next) = self {
            *next = body.end;
        }
        Ok(Some(Message { metadata, body }))
    }
}

impl Message {
    fn header(&self) -> Result<MessageHeaderRef<'_>> {
        MessageRef::read_as_root(&self.metadata)?.header()?.context("a message is empty")
    }
}

impl Arrow {
    fn batch(&self) -> Result<&Batch> {
        self.batch.as_ref().context("it has no rows")
    }

    fn load_dictionary(&mut self, update: DictionaryBatchRef, body: Range<u64>) -> Result<()> {
        let id = update.id()?;
        let (field, nodes) =
            self.schema.dictionaries.get(&id).context("a dictionary has no column")?;
        let data = update.data()?.context("a dictionary has no values")?;
        let batch = Batch::new(&self.file, data, body, nodes)?;
        let mut cursor = Cursor::open(field, &batch, &self.dictionaries, &|_| true)?;
        if !update.is_delta()? {
            self.dictionaries.remove(&id);
            self.dictionary_bytes.remove(&id);
        }
        let held_bytes: usize = self.dictionary_bytes.values().sum();
        let mut budget = Budget::new("its dictionaries take", MAX_DICTIONARY_BYTES);
        budget.spend(held_bytes)?;
        let values = Rc::make_mut(self.dictionaries.entry(id).or_default());
        for _ in 0..batch.rows {
            let before = budget.spent_bytes;
            values.push((cursor.value(&mut budget)?, budget.spent_bytes - before));
        }
        *self.dictionary_bytes.entry(id).or_default() += budget.spent_bytes - held_bytes;
        Ok(())
    }
}

impl ColumnFile for Arrow {
    fn columns(&self) -> &[Column] {
        &self.schema.columns
    }

    fn metadata(&self, key: &str) -> Option<&str> {
        self.schema.metadata.get(key).map(String::as_str)
    }

    fn rows(&self) -> u64 {
        self.rows
    }

    fn next_group(&mut self) -> Result<Option<u64>> {
        while let Some(message) = self.messages.next(&self.file)? {
            match message.header()? {
                MessageHeaderRef::DictionaryBatch(update) => {
                    self.load_dictionary(update, message.body.clone())?;
                }
                MessageHeaderRef::RecordBatch(batch) => {
                    let batch =
                        Batch::new(&self.file, batch, message.body.clone(), &self.schema.nodes)?;
                    return Ok(Some(self.batch.insert(batch).rows));
                }
                _ => bail!("it has a second schema, or a tensor"),
            }
        }
        Ok(None)
    }

    fn cells(&self, column: usize) -> Result<Box<dyn Cells>> {
        let fields = &self.schema.fields;
        let field = &fields[fields.partition_point(|field| field.columns.end <= column)];
        let is_wanted = |columns: &Range<usize>| columns.contains(&column);
        Ok(Box::new(Cursor::open(field, self.batch()?, &self.dictionaries, &is_wanted)?))
    }

    fn records(&self, wanted: &[bool]) -> Result<Records> {
        let is_wanted = |columns: &Range<usize>| wanted[columns.clone()].contains(&true);
        let mut cursors = Vec::new();
        for field in self.schema.fields.iter().filter(|field| is_wanted(&field.columns)) {
            let cursor = Cursor::open(field, self.batch()?, &self.dictionaries, &is_wanted)?;
            cursors.push((field.name.clone(), cursor));
        }
        Ok(Box::new(move || {
            // A number takes more memory than text, so a full payload needs more than its own size.
            let budget = &mut Budget::new("its payload takes", 4 * MAX_ROW_BYTES);
            let fields = cursors.iter_mut().map(|(name, cursor)| {
                Ok((name.clone(), cursor.value(budget).with_context(|| format!("{name:?}"))?))
            });
            fields.collect()
        }))
    }

    /// A fault is left for the reading of its row, which can say where it is.
    fn json_bytes(&self, wanted: &[bool]) -> u64 {
        let (Ok(mut records), Ok(batch)) = (self.records(wanted), self.batch()) else { return 0 };
        let rows = batch.rows.clamp(1, SAMPLE_ROWS);
        let fields = (0..rows).map_while(|_| records().ok()).flatten();
        let size =
            |(name, value): (String, Value)| (name.len() + 4 + value.to_string().len()) as u64;
        (fields.map(size).sum::<u64>() / rows).saturating_mul(self.rows)
    }
}
