//! JSON Lines: each row is an array of numbers, or an object with such an array in it.

use std::fmt;
use std::io::BufRead;

use anyhow::{Context, Result, anyhow, bail, ensure};
use dvs_shared::{Element, PointId};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::files::DataFile;
use super::ids::{self, suggest_no_ids};
use super::numbers::{DecimalMark, Numbers, is_list};
use super::text::{MAX_ROW_BYTES, Text, excerpt, utf8};
use super::{FileInfo, Purpose, ReadOptions, Row, RowReader, columns};
use crate::format::ExportMetadata;

pub struct JsonLines {
    values: JsonValues,
    parser: Parser,
}

struct Parser {
    options: ReadOptions,
    purpose: Purpose,
    /// Chosen by the first row.
    vector_key: Option<String>,
    origin: Option<ExportMetadata>,
}

pub fn open(file: &DataFile, options: &ReadOptions, purpose: Purpose) -> Result<JsonLines> {
    let values = JsonValues::new(Text::open(&file.path, options.encoding)?);
    let parser = Parser { options: options.clone(), purpose, vector_key: None, origin: None };
    Ok(JsonLines { values, parser })
}

impl RowReader for JsonLines {
    fn info(&self) -> FileInfo {
        let origin = self.parser.origin;
        let (exported_element, metric) = origin.map(|it| (it.element, it.metric)).unzip();
        FileInfo { exported_element, metric, ..FileInfo::new(Element::F32, None) }
    }

    fn next(&mut self) -> Result<Option<Row>> {
        self.values.next()?.map(|json| self.parser.row(json)).transpose()
    }

    fn line(&self) -> Option<u64> {
        Some(self.values.line())
    }

    fn bytes_read(&self) -> u64 {
        self.values.bytes_read()
    }
}

impl Parser {
    fn row(&mut self, json: &str) -> Result<Row> {
        if json.starts_with('[') {
            return Ok(Row { vector: vector(json)?, ..Row::default() });
        }
        let Object(mut fields) =
            serde_json::from_str(json).map_err(|error| syntax(json, &error))?;
        columns::check_distinct(fields.iter().map(|(key, _)| key.as_str()), Purpose::Points)?;
        if let Some(at) = fields.iter().position(|(key, _)| key == ExportMetadata::KEY) {
            self.origin = Some(ExportMetadata::from_json(fields.remove(at).1.get())?);
        }
        let at = self.find_vector(&fields)?;
        let (key, list) = fields.remove(at);
        let vector = vector(list.get()).with_context(|| format!("{key:?}"))?;
        if self.purpose == Purpose::Queries {
            return Ok(Row { vector, ..Row::default() });
        }
        let id =
            columns::id(&keys(&fields), &self.options)?.map(|at| parse_id(fields.remove(at).1));
        let payload = match &fields[..] {
            [(key, json)] if key == "payload" && json.get() == "null" => None,
            [(key, json)] if key == "payload" && json.get().starts_with('{') => {
                Some(json.get().into())
            }
            _ => columns::payload(fields.iter().map(|(key, json)| (key.as_str(), json)))?,
        };
        Ok(Row { id: id.transpose().map_err(suggest_no_ids)?, vector, payload, edges: None })
    }

    fn find_vector(&mut self, fields: &[(String, &RawValue)]) -> Result<usize> {
        let keys = keys(fields);
        if let Some(key) = &self.vector_key {
            return columns::position(&keys, key).with_context(|| format!("it has no {key:?}"));
        }
        let holds_list = |at: &usize| is_list(fields[*at].1.get().trim_matches('"'));
        let lists: Vec<usize> = (0..fields.len()).filter(holds_list).collect();
        let at = columns::vector(&keys, &lists, &self.options)?;
        self.vector_key = Some(keys[at].into());
        Ok(at)
    }
}

fn keys<'a>(fields: &'a [(String, &RawValue)]) -> Vec<&'a str> {
    fields.iter().map(|(key, _)| key.as_str()).collect()
}

/// Parses the digits themselves: going through f64 would round twice.
fn vector(json: &str) -> Result<Vec<u8>> {
    let numbers = &mut Numbers::new(Some(DecimalMark::Point));
    match json.as_bytes().first() {
        Some(b'[') => numbers.list(json),
        Some(b'"') => numbers.list(&serde_json::from_str::<String>(json)?),
        _ => bail!("it is {}, not a list of numbers", excerpt(json)),
    }
}

/// serde's line counts from the start of the row, which would only mislead.
fn syntax(json: &str, error: &serde_json::Error) -> anyhow::Error {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    let line = json.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
    let near = &line[line.floor_char_boundary(error.column().saturating_sub(2))..];
    anyhow!("it is not valid JSON: {cause} near {:?}", excerpt(near))
}

/// An object's keys in their order, with the values as they were written.
struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

/// Cuts text into JSON values: one a line, spread over lines, or the elements of one long array.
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
