//! Checks a Parquet file's counts and sizes before the library takes memory for them.
//!
//! A few bytes can claim billions of values, and a failed allocation cannot be caught.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, ensure};
use bytes::Bytes;
use dvs_shared::MAX_PAYLOAD_BYTES;
use parquet::bloom_filter::Sbbf;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::reader::{
    ChunkReader, FileReader, Length, RowGroupReader, SerializedFileReader,
};
use parquet::file::serialized_reader::ReadOptionsBuilder;
use parquet::record::reader::RowIter;
use parquet::schema::types::{SchemaDescPtr, Type};

/// A longer list fits neither a vector nor a payload.
const MAX_VALUES_A_ROW: i64 = MAX_PAYLOAD_BYTES as i64;

const MAX_PAGE_BYTES: u64 = 512 << 20;

/// In Thrift's compact encoding: the next field, which is a 32-bit integer.
const NEXT_INTEGER: u8 = 0x15;

pub struct CheckedFile(SerializedFileReader<Source>);

impl CheckedFile {
    /// A `schema` stands in for the file's own.
    pub fn open(path: &Path, schema: Option<SchemaDescPtr>) -> anyhow::Result<Self> {
        let file = File::open(path)?;
        let size_bytes = file.metadata()?.len();
        let options = schema
            .into_iter()
            .fold(ReadOptionsBuilder::new(), |options, schema| options.with_parquet_schema(schema));
        let file =
            SerializedFileReader::new_with_options(Source { file, size_bytes }, options.build())
                .context("it is cut off, or not Parquet")?;
        for group in file.metadata().row_groups() {
            for column in group.columns() {
                let (name, values) = (column.column_path(), column.num_values());
                ensure!(
                    u64::try_from(column.compressed_size()).is_ok_and(|size| size <= size_bytes),
                    "the column {name} is said to be larger than the file"
                );
                ensure!(
                    values <= group.num_rows().saturating_mul(MAX_VALUES_A_ROW),
                    "the column {name} has a row of more than {MAX_VALUES_A_ROW} values"
                );
            }
        }
        Ok(Self(file))
    }
}

impl FileReader for CheckedFile {
    fn metadata(&self) -> &ParquetMetaData {
        self.0.metadata()
    }

    fn num_row_groups(&self) -> usize {
        self.0.num_row_groups()
    }

    fn get_row_group(&self, group: usize) -> Result<Box<dyn RowGroupReader + '_>> {
        Ok(Box::new(CheckedGroup(self.0.get_row_group(group)?)))
    }

    fn get_row_iter(&self, projection: Option<Type>) -> Result<RowIter<'_>> {
        RowIter::from_file(projection, self)
    }
}

struct CheckedGroup<'a>(Box<dyn RowGroupReader + 'a>);

impl RowGroupReader for CheckedGroup<'_> {
    fn metadata(&self) -> &RowGroupMetaData {
        self.0.metadata()
    }

    fn num_columns(&self) -> usize {
        self.0.num_columns()
    }

    fn get_column_page_reader(&self, column: usize) -> Result<Box<dyn PageReader>> {
        let values_left = self.metadata().column(column).num_values();
        Ok(Box::new(CheckedPages { pages: self.0.get_column_page_reader(column)?, values_left }))
    }

    fn get_column_bloom_filter(&self, column: usize) -> Option<&Sbbf> {
        self.0.get_column_bloom_filter(column)
    }

    fn get_row_iter(&self, projection: Option<Type>) -> Result<RowIter<'_>> {
        RowIter::from_row_group(projection, self)
    }
}

struct CheckedPages {
    pages: Box<dyn PageReader>,
    /// Of those that the file's footer gives the column.
    values_left: i64,
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        let is_sound = if page.is_dictionary_page() {
            // Its values are plain, so each takes at least a bit.
            page.num_values() as usize <= 8 * page.buffer().len()
        } else {
            self.values_left = self.values_left.saturating_sub(page.num_values().into());
            self.values_left >= 0
        };
        if !is_sound {
            return Err(ParquetError::General("a page claims more values than it can hold".into()));
        }
        Ok(Some(page))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.pages.at_record_boundary()
    }
}

impl Iterator for CheckedPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

/// The file's bytes, with a look at the size of each page before it is read.
struct Source {
    file: File,
    size_bytes: u64,
}

/// The library also opens streams that it never reads, so a refusal waits for the first read.
enum Stream {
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
