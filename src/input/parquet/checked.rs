//! Checks a Parquet file's counts before the library takes memory for them.
//!
//! A few bytes can claim billions of values, and a failed allocation cannot be caught.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, ensure};
use dvs_shared::MAX_PAYLOAD_BYTES;
use parquet::bloom_filter::Sbbf;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use parquet::record::reader::RowIter;
use parquet::schema::types::Type;

use super::source::Source;

/// A longer list fits neither a vector nor a payload.
const MAX_VALUES_A_ROW: i64 = MAX_PAYLOAD_BYTES as i64;

pub struct CheckedFile(SerializedFileReader<Source>);

impl CheckedFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let file = File::open(path)?;
        let size_bytes = file.metadata()?.len();
        let file = SerializedFileReader::new(Source { file, size_bytes })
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
