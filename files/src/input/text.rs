//! A text file in any encoding, with any line ends and perhaps compressed, as UTF-8 with `\n`.

use std::borrow::Cow;
use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// The most text of one row. The largest vector and the largest payload fit with room to spare.
pub const MAX_ROW_BYTES: usize = 8 << 20;

/// The encoding with a label such as `windows-1252`.
pub fn parse_encoding(label: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .context("it is no known encoding; try utf-8, utf-16le, windows-1252, shift_jis or gbk")
}

pub struct Text {
    pub content: BufReader<Box<dyn Read>>,
    /// How much of the file has been read.
    pub bytes_read: Rc<Cell<u64>>,
}

impl Text {
    /// A byte-order mark overrules `encoding`.
    pub fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let bytes_read = Rc::new(Cell::new(0));
        let file = CountingReader { file: File::open(path)?, bytes_read: bytes_read.clone() };
        let (start, bytes) = match peek(Box::new(file))? {
            ([0x1f, 0x8b, ..], file) => {
                peek(Box::new(Unpacked("gzip", MultiGzDecoder::new(file))))?
            }
            // pzstd starts with a frame that is to be skipped.
            ([0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18], file) => {
                peek(Box::new(Unpacked("zstd", zstd::Decoder::new(file)?)))?
            }
            plain => plain,
        };
        ensure!(
            !start.starts_with(b"PK\x03\x04"),
            "it is a workbook or a zip file; save it as CSV"
        );
        ensure!(!start.starts_with(b"\x1f\x8b"), "it is compressed twice; unpack it with gunzip");
        let unmarked = match start {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                anyhow::bail!("it is UTF-32; save it as UTF-8")
            }
            [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
            [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
            _ => None,
        };
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(encoding.or(unmarked).filter(|encoding| *encoding != encoding_rs::UTF_8))
            .bom_override(true)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(bytes);
        let content = Box::new(LineFeeds { text: decoded, after_return: false });
        Ok(Self { content: BufReader::new(content), bytes_read })
    }

    pub fn next_line(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        (&mut self.content).take(MAX_ROW_BYTES as u64).read_until(b'\n', &mut line)?;
        ensure!(line.len() < MAX_ROW_BYTES, "it is longer than {MAX_ROW_BYTES} bytes");
        Ok(Some(utf8(&line)?.to_owned()).filter(|line| !line.is_empty()))
    }
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|error| {
        let byte = bytes[error.valid_up_to()];
        anyhow!(
            "the byte {byte:#04x} is not UTF-8; name the encoding, as in --encoding windows-1252"
        )
    })
}

/// As much of `text` as a message can quote.
pub fn excerpt(text: &str) -> Cow<'_, str> {
    match text.char_indices().nth(48) {
        Some((end, _)) => format!("{}…", &text[..end]).into(),
        None => text.into(),
    }
}

/// The first bytes, and all of them to read again.
fn peek(mut bytes: Box<dyn Read>) -> io::Result<([u8; 4], Box<dyn Read>)> {
    let mut head = Vec::new();
    (&mut bytes).take(4).read_to_end(&mut head)?;
    let start = std::array::from_fn(|at| head.get(at).copied().unwrap_or(0xff));
    Ok((start, Box::new(io::Cursor::new(head).chain(bytes))))
}

/// A decoder whose errors name its kind of compression.
struct Unpacked<R>(&'static str, R);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(kind, decoder) = self;
        let explain =
            |error| io::Error::other(format!("its {kind} data is cut off or damaged: {error}"));
        decoder.read(buffer).map_err(explain)
    }
}

struct CountingReader {
    file: File,
    bytes_read: Rc<Cell<u64>>,
}

impl Read for CountingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.bytes_read.set(self.bytes_read.get() + count as u64);
        Ok(count)
    }
}

/// Turns `\r\n` and `\r` into `\n`.
struct LineFeeds<R> {
    text: R,
    after_return: bool,
}

impl<R: Read> Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.text.read(buffer)?;
            if !self.after_return && !buffer[..count].contains(&b'\r') {
                return Ok(count);
            }
            let mut kept = 0;
            for at in 0..count {
                let byte = buffer[at];
                if !(self.after_return && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
                self.after_return = byte == b'\r';
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_end_split_between_two_reads_is_one_line_end() {
        let text = b"a\r".chain(&b"\n"[..]).chain(&b"b\rc\n\r\n"[..]);
        let lines = io::read_to_string(LineFeeds { text, after_return: false }).unwrap();
        assert_eq!(lines, "a\nb\nc\n\n");
    }
}
