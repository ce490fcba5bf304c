//! A Parquet file's bytes, with a look at each page's size before the library takes memory for it.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use parquet::errors::{ParquetError, Result};
use parquet::file::FOOTER_SIZE;
use parquet::file::reader::{ChunkReader, Length};

const MAX_PAGE_BYTES: u64 = 512 << 20;

/// In Thrift's compact encoding: the next field, which is a 32-bit integer.
const NEXT_INTEGER: u8 = 0x15;

pub struct Source {
    pub file: File,
    pub size_bytes: u64,
}

/// The library also opens streams that it never reads, so a refusal waits for the first read.
pub enum Stream {
    Open(BufReader<File>),
    Refused(String),
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Open(file) => file.read(buffer),
            Self::Refused(cause) => Err(io::Error::other(cause.clone())),
        }
    }
}

impl Length for Source {
    fn len(&self) -> u64 {
        self.size_bytes
    }
}

impl ChunkReader for Source {
    type T = Stream;

    /// The library streams only the file's footer and the headers of pages.
    fn get_read(&self, start: u64) -> Result<Stream> {
        if start.saturating_add(FOOTER_SIZE as u64) < self.size_bytes {
            let mut header = [0; 8];
            self.file.read_exact_at(&mut header, start)?;
            match unpacked_bytes(header) {
                Some(0..=MAX_PAGE_BYTES) => {}
                Some(size) => {
                    let cause = format!("a page of {size} bytes is more than {MAX_PAGE_BYTES}");
                    return Ok(Stream::Refused(cause));
                }
                None => return Ok(Stream::Refused(format!("no page starts at byte {start}"))),
            }
        }
        self.file.get_read(start).map(Stream::Open)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        if start.saturating_add(length as u64) > self.size_bytes {
            return Err(ParquetError::EOF(format!("the file ends before byte {start} + {length}")));
        }
        self.file.get_bytes(start, length)
    }
}

/// A header starts with the page's type and then this size, each as a zigzag varint.
fn unpacked_bytes(header: [u8; 8]) -> Option<u64> {
    let [NEXT_INTEGER, 0..0x80, NEXT_INTEGER, size @ ..] = header else { return None };
    let last = size.iter().position(|byte| *byte < 0x80)?;
    let zigzag = size[..=last].iter().rfold(0, |all, byte| all << 7 | u64::from(byte & 0x7f));
    Some(zigzag / 2)
}
