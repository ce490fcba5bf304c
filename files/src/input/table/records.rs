//! A table's rows as trimmed cells, without the blank ones.

use std::cell::Cell;
use std::io::{self, Read};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, ensure};
use encoding_rs::Encoding;

use crate::input::numbers::{is_list, is_number};
use crate::input::text::{MAX_ROW_BYTES, Text, utf8};

/// A line put after the file. The CSV parser ends an open quote at the end of its input without a
/// word, and this line going missing gives that away. No text and no delimiter has these bytes.
const END: &[u8] = b"\xff\xc0\xff\xc1";
/// Several times the largest dimension. It bounds the time and memory that detection takes.
const MAX_CELLS: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub delimiter: u8,
    pub skip_lines: u64,
    /// Whether a backslash keeps a quote from ending its cell.
    pub escapes: bool,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub line: u64,
    text: String,
    ends: Vec<usize>,
}

impl Record {
    /// Empty beyond the last one.
    pub fn cell(&self, column: usize) -> &str {
        let Some(&end) = self.ends.get(column) else { return "" };
        &self.text[column.checked_sub(1).map_or(0, |before| self.ends[before])..end]
    }

    /// The cells up to the last that is not empty.
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|column| self.cell(column))
    }

    /// How many cells are not empty.
    pub fn filled(&self) -> usize {
        self.cells().filter(|cell| !cell.is_empty()).count()
    }

    /// How many cells are numbers or lists of them.
    pub fn values(&self) -> usize {
        self.cells().filter(|cell| is_number(cell) || is_list(cell)).count()
    }
}

pub struct Records {
    parser: csv::Reader<LimitedReader>,
    raw: csv::ByteRecord,
    dialect: Dialect,
    line: u64,
    ended: bool,
    bytes_read: Rc<Cell<u64>>,
}

impl Records {
    pub fn open(
        path: &Path,
        encoding: Option<&'static Encoding>,
        dialect: Dialect,
    ) -> Result<Self> {
        let mut text = Text::open(path, encoding)?;
        for _ in 0..dialect.skip_lines {
            if io::BufRead::skip_until(&mut text.content, b'\n')? == 0 {
                break;
            }
        }
        let content = Box::new(text.content.chain(io::Cursor::new([b"\n", END, b"\n"].concat())));
        let parser = csv::ReaderBuilder::new()
            .delimiter(dialect.delimiter)
            // Between spaces stand the words of a vocabulary, and a quote is one of them.
            .quoting(dialect.delimiter != b' ')
            .escape(dialect.escapes.then_some(b'\\'))
            .has_headers(false)
            .flexible(true)
            .from_reader(LimitedReader { content, bytes_left: 0 });
        let (raw, bytes_read) = (csv::ByteRecord::new(), text.bytes_read);
        Ok(Self { parser, raw, dialect, line: 0, ended: false, bytes_read })
    }

    /// The line on which the last record starts.
    pub fn line(&self) -> u64 {
        self.line + self.dialect.skip_lines
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.get()
    }

    /// How much text has been parsed, which is more than was read of a compressed file.
    pub fn text_bytes(&self) -> u64 {
        self.parser.position().byte()
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        while !self.ended {
            self.parser.get_mut().bytes_left = MAX_ROW_BYTES;
            self.line = self.parser.position().line();
            self.parser.read_byte_record(&mut self.raw)?;
            let bytes = self.raw.as_slice();
            self.ended = bytes == END || self.raw.is_empty();
            if !self.ended {
                let is_open = bytes.strip_suffix(b"\n").is_some_and(|it| it.ends_with(END));
                ensure!(!is_open, "a quote is never closed");
                let breaks = bytes.iter().filter(|byte| **byte == b'\n').count() as u64;
                self.line = self.parser.position().line() - 1 - breaks;
                let record = self.tidy()?;
                let is_comment = match self.dialect.delimiter {
                    b' ' => record.cell(0) == "#" && !is_number(record.cell(1)),
                    _ => record.width() == 1 && record.cell(0).starts_with("# "),
                };
                let is_fence = record.width() == 1 && record.cell(0).starts_with("```");
                if record.width() > 0 && !is_comment && !is_fence {
                    return Ok(Some(record));
                }
            }
        }
        Ok(None)
    }

    /// Trims the cells, and joins those of a list that was written without quotes.
    fn tidy(&self) -> Result<Record> {
        let delimiter = char::from(self.dialect.delimiter);
        let (mut text, mut ends) = (String::with_capacity(self.raw.as_slice().len()), Vec::new());
        let mut cells = self.raw.iter();
        while let Some(cell) = cells.next() {
            let cell = utf8(cell)?.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            let start = text.len();
            // The parser leaves the quotes on a cell that has a space before it.
            let bare = cell.strip_prefix('"').unwrap_or(cell);
            if bare == "[" || (bare.starts_with('[') && is_list(bare) && !bare.contains(']')) {
                text.push_str(bare);
                for more in cells.by_ref() {
                    text.push(delimiter);
                    text.push_str(utf8(more)?.trim().trim_end_matches('"'));
                    if more.contains(&b']') {
                        break;
                    }
                }
            } else {
                let unquoted = bare.strip_suffix('"').filter(|it| is_number(it) || is_list(it));
                text.push_str(unquoted.unwrap_or(cell));
            }
            if delimiter != ' ' || text.len() > start {
                ends.push(text.len());
            }
        }
        let filled = ends.iter().position(|end| *end == text.len()).filter(|_| !text.is_empty());
        ends.truncate(filled.map_or(0, |last| last + 1));
        ensure!(ends.len() <= MAX_CELLS, "it has more than {MAX_CELLS} cells");
        Ok(Record { line: self.line(), text, ends })
    }
}

/// Keeps a quote that is never closed from taking the whole file into memory.
struct LimitedReader {
    content: Box<dyn Read>,
    bytes_left: usize,
}

impl Read for LimitedReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.content.read(buffer)?;
        self.bytes_left = self.bytes_left.checked_sub(count).ok_or_else(|| {
            io::Error::other(format!("it does not end within {MAX_ROW_BYTES} bytes"))
        })?;
        Ok(count)
    }
}
