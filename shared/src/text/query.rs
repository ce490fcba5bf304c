//! What a filter's text condition means, and the terms under which an index files a text.
//!
//! Text is brought to the normal form NFKC first. In a script without spaces no dictionary agrees
//! with every reader on where words end, so there a word is found wherever its letters stand.

use std::borrow::Cow;

use charabia::Segment;
use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfkc_quick};

use super::TextOptions;
use super::analyzer::{Analyzer, Role, Tokenizer};
use super::script::{Stretch, is_kana, pairs, stretches};

/// It stands around each piece of a tokenized text, and no piece has it inside.
const GAP: char = '\n';

/// How much of a query a text must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TextMatch {
    /// Every term, in any order.
    All,
    /// One term.
    Any,
    /// Every term, one right after the other.
    Phrase,
}

/// One thing that a query looks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    /// A whole token.
    Token(String),
    /// The start of a token.
    Prefix(String),
    /// Letters of a script without spaces.
    Letters(String),
}

impl Term {
    fn as_str(&self) -> &str {
        let (Self::Token(text) | Self::Prefix(text) | Self::Letters(text)) = self;
        text
    }

    /// Terms of [`TextOptions::for_each_term`] that a text has if it has this one, or for a prefix
    /// the start of one. If there is just one, the reverse holds too.
    pub fn indexed(&self) -> Vec<&str> {
        match self {
            Self::Letters(letters) if pairs(letters).next().is_some() => pairs(letters).collect(),
            _ => vec![self.as_str()],
        }
    }
}

/// A text condition, cut into terms by some options. Without any term it matches nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TextQuery {
    /// How much of it a text must have.
    pub kind: TextMatch,
    /// How it and the texts are cut.
    pub options: TextOptions,
    /// In the order of the query.
    pub terms: Vec<Term>,
    text: String,
}

impl TextQuery {
    pub(crate) fn new(kind: TextMatch, text: &str, options: TextOptions) -> Self {
        let (analyzer, mut terms) = (options.analyzer(), Vec::new());
        let is_phrase = kind == TextMatch::Phrase;
        let role = if is_phrase { Role::Document } else { Role::Query };
        analyzer.pieces(text, role, |piece| match piece {
            Stretch::Spaced(token) => terms.push(Term::Token(token.into())),
            Stretch::Unspaced(letters) if is_phrase => terms.push(Term::Letters(letters.into())),
            Stretch::Unspaced(letters) => {
                analyzer.words_in(letters, |word| terms.push(Term::Letters(word.into())));
            }
        });
        if analyzer.tokenizer == Tokenizer::Prefix {
            // Only the last word of a phrase may be unfinished.
            let whole = if is_phrase { terms.len().saturating_sub(1) } else { 0 };
            for term in &mut terms[whole..] {
                if let Term::Token(token) = term {
                    *term = Term::Prefix(std::mem::take(token));
                }
            }
        }
        Self { kind, options, terms, text: text.to_owned() }
    }

    pub(crate) fn set_options(&mut self, options: TextOptions) {
        if options != self.options {
            *self = Self::new(self.kind, &self.text, options);
        }
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        let (Some(first), Some(last)) = (self.terms.first(), self.terms.last()) else {
            return false;
        };
        let mut tokenized = String::from(GAP);
        self.options.analyzer().pieces(text, Role::Document, |piece| {
            let (Stretch::Spaced(piece) | Stretch::Unspaced(piece)) = piece;
            tokenized.push_str(piece);
            tokenized.push(GAP);
        });
        if self.kind == TextMatch::Phrase {
            let mut wanted = String::from(GAP);
            for term in &self.terms {
                wanted.push_str(term.as_str());
                wanted.push(GAP);
            }
            let start = usize::from(matches!(first, Term::Letters(_)));
            let end = wanted.len() - usize::from(!matches!(last, Term::Token(_)));
            return tokenized.contains(&wanted[start..end]);
        }
        let mut sorted: Vec<_> = tokenized.split(GAP).collect();
        sorted.sort_unstable();
        let has = |term: &Term| match term {
            Term::Token(token) => sorted.binary_search(&token.as_str()).is_ok(),
            Term::Prefix(start) => {
                let next = sorted.get(sorted.partition_point(|token| *token < start.as_str()));
                next.is_some_and(|token| token.starts_with(start))
            }
            Term::Letters(letters) => tokenized.contains(letters),
        };
        match self.kind {
            TextMatch::Any => self.terms.iter().any(has),
            _ => self.terms.iter().all(has),
        }
    }
}

impl TextOptions {
    /// Calls `each` with the terms under which an index files `text`: its tokens, and in scripts
    /// without spaces its letters and their pairs.
    #[doc(hidden)]
    pub fn for_each_term(&self, text: &str, mut each: impl FnMut(&str)) {
        self.analyzer().pieces(text, Role::Document, |piece| match piece {
            Stretch::Spaced(token) => each(token),
            Stretch::Unspaced(letters) => {
                letters.split_inclusive(|_| true).chain(pairs(letters)).for_each(&mut each);
            }
        });
    }
}

impl Analyzer {
    /// Calls `each` with the tokens of `text` and its runs of unspaced letters, in order.
    fn pieces(&self, text: &str, role: Role, mut each: impl FnMut(Stretch<'_>)) {
        let by_whitespace = self.tokenizer == Tokenizer::Whitespace;
        // Signs such as ™ would turn into letters, and join the word before them.
        let is_sign = |it: char| matches!(it, '\u{20A0}'..='\u{214F}') && !it.is_alphanumeric();
        let spaced = |it| if is_sign(it) && !by_whitespace { ' ' } else { it };
        let text: Cow<str> = if text.is_ascii() || is_nfkc_quick(text.chars()) == IsNormalized::Yes
        {
            text.into()
        } else {
            text.chars().map(spaced).nfkc().collect()
        };
        let mut take = |stretch: Stretch<'_>| match stretch {
            Stretch::Spaced(text) => self.split(text, |word| {
                if let Some(token) = self.token(word, role).filter(|token| !token.is_empty()) {
                    each(Stretch::Spaced(&token));
                }
            }),
            Stretch::Unspaced(_) => each(stretch),
        };
        if by_whitespace || text.is_ascii() {
            take(Stretch::Spaced(&text));
        } else {
            stretches(&text).for_each(take);
        }
    }

    /// The words that a query means by unspaced letters. Only the multilingual tokenizer has
    /// dictionaries, and none for Japanese.
    fn words_in(&self, letters: &str, mut each: impl FnMut(&str)) {
        if self.tokenizer != Tokenizer::Multilingual || letters.contains(is_kana) {
            return each(letters);
        }
        letters.segment_str().filter(|word| self.token(word, Role::Query).is_some()).for_each(each);
    }
}
