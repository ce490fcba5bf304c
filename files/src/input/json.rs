//! JSON Lines: each row is an array of numbers, or an object with its vectors in it.

use std::io::BufRead;

use anyhow::{Context, Result, anyhow, bail, ensure};
use dvs_shared::Element;
use serde_json::value::RawValue;

use super::files::DataFile;
use super::ids::{self, suggest_no_ids};
use super::numbers::{DecimalMark, Numbers, is_whole_list};
use super::object::{Object, SPARSE_KEY, announce_non_finite, replace_non_finite};
use super::text::{MAX_ROW_BYTES, Text, excerpt, utf8};
use super::{FileInfo, Purpose, ReadOptions, Row, RowId, RowReader, VectorNeed, columns, named};
use crate::format::ExportMetadata;
use crate::notice::notice;

/// For a file that is a single object, such as a client's answer or a data frame by columns.
const ONE_ROW_A_LINE: &str = "if this one value holds all the rows, write one row a line, as \
                              jq -c '.points[]' and to_json(orient=\"records\", lines=True) do";

/// Where other stores put a row's named vectors.
const NAMED_KEYS: [&str; 2] = ["vector", "vectors"];

pub struct JsonLines {
    values: JsonValues,
    parser: Parser,
}

struct Parser {
    options: ReadOptions,
    purpose: Purpose,
    label: String,
    paths: Option<Paths>,
    origin: Option<ExportMetadata>,
    rows_read: u64,
}

/// The keys that lead to the vector and the id, which the first row chooses.
struct Paths {
    vector: VectorPath,
    id: Option<Vec<String>>,
}

enum VectorPath {
    /// To the one list that each row has.
    List(Vec<String>),
    /// The key under which a row has any number of vectors.
    Named(String),
    None,
}

pub fn open(file: &DataFile, options: &ReadOptions, purpose: Purpose) -> Result<JsonLines> {
    let values = JsonValues::new(Text::open(&file.path, options.encoding)?);
    let (options, label) = (options.clone(), file.label.clone());
    let parser = Parser { options, purpose, label, paths: None, origin: None, rows_read: 0 };
    Ok(JsonLines { values, parser })
}

impl RowReader for JsonLines {
    fn info(&self) -> FileInfo {
        let origin = self.origin().filter(|origin| origin.is_plain());
        let (exported_element, metric) = origin.map(|it| (it.element, it.metric)).unzip();
        FileInfo { exported_element, metric, ..FileInfo::new(Element::F32, None) }
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Some(json) = self.values.next()? else { return Ok(None) };
        let may_hold_rows = self.parser.rows_read == 0 && json.starts_with('{');
        self.parser.rows_read += 1;
        match self.parser.row(json) {
            Err(error) if may_hold_rows && self.values.is_at_end() => {
                bail!("{error:#}; {ONE_ROW_A_LINE}")
            }
            row => row.map(Some),
        }
    }

    fn origin(&self) -> Option<&ExportMetadata> {
        self.parser.origin.as_ref()
    }

    fn has_names(&self) -> bool {
        matches!(self.parser.paths, Some(Paths { vector: VectorPath::Named(_), .. }))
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
        let parse = |json| serde_json::from_str(json).map_err(|error| syntax(json, &error));
        let error = match parse(json) {
            Ok(object) => return self.object(object),
            Err(error) => error,
        };
        let Some(nulled) = replace_non_finite(json, |_| "null".into()) else { return Err(error) };
        let row = self.object(parse(&nulled)?);
        if row.is_ok() {
            if self.purpose == Purpose::Points {
                announce_non_finite(&self.label);
            }
            return row;
        }
        // In quotes, one that is in the vector or the id is refused as what it is, and not as null.
        let quoted = replace_non_finite(json, |word| format!("{word:?}")).unwrap_or_default();
        self.object(parse(&quoted)?)?;
        bail!("its id is NaN or Infinity")
    }

    fn object(&mut self, mut object: Object) -> Result<Row> {
        columns::check_distinct(object.keys().into_iter(), Purpose::Points)?;
        if let Some(at) = object.0.iter().position(|(key, _)| key == ExportMetadata::KEY) {
            self.origin = Some(ExportMetadata::from_json(object.0.remove(at).1.get())?);
        }
        let paths = match &mut self.paths {
            Some(paths) => paths,
            none => {
                let is_export = self.origin.as_ref().is_some_and(|it| it.vectors.is_some());
                none.insert(Paths::choose(
                    &object,
                    &self.options,
                    self.purpose,
                    is_export,
                    &self.label,
                )?)
            }
        };
        let quoted = |path: &[String]| format!("{:?}", path.join("."));
        let mut row = Row { named: Some(Vec::new()), ..Row::default() };
        match &paths.vector {
            VectorPath::List(path) => {
                let Some(list) = object.take(path)? else {
                    let missing = format!("it has no {}", quoted(path));
                    return Err(match &path[..] {
                        [key, _] if columns::position(&NAMED_KEYS, key).is_some() => {
                            anyhow!(named::NamesVary(key.clone())).context(missing)
                        }
                        _ => anyhow!(missing),
                    });
                };
                // An export writes this for a point without a vector.
                if list.get() != "{}" {
                    (row.vector, row.named) =
                        (vector(list.get()).with_context(|| quoted(path))?, None);
                }
                object.unwrap_dense(path)?;
            }
            VectorPath::Named(key) => {
                if let Some(json) = object.take(&[key])? {
                    row.named = Some(named::parse_all(json.get())?);
                }
            }
            VectorPath::None => {}
        }
        if self.purpose == Purpose::Queries {
            return Ok(row);
        }
        let id = match &paths.id {
            Some(path) => {
                Some(object.take(path)?.with_context(|| format!("it has no {}", quoted(path)))?)
            }
            None if self.options.no_ids => None,
            None => object.take(&["id"])?,
        };
        let id = id.map(|json| parse_id(&json).map_err(suggest_no_ids)).transpose()?;
        Ok(Row { id, payload: object.into_payload(&self.label)?, ..row })
    }
}

