//! Exact search of sparse vectors: the postings of each segment, and MAXSCORE over them.

mod block;
mod cursor;
mod file;
mod search;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use file::{Postings, key};
pub(crate) use search::search;
pub(crate) use write::PostingsWriter;
