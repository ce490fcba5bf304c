//! Tells the scripts that put no spaces between their words from the others.

use unicode_normalization::char::is_combining_mark;

/// Whether it is a letter of Chinese, Japanese, Thai, Lao, Khmer or Burmese, or a mark on one.
fn is_unspaced(letter: char) -> bool {
    let is_in_block = matches!(letter,
        '\u{0E00}'..='\u{0EFF}' // Thai and Lao
        | '\u{1000}'..='\u{109F}' // Myanmar
        | '\u{1780}'..='\u{17FF}' // Khmer
        | '\u{3005}'..='\u{3007}' // Han's marks of repetition, and its zero
        | '\u{3040}'..='\u{312F}' | '\u{31F0}'..='\u{31FF}' | '\u{FF66}'..='\u{FF9F}' // kana, Bopomofo
        | '\u{3400}'..='\u{9FFF}' | '\u{F900}'..='\u{FAFF}' | '\u{20000}'..='\u{3FFFF}' // Han
    );
    is_in_block && (letter.is_alphanumeric() || is_combining_mark(letter))
}

pub(super) fn is_kana(letter: char) -> bool {
    matches!(letter, '\u{3041}'..='\u{30FA}' | '\u{FF66}'..='\u{FF9F}')
}

/// A stretch of text.
pub(super) enum Stretch<'a> {
    /// Spaces and punctuation set its words apart.
    Spaced(&'a str),
    /// Letters only, with nothing to show where a word ends.
    Unspaced(&'a str),
}

/// All of `text`, in order.
pub(super) fn stretches(mut text: &str) -> impl Iterator<Item = Stretch<'_>> {
    std::iter::from_fn(move || {
        let unspaced = is_unspaced(text.chars().next()?);
        let end = text.find(|letter| is_unspaced(letter) != unspaced).unwrap_or(text.len());
        let stretch;
        (stretch, text) = text.split_at(end);
        Some(if unspaced { Stretch::Unspaced(stretch) } else { Stretch::Spaced(stretch) })
    })
}

/// Every two neighbouring letters.
pub(super) fn pairs(letters: &str) -> impl Iterator<Item = &str> {
    let ends = letters.char_indices().map(|(at, letter)| at + letter.len_utf8());
    letters.char_indices().zip(ends.skip(1)).map(|((start, _), end)| &letters[start..end])
}
