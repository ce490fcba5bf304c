//! Cuts text into tokens. The steps and their order are Qdrant's, since BM25 must hash the same
//! tokens.

use std::borrow::Cow;
use std::collections::HashSet;

use charabia::Tokenize;
use qdrant_rust_stemmers::{Algorithm, Stemmer};
use serde::Deserialize;

use super::script::{Stretch, is_kana, pairs, stretches};

/// The prefixes of a word take time that is quadratic in its length, and so can its stemming.
pub(super) const MAX_PREFIX_LETTERS: usize = 256;
const MAX_STEMMED_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Tokenizer {
    #[default]
    Word,
    Whitespace,
    Prefix,
    Multilingual,
}

#[derive(Debug, PartialEq)]
pub(super) struct Analyzer {
    pub tokenizer: Tokenizer,
    pub min_letters: usize,
    pub max_letters: usize,
    pub lowercase: bool,
    pub ascii_folding: bool,
    pub stop_words: HashSet<String>,
    pub stemmer: Option<Algorithm>,
    /// Without kana, a text does not show whether it is Japanese or Chinese.
    pub is_japanese: bool,
}

/// What a text is for. It matters to the prefix tokenizer alone.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Document,
    Query,
}

impl Analyzer {
    /// Calls `each` with the tokens of `text`, in order.
    pub fn tokens(&self, text: &str, role: Role, mut each: impl FnMut(&str)) {
        self.split(text, |word| match self.token(word, role) {
            Some(token) if self.tokenizer == Tokenizer::Prefix && role == Role::Document => {
                let ends = token.char_indices().map(|(at, _)| at).chain([token.len()]);
                ends.skip(self.min_letters).for_each(|end| each(&token[..end]));
            }
            Some(token) => each(&token),
            None => {}
        });
    }

    /// Calls `each` with the words of `text`, some of which may be empty.
    pub fn split(&self, text: &str, mut each: impl FnMut(&str)) {
        match self.tokenizer {
            Tokenizer::Word | Tokenizer::Prefix => {
                text.split(|letter: char| !letter.is_alphanumeric()).for_each(each);
            }
            Tokenizer::Whitespace => text.split_whitespace().for_each(each),
            // A dictionary of Japanese would outweigh the rest of the program.
            Tokenizer::Multilingual if self.is_japanese || text.contains(is_kana) => {
                stretches(text).for_each(|stretch| match stretch {
                    Stretch::Spaced(text) => segment(text, &mut each),
                    Stretch::Unspaced(one) if pairs(one).next().is_none() => each(one),
                    Stretch::Unspaced(letters) => pairs(letters).for_each(&mut each),
                });
            }
            Tokenizer::Multilingual => segment(text, each),
        }
    }

    /// The token that stands for a word, if any. The prefix tokenizer's is the longest prefix.
    pub fn token<'a>(&self, word: &'a str, role: Role) -> Option<Cow<'a, str>> {
        let mut token = Cow::Borrowed(Some(word).filter(|word| !word.is_empty())?);
        if self.ascii_folding && !token.is_ascii() {
            // Qdrant folds by Lucene's table, but leaves the capital schwa.
            let folded: Vec<_> = token.split('Ə').map(asciifolding::fold_to_ascii).collect();
            token = folded.join("Ə").into();
        }
        if self.lowercase && token.bytes().any(|it| it.is_ascii_uppercase() || !it.is_ascii()) {
            token = token.to_lowercase().into();
        }
        // A stop word may be the start of another word.
        let is_prefix = self.tokenizer == Tokenizer::Prefix;
        if !(is_prefix && role == Role::Query) && self.stop_words.contains(&*token) {
            return None;
        }
        if let Some(algorithm) = self.stemmer.filter(|_| token.len() <= MAX_STEMMED_BYTES) {
            token = Stemmer::create(algorithm).stem_cow(token);
        }
        let letters = token.chars().count();
        if is_prefix && letters > self.max_letters {
            return Some(token.chars().take(self.max_letters).collect());
        }
        (self.min_letters..=self.max_letters).contains(&letters).then_some(token)
    }
}

/// Finds words by the rules and the dictionary of their language, and drops their accents.
fn segment(text: &str, mut each: impl FnMut(&str)) {
    let words = text.tokenize().filter(|word| word.lemma().contains(char::is_alphabetic));
    words.for_each(|word| each(word.lemma()));
}
