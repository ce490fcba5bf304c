//! Readers and writers of data files: the benchmark formats, NumPy, safetensors, HDF5, Parquet,
//! Arrow, JSON Lines, tables and DiskANN's index. This crate is internal to dvs, and promises no
//! stable API.
//!
//! An [`Input`] names the files to read. [`Input::survey`] tells what they hold, and a [`Reader`]
//! gives their rows as checked points. An [`Output`] writes points to a file. Every call blocks.
//! Errors name the file and the place in it, and the command's flag that would settle a doubt.

mod format;
mod id;
mod input;
mod notice;
mod output;
mod scalar;

pub use encoding_rs::Encoding;
pub use format::Format;
pub use id::{IdStyle, may_be_string};
pub use input::{
    Batch, DecimalMark, Input, Purpose, ReadOptions, Reader, Survey, VectorNeed, parse_delimiter,
    parse_encoding, read_ids, read_truth, usual_vector,
};
pub use notice::set_notice_handler;
pub use output::{Contents, Output, PointLines, held_bytes, write_payload};
