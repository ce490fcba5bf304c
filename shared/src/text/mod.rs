//! Text: how it is cut into tokens, for BM25 and for the text conditions of filters.

mod analyzer;
mod bm25;
mod language;
mod options;
mod query;
mod script;
#[cfg(test)]
mod tests;

pub use bm25::Bm25;
pub use options::TextOptions;
pub use query::{Term, TextMatch, TextQuery};
