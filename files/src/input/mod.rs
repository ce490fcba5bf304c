//! Reads points and queries from data files, a row at a time.
//!
//! A format's module knows nothing of file names or collections. It yields [`Row`]s, and
//! `reader` numbers, converts and checks them, and says where a fault is.

mod array;
mod columnar;
mod columns;
mod diskann;
mod files;
mod folder;
mod hdf5;
mod ids;
mod json;
mod named;
mod npy;
mod npz;
mod numbers;
mod object;
mod packed;
mod panics;
mod reader;
mod safetensors;
mod section;
mod survey;
mod table;
mod tensors;
#[cfg(test)]
mod tests;
mod text;
mod truth;

use anyhow::Result;
use dvs_shared::{Element, Metric, PointId};
pub use files::Input;
pub(crate) use ids::parse_id;
pub use ids::read_ids;
use named::NamedValue;
pub use numbers::DecimalMark;
pub(crate) use numbers::is_number;
pub(crate) use object::Object;
pub use reader::{Batch, Reader};
pub use survey::{Survey, usual_vector};
pub use table::parse_delimiter;
pub(crate) use text::excerpt;
pub use text::parse_encoding;
pub use truth::read_truth;

use crate::format::{ExportMetadata, Format};
use crate::id::IdStyle;

/// Settles what a file leaves open. Whatever is not set is detected.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The format, instead of the one that the file's extension tells.
    pub format: Option<Format>,
    /// The column, key or array with the vectors, as `a.b` if nested. Columns also as `3..10`.
    pub vector_column: Option<String>,
    /// The column, key or array with the ids. In a table also its number, from 1.
    pub id_column: Option<String>,
    /// Numbers the rows, and treats a column named `id` like any other.
    pub no_ids: bool,
    /// Whether a table's first row names its columns.
    pub header: Option<bool>,
    /// The character between a table's cells.
    pub delimiter: Option<u8>,
    /// A table's decimal mark.
    pub decimal: Option<DecimalMark>,
    /// Lines to skip at the top of a table.
    pub skip_lines: u64,
    /// The encoding of text without a byte-order mark.
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// How ids that are text are read.
    pub ids: IdStyle,
    /// Whether the rows have a vector.
    pub vector: VectorNeed,
    /// The vectors of the collection that the rows are for, unless it is plain or new.
    pub vector_names: Vec<String>,
}

/// Whether a column of a file is taken as its vector. An export's vectors are always read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VectorNeed {
    /// One must be.
    #[default]
    Required,
    /// None is, unless one looks like it.
    Optional,
    /// None is.
    Absent,
}

/// What a file is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Rows are stored, with their ids and payloads.
    Points,
    /// Ids and payloads are ignored.
    Queries,
}

/// One row, as its file has it.
#[derive(Debug, Default)]
struct Row {
    id: Option<RowId>,
    /// Little-endian values of the type [`FileInfo::element`].
    vector: Vec<u8>,
    /// In place of `vector`, in a row that may have any number.
    named: Option<Vec<NamedValue>>,
    payload: Option<Vec<u8>>,
    /// Its neighbours in the file's graph, as row numbers.
    edges: Option<Vec<u32>>,
}

#[derive(Debug)]
enum RowId {
    Known(PointId),
    /// What it means depends on the [`IdStyle`].
    Text(String),
}

/// What a file says about all its rows.
#[derive(Clone, Copy, Debug)]
struct FileInfo {
    /// The type of [`Row::vector`].
    element: Element,
    /// The type of the collection that it was exported from, if that is another.
    exported_element: Option<Element>,
    metric: Option<Metric>,
    /// Unknown for text.
    rows: Option<u64>,
    /// Given where the first row would take long to read.
    dimension: Option<usize>,
    /// About what the payloads of all rows take as JSON, if a header tells.
    payload_bytes: u64,
    /// The same for their sparse vectors and multivectors.
    extra_bytes: u64,
    /// The most neighbours of a row, if it holds a graph.
    degree: Option<u32>,
}

impl FileInfo {
    fn new(element: Element, rows: Option<u64>) -> Self {
        Self {
            element,
            exported_element: None,
            metric: None,
            rows,
            dimension: None,
            payload_bytes: 0,
            extra_bytes: 0,
            degree: None,
        }
    }
}

/// A file without rows, whose columns do not matter.
struct NoRows;

impl RowReader for NoRows {
    fn info(&self) -> FileInfo {
        FileInfo::new(Element::F32, Some(0))
    }

    fn next(&mut self) -> Result<Option<Row>> {
        Ok(None)
    }
}

/// An open file of any format.
trait RowReader {
    fn info(&self) -> FileInfo;

    fn next(&mut self) -> Result<Option<Row>>;

    /// What an export says of itself. In text it comes with the first row.
    fn origin(&self) -> Option<&ExportMetadata> {
        None
    }

    /// Whether each row names its own vectors, once the first has been read.
    fn has_names(&self) -> bool {
        false
    }

    /// Whether a header says that the ids are text.
    fn has_text_ids(&self) -> bool {
        false
    }

    /// For text: the line of the row that was last read, or that could not be.
    fn line(&self) -> Option<u64> {
        None
    }

    /// Where that row is, for a message. `row` is its number.
    fn place(&self, row: u64) -> String {
        self.line().map_or_else(|| format!("row {row}"), |line| format!("line {line}"))
    }

    /// For text: how much of the file has been read.
    fn bytes_read(&self) -> u64 {
        0
    }
}
