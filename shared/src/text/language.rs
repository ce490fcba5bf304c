//! The languages that have stop words or a stemmer.

use qdrant_rust_stemmers::Algorithm;
use serde::{Deserialize, Deserializer};

/// Each language's name, its code in the lists of stop words, and its Snowball stemmer.
const LANGUAGES: [(&str, &str, Option<Algorithm>); 32] = [
    ("arabic", "ar", Some(Algorithm::Arabic)),
    ("armenian", "hy", Some(Algorithm::Armenian)),
    ("azerbaijani", "az", None),
    ("basque", "eu", None),
    ("bengali", "bn", None),
    ("catalan", "ca", None),
    ("chinese", "zh", None),
    ("danish", "da", Some(Algorithm::Danish)),
    ("dutch", "nl", Some(Algorithm::Dutch)),
    ("english", "en", Some(Algorithm::English)),
    ("finnish", "fi", Some(Algorithm::Finnish)),
    ("french", "fr", Some(Algorithm::French)),
    ("german", "de", Some(Algorithm::German)),
    ("greek", "el", Some(Algorithm::Greek)),
    ("hebrew", "he", None),
    ("hinglish", "hinglish", None),
    ("hungarian", "hu", Some(Algorithm::Hungarian)),
    ("indonesian", "id", None),
    ("italian", "it", Some(Algorithm::Italian)),
    ("japanese", "ja", None),
    ("kazakh", "kk", None),
    ("nepali", "ne", None),
    ("norwegian", "no", Some(Algorithm::Norwegian)),
    ("portuguese", "pt", Some(Algorithm::Portuguese)),
    ("romanian", "ro", Some(Algorithm::Romanian)),
    ("russian", "ru", Some(Algorithm::Russian)),
    ("slovene", "sl", None),
    ("spanish", "es", Some(Algorithm::Spanish)),
    ("swedish", "sv", Some(Algorithm::Swedish)),
    ("tajik", "tg", None),
    ("tamil", "ta", Some(Algorithm::Tamil)),
    ("turkish", "tr", Some(Algorithm::Turkish)),
];

/// NLTK's English list has gained these since Qdrant took its copy.
const LATER_CONTRACTIONS: &str = "he'd he'll he's i'd i'll i'm i've it'd it'll she'd she'll \
                                  they'd they'll they're they've we'd we'll we're we've";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Language {
    pub name: &'static str,
    code: &'static str,
    pub stemmer: Option<Algorithm>,
}

impl Language {
    /// Takes a name or a code.
    pub fn named(wanted: &str) -> Result<Self, String> {
        let wanted = match wanted {
            "jp" => "ja",
            "hi-en" => "hinglish",
            _ => wanted,
        };
        let found = LANGUAGES.iter().find(|(name, code, _)| [*name, *code].contains(&wanted));
        let found = found.ok_or_else(|| format!("the language {wanted:?} is not supported"));
        found.map(|&(name, code, stemmer)| Self { name, code, stemmer })
    }

    /// NLTK's list, as Qdrant has it.
    pub fn stop_words(self) -> impl Iterator<Item = &'static str> {
        let is_later = move |word: &str| {
            self.code == "en"
                && word.contains('\'')
                && LATER_CONTRACTIONS.split(' ').any(|later| later == word)
        };
        let listed = stop_words::lookup(self.code).unwrap_or_default();
        listed
            .iter()
            .copied()
            .filter(move |word| !is_later(word))
            .chain((self.code == "ca").then_some("d"))
    }
}

impl<'de> Deserialize<'de> for Language {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::named(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
