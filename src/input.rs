//! The flags that say how data files are read, and the thread that reads them.

use std::path::PathBuf;
use std::thread;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use dvs_files::{
    Batch, DecimalMark, Encoding, Format, Input, Purpose, ReadOptions, Reader, VectorNeed,
    parse_delimiter, parse_encoding,
};
use dvs_shared::{NamedVector, Schema};
use tokio::sync::mpsc;

/// Settles what a file leaves open.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading files")]
pub struct ReadFlags {
    /// The format, as an extension such as `csv`; in a folder, the files to read [default: the file's; jsonl for `-`]
    #[arg(long, env = "DVS_FORMAT", value_name = "EXT")]
    format: Option<Format>,
    /// The column, key or array with the vectors: `a.b` if nested, `a,b` or `3..10` for several
    #[arg(long, env = "DVS_VECTOR_COLUMN", value_name = "NAME")]
    vector_column: Option<String>,
    /// The column, key or array with the ids; in a table also its number, from 1 [default: id]
    #[arg(long, env = "DVS_ID_COLUMN", value_name = "NAME")]
    id_column: Option<String>,
    /// Number the rows, and treat a column named `id` like any other
    #[arg(long, env = "DVS_NO_IDS", conflicts_with = "id_column")]
    #[arg(value_parser = BoolishValueParser::new())]
    no_ids: bool,
    /// Take no column as a vector, as for rows that have only text
    #[arg(long, env = "DVS_NO_VECTORS", conflicts_with = "vector_column")]
    #[arg(value_parser = BoolishValueParser::new())]
    no_vectors: bool,
    /// Whether a table's first row names its columns [default: detected]
    #[arg(long, env = "DVS_HEADER", value_name = "yes|no", hide_possible_values = true)]
    #[arg(value_parser = BoolishValueParser::new())]
    header: Option<bool>,
    /// The character between a table's cells, or `tab` or `space` [default: detected]
    #[arg(long, env = "DVS_DELIMITER", value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<u8>,
    /// A table's decimal mark [default: detected]
    #[arg(long, env = "DVS_DECIMAL", value_name = "MARK")]
    decimal: Option<Decimal>,
    /// Lines to skip at the top of a table
    #[arg(long, env = "DVS_SKIP_LINES", value_name = "N", default_value_t = 0)]
    skip_lines: u64,
    /// The encoding of text without a byte-order mark, such as `windows-1252` [default: UTF-8]
    #[arg(long, env = "DVS_ENCODING", value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Decimal {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

impl ReadFlags {
    pub fn input(&self, paths: &[PathBuf], purpose: Purpose) -> Result<Input> {
        self.input_with(paths, purpose, VectorNeed::Required)
    }

    pub fn input_with(
        &self,
        paths: &[PathBuf],
        purpose: Purpose,
        vector: VectorNeed,
    ) -> Result<Input> {
        let options = ReadOptions {
            format: self.format,
            vector_column: self.vector_column.clone(),
            id_column: self.id_column.clone(),
            no_ids: self.no_ids,
            header: self.header,
            delimiter: self.delimiter,
            decimal: self.decimal.map(|mark| match mark {
                Decimal::Point => DecimalMark::Point,
                Decimal::Comma => DecimalMark::Comma,
            }),
            skip_lines: self.skip_lines,
            encoding: self.encoding,
            vector: if self.no_vectors && purpose == Purpose::Points {
                VectorNeed::Absent
            } else {
                vector
            },
            ..ReadOptions::default()
        };
        if let (Purpose::Queries, [path]) = (purpose, paths)
            && let Some(json) = path.to_str().filter(|it| is_inline(it))
        {
            return Input::of_json("the query", json, purpose);
        }
        Input::new(paths, &options, purpose)
    }
}

fn is_inline(text: &str) -> bool {
    [('[', ']'), ('{', '}')]
        .iter()
        .any(|(open, close)| text.starts_with(*open) && text.ends_with(*close))
}

/// How rows become a collection's points.
#[derive(Clone, Debug)]
pub struct Rows {
    pub input: Input,
    pub schema: Schema,
    /// Takes the vector of a row that does not name it, in place of the usual one.
    pub using: Option<NamedVector>,
    pub first_id: Option<u64>,
}

impl Rows {
    pub fn new(input: Input, schema: Schema) -> Self {
        Self { input, schema, using: None, first_id: None }
    }
}

/// Reads on a thread of its own, one batch ahead, until the receiver is dropped.
pub fn stream(rows: &Rows) -> mpsc::Receiver<Result<Batch>> {
    let (sender, receiver) = mpsc::channel(1);
    let Rows { input, schema, using, first_id } = rows.clone();
    thread::spawn(move || {
        let mut reader = Reader::new(input, schema, first_id);
        if let Some(vector) = using {
            reader = reader.using(vector);
        }
        while let Some(batch) = reader.next_batch().transpose() {
            let failed = batch.is_err();
            if sender.blocking_send(batch).is_err() || failed {
                break;
            }
        }
        // The end of the stream may end the process, so the copy of a pipe is let go before it.
        drop(reader);
    });
    receiver
}
