//! Reads points and queries from data files, a row at a time.
//!
//! A format's module knows nothing of file names or collections. It yields [`Row`]s, and
//! `reader` numbers, converts and checks them, and says where a fault is.

mod array;
mod columns;
mod containment;
mod diskann;
mod files;
mod hdf5;
mod ids;
mod json_lines;
mod json_values;
mod npy;
mod numbers;
mod open;
mod packed;
mod parquet;
mod reader;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod truth;

use anyhow::Result;
use dvs_shared::{Element, Metric, PointId};
pub use files::Input;
pub use ids::read_ids;
pub use reader::stream;
pub use survey::{Shape, Survey};
pub use truth::read_truth;

use crate::format::Format;

/// Settles what a file leaves open.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading files")]
pub struct ReadOptions {
    /// The format, as an extension such as `csv` [default: the file's; jsonl for `-`]
    #[arg(long, env = "DVS_FORMAT", value_name = "EXT")]
    pub format: Option<Format>,
    /// The column, key or HDF5 dataset with the vectors. In a table also several: `a,b` or `3..10`
    #[arg(long, env = "DVS_VECTOR_COLUMN", value_name = "NAME")]
    pub vector_column: Option<String>,
    /// The column or key with the ids; in a table also its number, from 1 [default: id]
    #[arg(long, env = "DVS_ID_COLUMN", value_name = "NAME")]
    pub id_column: Option<String>,
    /// Number the rows, and treat a column named `id` like any other
    #[arg(long, env = "DVS_NO_IDS", conflicts_with = "id_column")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub no_ids: bool,
    /// Whether a table's first row names its columns [default: detected]
    #[arg(long, env = "DVS_HEADER", value_name = "yes|no", hide_possible_values = true)]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub header: Option<bool>,
    /// The character between a table's cells, or `tab` or `space` [default: detected]
    #[arg(long, env = "DVS_DELIMITER", value_name = "CHAR", value_parser = table::parse_delimiter)]
    pub delimiter: Option<u8>,
    /// A table's decimal mark [default: detected]
    #[arg(long, env = "DVS_DECIMAL", value_name = "MARK")]
    pub decimal: Option<numbers::Mark>,
    /// Lines to skip at the top of a table
    #[arg(long, env = "DVS_SKIP_LINES", value_name = "N", default_value_t = 0)]
    pub skip_lines: u64,
    /// The encoding of text without a byte-order mark, such as `windows-1252` [default: UTF-8]
    #[arg(long, env = "DVS_ENCODING", value_name = "NAME", value_parser = text::parse_encoding)]
    pub encoding: Option<&'static encoding_rs::Encoding>,
}

/// What a file is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Points,
    /// Ids and payloads are ignored.
    Queries,
}

/// One row, as its file has it.
#[derive(Debug, Default)]
struct Row {
    id: Option<PointId>,
    /// Little-endian values of the type [`Traits::element`].
    vector: Vec<u8>,
    payload: Option<Vec<u8>>,
    /// Its neighbours in the file's graph, as row numbers.
    edges: Option<Vec<u32>>,
}

/// What a file says about all its rows.
#[derive(Clone, Copy, Debug)]
struct Traits {
    /// The type of [`Row::vector`].
    element: Element,
    /// The type of the collection that it was exported from, if that is another.
    exported_element: Option<Element>,
    metric: Option<Metric>,
    /// Unknown for text.
    rows: Option<u64>,
    /// About what the payloads of all rows take as JSON, if a header tells.
    payload_bytes: u64,
    /// The most neighbours of a row, if it holds a graph.
    degree: Option<u32>,
}

impl Traits {
    fn new(element: Element, rows: Option<u64>) -> Self {
        Self { element, exported_element: None, metric: None, rows, payload_bytes: 0, degree: None }
    }
}

/// An open file of any format.
trait Rows {
    fn traits(&self) -> Traits;

    fn next(&mut self) -> Result<Option<Row>>;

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