impl Paths {
    fn choose(
        first: &Object,
        options: &ReadOptions,
        purpose: Purpose,
        is_export: bool,
        label: &str,
    ) -> Result<Self> {
        let (mut paths, mut lists, mut nested) = (Vec::new(), Vec::new(), Vec::new());
        let mut size_bytes = 0;
        first.visit(&[], &mut |path, json| {
            // Each path repeats the keys above it, so they may take more than the row.
            size_bytes += path.iter().map(String::len).sum::<usize>();
            if size_bytes <= MAX_ROW_BYTES {
                lists.extend(is_whole_list(json.trim_matches('"')).then_some(paths.len()));
                nested.extend(named::has_rows(json).then_some(paths.len()));
                paths.push(path);
            }
        });
        let mut names: Vec<String> = paths.iter().map(|path| path.join(".")).collect();
        let list = columns::vector(&names, &lists, &[], options);
        let is_dense = |at: usize| {
            let is_in_sparse = matches!(&paths[at][..], [_, .., last] if last == "values")
                && paths.iter().any(|path| {
                    path.split_last().is_some_and(|(last, parent)| {
                        last == SPARSE_KEY && paths[at].starts_with(parent)
                    })
                });
            !is_in_sparse && (!nested.contains(&at) || paths[at].len() == 1)
        };
        let has_list = list.as_ref().is_ok_and(|at| is_dense(*at));
        let vector = match named_key(first, options, is_export, has_list) {
            Some(key) => {
                (0..names.len()).filter(|at| paths[*at][0] == key).for_each(|at| names[at].clear());
                VectorPath::Named(key)
            }
            None if columns::lacks_vector(&names, &lists, &[], options) => {
                columns::announce_no_vector(options, label);
                VectorPath::None
            }
            None => {
                let at = list?;
                if options.vector_column.is_none() {
                    columns::announce_vector(&names, &lists, at, label);
                    announce_other_vectors(first, &paths[at], purpose, label);
                }
                names[at].clear();
                VectorPath::List(paths[at].clone())
            }
        };
        let mut id = None;
        if purpose == Purpose::Points {
            id = columns::id(&names, options)?;
            if id.is_none() {
                columns::suggest_id(&names, options, label);
            }
        }
        let named_id = id.filter(|_| options.id_column.is_some());
        Ok(Self { vector, id: named_id.map(|at| paths[at].clone()) })
    }
}

/// The key under which the rows name their vectors, if they do. Where one list stands out as the
/// vector, they do so only for an export, for a collection with such names, or on request.
fn named_key(
    first: &Object,
    options: &ReadOptions,
    is_export: bool,
    has_list: bool,
) -> Option<String> {
    let keys = first.keys();
    let at = match &options.vector_column {
        Some(wanted) => columns::position(&keys, wanted)?,
        None if is_export => return Some("vector".into()),
        None => NAMED_KEYS.iter().find_map(|key| columns::position(&keys, key))?,
    };
    let (json, known) = (first.0[at].1.get(), &options.vector_names);
    let is_named = match named::names(json) {
        Some(names) => {
            options.vector_column.is_some()
                || (!known.is_empty() && names.iter().all(|name| known.contains(name)))
                || (!has_list && (options.vector != VectorNeed::Absent || !known.is_empty()))
        }
        None => !known.is_empty() && named::has_rows(json),
    };
    is_named.then(|| keys[at].into())
}

fn announce_other_vectors(first: &Object, chosen: &[String], purpose: Purpose, label: &str) {
    let [key, _] = chosen else { return };
    let names = first.0.iter().find(|it| it.0 == **key).and_then(|it| named::names(it.1.get()));
    if purpose == Purpose::Points && names.is_some_and(|names| names.len() > 1) {
        notice(format_args!(
            "{label}: the rest of {key:?} goes into the payload; --vector-column {key} keeps each \
             as a named vector"
        ));
    }
}

/// Parses the digits themselves: going through f64 would round twice.
pub fn vector(json: &str) -> Result<Vec<u8>> {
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

    /// Whether only white space is left.
    fn is_at_end(&mut self) -> bool {
        matches!(self.skip(|byte| byte.is_ascii_whitespace()), Ok(None))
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
                "it does not end within {MAX_ROW_BYTES} bytes; {ONE_ROW_A_LINE}"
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
pub fn parse_id(json: &RawValue) -> Result<RowId> {
    match json.get() {
        text if text.starts_with('"') => Ok(RowId::Text(serde_json::from_str(text)?)),
        number => ids::parse_id(number).map(RowId::Known),
    }
}
