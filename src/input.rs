//! The flags that say how data files are read, and the thread that reads them.

use std::path::PathBuf;
use std::thread;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use dvs_files::{
    Batch, DecimalMark, Encoding, Format, Input, Purpose, ReadOptions, Reader, parse_delimiter,
    parse_encoding,
};
use dvs_shared::Space;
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
        };
        if let (Purpose::Queries, [path]) = (purpose, paths)
            && let Some(json) = path.to_str().filter(|it| it.starts_with('[') && it.ends_with(']'))
        {
            return Input::of_json("the query", json, purpose);
        }
        Input::new(paths, &options, purpose)
    }
}

/// Reads on a thread of its own, one batch ahead, until the receiver is dropped.
pub fn stream(input: &Input, space: Space, first_id: Option<u64>) -> mpsc::Receiver<Result<Batch>> {
    let (sender, receiver) = mpsc::channel(1);
    let input = input.clone();
    thread::spawn(move || {
        let mut reader = Reader::new(input, space, first_id);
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
