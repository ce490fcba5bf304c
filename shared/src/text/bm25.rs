//! Turns text into the sparse vectors of BM25.

use std::sync::{Arc, LazyLock};

use murmur3_32::Murmur3;

use super::analyzer::{Analyzer, Role};
use super::language::Language;
use super::options::Keys;
use crate::{Error, Result};

/// Makes the sparse vectors of Qdrant's model `qdrant/bm25`. It is cheap to clone.
///
/// An index is the hash of a token. A document's value is the token's saturated frequency, and a
/// query's is 1, so their dot product is BM25 once the search weighs each index by its IDF. The
/// default is for English, with `k` 1.2, `b` 0.75 and `avg_len` 256.
///
/// ```
/// use dvs_shared::Bm25;
///
/// let bm25 = Bm25::default();
/// assert_eq!(bm25.document("The foxes")[0].0, bm25.query("fox")[0].0);
/// ```
#[derive(Clone, Debug)]
pub struct Bm25 {
    k: f64,
    b: f64,
    average_tokens: f64,
    analyzer: Arc<Analyzer>,
}

impl Bm25 {
    /// Parses the JSON of Qdrant's `Bm25Config`: `k`, `b`, `avg_len`, `language`, and the keys of
    /// [`TextOptions`](crate::TextOptions) but `phrase_matching`. `language` chooses the stop words
    /// and the stemmer, and `"none"` is for neither.
    pub fn from_json(options: &str) -> Result<Self> {
        Keys::of(options).and_then(Self::read).map_err(|error| error.at("BM25 options"))
    }

    fn read(mut keys: Keys) -> Result<Self> {
        let mut number = |key, default, is_valid: fn(f64) -> bool, rule| {
            let number = keys.take(key)?.unwrap_or(default);
            let refusal = || Error::invalid(format_args!("`{key}` is {number}; it must be {rule}"));
            is_valid(number).then_some(number).ok_or_else(refusal)
        };
        let k = number("k", 1.2, |k| (0.0..=1e6).contains(&k), "from 0 to 1000000")?;
        let b = number("b", 0.75, |b| (0.0..=1.0).contains(&b), "from 0 to 1")?;
        let average_tokens = number("avg_len", 256.0, |it| it >= 1e-6, "at least 0.000001")?;
        let language = match keys.take::<String>("language")?.as_deref().unwrap_or("english") {
            "none" => None,
            name => Some(Language::named(name).map_err(Error::invalid)?),
        };
        Ok(Self { k, b, average_tokens, analyzer: Arc::new(keys.analyzer(language)?) })
    }

    /// The vector to store for `text`, sorted by index.
    pub fn document(&self, text: &str) -> Vec<(u32, f32)> {
        let indices = self.indices(text, Role::Document);
        let length = 1.0 - self.b + self.b * indices.len() as f64 / self.average_tokens;
        let weight = |count: f64| count * (self.k + 1.0) / self.k.mul_add(length, count);
        let repeats = indices.chunk_by(|a, b| a == b);
        repeats.map(|same| (same[0], weight(same.len() as f64) as f32)).collect()
    }

    /// The vector to search with for `text`, sorted by index.
    pub fn query(&self, text: &str) -> Vec<(u32, f32)> {
        let indices = self.indices(text, Role::Query);
        indices.chunk_by(|a, b| a == b).map(|same| (same[0], 1.0)).collect()
    }

    /// One for each token, sorted.
    fn indices(&self, text: &str, role: Role) -> Vec<u32> {
        let mut indices = Vec::new();
        self.analyzer.tokens(text, role, |token| {
            indices.push(Murmur3::hash(0, token.as_bytes()).cast_signed().unsigned_abs());
        });
        indices.sort_unstable();
        indices
    }
}

impl Default for Bm25 {
    fn default() -> Self {
        static DEFAULT: LazyLock<Bm25> =
            LazyLock::new(|| Bm25::from_json("{}").expect("no option is required"));
        DEFAULT.clone()
    }
}
