//! Where the buffers of a record batch lie, and readers of them.
//!
//! In a compressed batch, a buffer starts with its unpacked size as an `i64`, or with -1 if it
//! was left as it is.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use polars_arrow_format::ipc::{CompressionType, RecordBatchRef};

use super::count;
use super::schema::Buffers;
use crate::input::section::Section;

const READ_BYTES: u64 = 64 << 10;
const MISMATCH: &str = "it is damaged: a batch does not fit the schema";

pub struct Batch {
    pub rows: u64,
    pub nodes: Vec<Node>,
}

/// A field's part of a batch.
pub struct Node {
    pub length: u64,
    pub has_nulls: bool,
    pub buffers: Vec<Buffer>,
}

#[derive(Clone)]
pub struct Buffer {
    stored: Section,
    codec: Option<CompressionType>,
}

impl Batch {
    pub fn new(
        file: &Rc<File>,
        batch: RecordBatchRef,
        body: Range<u64>,
        schema: &[Buffers],
    ) -> Result<Self> {
        let codec = batch.compression()?.map(|it| it.codec()).transpose()?;
        let body = Section::new(file.clone(), body);
        let mut stored_nodes = batch.nodes()?.into_iter().flatten();
        let mut stored_buffers = batch.buffers()?.into_iter().flatten();
        let mut data_counts = batch.variadic_buffer_counts()?.into_iter().flatten();
        let mut nodes = Vec::new();
        for wanted in schema {
            let wanted = match wanted {
                Buffers::Fixed(number) => *number as u64,
                Buffers::Views => 2 + count(data_counts.next().context(MISMATCH)?)?,
            };
            let mut buffers = Vec::new();
            for _ in 0..wanted {
                let buffer = stored_buffers.next().context(MISMATCH)?;
                let stored = body.part(count(buffer.offset())?, count(buffer.length())?);
                buffers.push(Buffer { stored: stored.context(MISMATCH)?, codec });
            }
            let node = stored_nodes.next().context(MISMATCH)?;
            let (length, has_nulls) = (count(node.length())?, node.null_count() != 0);
            nodes.push(Node { length, has_nulls, buffers });
        }
        ensure!(stored_nodes.next().is_none() && stored_buffers.next().is_none(), MISMATCH);
        let rows = count(batch.length()?)?;
        ensure!(nodes.first().is_none_or(|first| first.length == rows), MISMATCH);
        Ok(Self { rows, nodes })
    }
}

impl Buffer {
    /// The stored bytes after any size, with their codec and unpacked size if they are compressed.
    fn contents(&self) -> Result<(Section, Option<(CompressionType, u64)>)> {
        let mut stored = self.stored.clone();
        let Some(codec) = self.codec.filter(|_| stored.size_bytes() > 0) else {
            return Ok((stored, None));
        };
        let mut size = [0; 8];
        stored.read_exact(&mut size).context(MISMATCH)?;
        match i64::from_le_bytes(size) {
            -1 => Ok((stored, None)),
            size_bytes => Ok((stored, Some((codec, count(size_bytes)?)))),
        }
    }

    pub fn open(&self) -> Result<Stream> {
        let (stored, packing) = self.contents()?;
        let stored = BufReader::with_capacity(stored.size_bytes().min(READ_BYTES) as usize, stored);
        let Some((codec, size_bytes)) = packing else { return Ok(Stream(Box::new(stored))) };
        let decoder: Box<dyn Read> = match codec {
            CompressionType::Lz4Frame => Box::new(lz4_flex::frame::FrameDecoder::new(stored)),
            CompressionType::Zstd => Box::new(zstd::Decoder::with_buffer(stored)?),
        };
        let mut unpacked = decoder.take(size_bytes);
        if size_bytes > READ_BYTES {
            return Ok(Stream(Box::new(BufReader::with_capacity(READ_BYTES as usize, unpacked))));
        }
        // A decoder takes more memory than so small a buffer.
        let mut bytes = Vec::new();
        unpacked.read_to_end(&mut bytes).map_err(damaged)?;
        Ok(Stream(Box::new(io::Cursor::new(bytes))))
    }

    /// The buffer for reading in any order. A compressed one is unpacked to the end of `spool`.
    pub fn random_access(&self, spool: &mut Option<Rc<File>>) -> Result<Section> {
        const FAILED: &str = "cannot unpack a column to a temporary file";
        if let (plain, None) = self.contents()? {
            return Ok(plain);
        }
        let spool = match spool {
            Some(file) => file,
            none => none.insert(Rc::new(tempfile::tempfile().context(FAILED)?)),
        };
        let start = (&**spool).stream_position()?;
        let size_bytes = io::copy(&mut self.open()?.0, &mut &**spool).context(FAILED)?;
        Ok(Section::new(spool.clone(), start..start + size_bytes))
    }
}

/// A buffer's unpacked bytes, from front to back.
pub struct Stream(Box<dyn BufRead>);

impl Stream {
    pub fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.0.read_exact(bytes).map_err(damaged)
    }

    pub fn append(&mut self, size_bytes: usize, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.resize(start + size_bytes, 0);
        self.fill(&mut out[start..])
    }

    pub fn skip(&mut self, mut size_bytes: u64) -> Result<()> {
        while size_bytes > 0 {
            let ready = self.0.fill_buf().map_err(damaged)?.len() as u64;
            ensure!(ready > 0, "it is damaged: a column ends early");
            self.0.consume(ready.min(size_bytes) as usize);
            size_bytes -= ready.min(size_bytes);
        }
        Ok(())
    }
}

fn damaged(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => anyhow::anyhow!("it is damaged: a column ends early"),
        _ => anyhow::anyhow!("a column cannot be read: {error}"),
    }
}
