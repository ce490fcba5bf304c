//! Reads the options of a text index, and those that BM25 shares with it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};

use super::analyzer::{Analyzer, MAX_PREFIX_LETTERS, Tokenizer};
use super::language::Language;
use crate::{Error, Result};

const MAX_OPTIONS_BYTES: usize = 64 << 10;

/// How a text index cuts its field into tokens. It is cheap to clone.
///
/// It is written as the JSON of Qdrant's text index, with the keys `tokenizer`, `min_token_len`,
/// `max_token_len`, `lowercase`, `ascii_folding`, `stopwords`, `stemmer` and `phrase_matching`. It
/// travels and is stored as that text, and two are equal when their texts are. The default takes
/// the runs of letters and digits, in lower case.
#[derive(Clone)]
pub struct TextOptions(Arc<(String, Analyzer)>);

impl TextOptions {
    /// Parses options. The error names the key that is wrong or unsupported.
    pub fn from_json(json: &str) -> Result<Self> {
        let read = || {
            let mut keys = Keys::of(json)?;
            // Phrases are tested on the payloads, so they need nothing more of an index.
            keys.take::<bool>("phrase_matching")?;
            keys.analyzer(None)
        };
        let analyzer = read().map_err(|error| error.at("text options"))?;
        Ok(Self(Arc::new((json.to_owned(), analyzer))))
    }

    /// The text that it was parsed from.
    pub fn as_json(&self) -> &str {
        &self.0.0
    }

    /// Whether they cut text as the default does, however they are written.
    #[doc(hidden)]
    pub fn are_like_default(&self) -> bool {
        self.analyzer() == Self::default().analyzer()
    }

    pub(super) fn analyzer(&self) -> &Analyzer {
        &self.0.1
    }
}

impl Default for TextOptions {
    fn default() -> Self {
        static DEFAULT: LazyLock<TextOptions> =
            LazyLock::new(|| TextOptions::from_json("{}").expect("no option is required"));
        DEFAULT.clone()
    }
}

impl fmt::Debug for TextOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TextOptions").field(&self.as_json()).finish()
    }
}

impl PartialEq for TextOptions {
    fn eq(&self, other: &Self) -> bool {
        self.as_json() == other.as_json()
    }
}

impl Eq for TextOptions {}

impl Hash for TextOptions {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_json().hash(state);
    }
}

impl Serialize for TextOptions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_json())
    }
}

impl<'de> Deserialize<'de> for TextOptions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_json(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a language, or an object with `languages` and `custom`")]
struct StopWords {
    languages: Option<Vec<Language>>,
    custom: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase", deny_unknown_fields)]
#[serde(expecting = "an object whose `type` is \"snowball\" or \"none\"")]
enum Stemming {
    Snowball { language: Language },
    None {},
}

/// The options that have not been understood yet. A null stands for an absent key.
pub(super) struct Keys(Map<String, Value>);

impl Keys {
    pub fn of(json: &str) -> Result<Self> {
        if json.len() > MAX_OPTIONS_BYTES {
            return Err(Error::invalid(format_args!(
                "they have {} bytes; the limit is {MAX_OPTIONS_BYTES}",
                json.len()
            )));
        }
        let mut entries: Map<String, Value> = serde_json::from_str(json)
            .map_err(|cause| Error::invalid(format_args!("they are no JSON object: {cause}")))?;
        entries.retain(|_, value| !value.is_null());
        Ok(Self(entries))
    }

    pub fn take<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        let value = self.0.remove(key).map(serde_json::from_value).transpose();
        value.map_err(|cause| Error::invalid(format_args!("`{key}`: {cause}")))
    }

    /// Reads the keys that are left. `language` gives the stop words and the stemmer that they do
    /// not name.
    pub fn analyzer(mut self, language: Option<Language>) -> Result<Analyzer> {
        let tokenizer = self.take("tokenizer")?.unwrap_or_default();
        let (shortest, longest) = match tokenizer {
            Tokenizer::Prefix => (1, MAX_PREFIX_LETTERS),
            _ => (0, usize::MAX),
        };
        let min_letters = self.take("min_token_len")?.unwrap_or(shortest);
        let max_letters = self.take("max_token_len")?.unwrap_or(longest).min(longest);
        if min_letters > max_letters {
            return Err(Error::invalid(format_args!(
                "`min_token_len` is {min_letters}, but the longest token has {max_letters} letters"
            )));
        }
        let lowercase = self.take("lowercase")?.unwrap_or(true);
        let ascii_folding = self.take("ascii_folding")?.unwrap_or(false);
        let cased = |word: String| if lowercase { word.to_lowercase() } else { word };
        let stop_words = self.stop_words(language)?.map(cased).collect();
        let stemmer = match self.take("stemmer")? {
            None => language.and_then(|language| language.stemmer),
            Some(Stemming::None {}) => None,
            Some(Stemming::Snowball { language }) => Some(language.stemmer.ok_or_else(|| {
                Error::invalid(format_args!("`stemmer`: there is none for {}", language.name))
            })?),
        };
        if let Some(key) = self.0.keys().next() {
            return Err(Error::invalid(format_args!("{key:?} is not supported")));
        }
        Ok(Analyzer {
            tokenizer,
            min_letters,
            max_letters,
            lowercase,
            ascii_folding,
            stop_words,
            stemmer,
            is_japanese: language.is_some_and(|language| language.name == "japanese"),
        })
    }

    fn stop_words(&mut self, default: Option<Language>) -> Result<impl Iterator<Item = String>> {
        let only = |one| StopWords { languages: Some(Vec::from_iter(one)), custom: None };
        let chosen = match self.0.get("stopwords") {
            Some(Value::String(_)) => only(self.take("stopwords")?),
            _ => self.take("stopwords")?.unwrap_or_else(|| only(default)),
        };
        let mut languages: Vec<Language> = chosen.languages.unwrap_or_default();
        languages.sort_unstable_by_key(|language| language.name);
        languages.dedup();
        let listed = languages.into_iter().flat_map(Language::stop_words).map(str::to_owned);
        Ok(listed.chain(chosen.custom.unwrap_or_default()))
    }
}
