//! Cuts text into JSON values: one a line, spread over lines, or the elements of one long array.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use dvs_shared::PointId;
use serde_json::value::RawValue;

use super::ids;
use super::text::{MAX_ROW_BYTES, Text, utf8};

pub struct JsonValues {
    text: Text,
    value: Vec<u8>,
    cursor_line: u64,
    value_line: u64,
    in_array: bool,
}

impl JsonValues {
    pub fn new(text: Text) -> Self {
        Self { text, value: Vec::new(), cursor_line: 1, value_line: 1, in_array: false }
    }

    /// The line on which the last value starts.
    pub fn line(&self) -> u64 {
        self.value_line
    }

    pub fn bytes_read(&self) -> u64 {
        self.text.bytes_read.get()
    }

    /// The next object or array, which is balanced but not otherwise checked.
    pub fn next(&mut self) -> Result<Option<&str>> {
        loop {
            self.value.clear();
            let first = self.skip(|byte| byte.is_ascii_whitespace() || byte == b',')?;
            self.value_line = self.cursor_line;
            match first {
                None if self.in_array => bail!("the file is cut off before its closing bracket"),
                None => return Ok(None),
                Some(b']') if self.in_array => {
                    self.text.content.consume(1);
                    self.in_array = false;
                }
                // A comment, or the fence of a Markdown block.
                Some(b'#' | b'/' | b'`') => drop(self.skip(|byte| byte != b'\n')?),
                // Joining files that Windows saved leaves byte-order marks between lines.
                Some(0xef) => drop(self.skip(|byte| "\u{feff}".as_bytes().contains(&byte))?),
                Some(open @ (b'[' | b'{')) => {
                    self.text.content.consume(1);
                    let second = self.skip(|byte| byte.is_ascii_whitespace())?;
                    if open == b'[' && !self.in_array && matches!(second, Some(b'[' | b'{')) {
                        self.in_array = true;
                        continue;
                    }
                    self.value.push(open);
                    self.read_to_close()?;
                    return utf8(&self.value).map(Some);
                }
                Some(_) => bail!("it is not a JSON object or array"),
            }
        }
    }

    /// Answers the first byte that is not `unwanted`, and leaves it unread.
    fn skip(&mut self, unwanted: impl Fn(u8) -> bool) -> Result<Option<u8>> {
        loop {
            match self.text.content.fill_buf()?.first().copied() {
                Some(byte) if unwanted(byte) => {
                    self.cursor_line += u64::from(byte == b'\n');
                    self.text.content.consume(1);
                }
                other => return Ok(other),
            }
        }
    }

    fn read_to_close(&mut self) -> Result<()> {
        let (mut depth, mut in_string, mut escaped) = (1u32, false, false);
        while depth > 0 {
            let chunk = self.text.content.fill_buf()?;
            ensure!(!chunk.is_empty(), "it is cut off, or a bracket or a quote is never closed");
            ensure!(
                self.value.len() < MAX_ROW_BYTES,
                "it does not end within {MAX_ROW_BYTES} bytes"
            );
            let end = chunk.iter().position(|&byte| {
                match byte {
                    _ if escaped => escaped = false,
                    b'\\' => escaped = in_string,
                    b'"' => in_string = !in_string,
                    b'\n' => self.cursor_line += 1,
                    b'[' | b'{' if !in_string => depth += 1,
                    b']' | b'}' if !in_string => depth -= 1,
                    _ => {}
                }
                depth == 0
            });
            let taken = end.map_or(chunk.len(), |end| end + 1);
            self.value.extend(&chunk[..taken]);
            self.text.content.consume(taken);
        }
        Ok(())
    }
}

/// An id as a JSON number or string.
pub fn parse_id(json: &RawValue) -> Result<PointId> {
    ids::parse_id(json.get().trim_matches('"'))
}
