//! A field as an index holds it, and how a test is answered from the rows of its keys.

use dvs_shared::{
    FieldCondition, FieldTest, PayloadPath, Result, Term, TextMatch, TextOptions, TextQuery,
};
use roaring::RoaringBitmap;
use serde_json::Value;

use super::keys::{self, KeyRange};

/// The values at one path, or the terms of its strings.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct IndexedField {
    pub path: PayloadPath,
    /// A text index has only the terms, since whole texts would double the size of the payloads.
    pub text: Option<TextOptions>,
}

impl IndexedField {
    pub fn of_values(path: &PayloadPath) -> Self {
        Self { path: path.clone(), text: None }
    }

    /// The one whose index answers `condition`, if any does.
    pub fn answering(condition: &FieldCondition) -> Option<Self> {
        let text = match &condition.test {
            FieldTest::Nested(_) | FieldTest::Substring(_) => return None,
            FieldTest::Text(query) => Some(query.options.clone()),
            _ => None,
        };
        Some(Self { path: condition.path.clone(), text })
    }

    /// Calls `each` with its keys in `payload`. A key may come twice.
    pub(super) fn for_each_key(&self, payload: &Value, each: impl FnMut(&[u8])) {
        match &self.text {
            Some(options) => keys::for_each_text_key(&self.path, options, payload, each),
            None => keys::for_each_value_key(&self.path, payload, each),
        }
    }
}

/// The index of one field.
pub(super) trait Postings {
    /// The rows that have a key in `ranges` which passes `accept`.
    fn rows(
        &mut self,
        ranges: &[KeyRange],
        accept: &dyn Fn(&[u8]) -> bool,
    ) -> Result<RoaringBitmap>;
}

/// What an index knows of a test. It fails for all other points.
#[derive(Default)]
pub(crate) struct Found {
    pub passing: RoaringBitmap,
    /// Only their payloads can tell.
    pub unsure: RoaringBitmap,
}

/// Whether [`look_up`] leaves no row unsure, whatever the payloads are.
pub(crate) fn is_exact(test: &FieldTest) -> bool {
    let FieldTest::Text(query) = test else { return true };
    (query.kind == TextMatch::Any || query.terms.len() <= 1)
        && query.terms.iter().all(|term| term.indexed().len() == 1)
}

pub(super) fn look_up(postings: &mut impl Postings, test: &FieldTest) -> Result<Found> {
    let passing = match test {
        FieldTest::Text(query) if query.kind == TextMatch::Any => return any_term(postings, query),
        FieldTest::Text(query) => return every_term(postings, query),
        FieldTest::Inside(area) => postings.rows(&keys::ranges(test), &|key| {
            keys::geo_point(key).is_some_and(|point| area.contains(point))
        })?,
        _ => postings.rows(&keys::ranges(test), &|_| true)?,
    };
    Ok(Found { passing, unsure: RoaringBitmap::new() })
}

fn any_term(postings: &mut impl Postings, query: &TextQuery) -> Result<Found> {
    let mut found = Found::default();
    for term in &query.terms {
        let rows = with_terms(postings, std::slice::from_ref(term))?;
        *(if term.indexed().len() == 1 { &mut found.passing } else { &mut found.unsure }) |= rows;
    }
    found.unsure -= &found.passing;
    Ok(found)
}

fn every_term(postings: &mut impl Postings, query: &TextQuery) -> Result<Found> {
    let rows = with_terms(postings, &query.terms)?;
    let are_whole = query.terms.iter().all(|term| term.indexed().len() == 1);
    let unsure = match query.kind {
        _ if rows.is_empty() || (are_whole && query.terms.len() == 1) => RoaringBitmap::new(),
        // The terms must meet in one string.
        TextMatch::All if are_whole => postings.rows(&[keys::several_texts()], &|_| true)? & &rows,
        _ => rows.clone(),
    };
    Ok(Found { passing: rows - &unsure, unsure })
}

/// The rows that have the keys of all `terms`, and none if there is no term.
fn with_terms(postings: &mut impl Postings, terms: &[Term]) -> Result<RoaringBitmap> {
    let mut common: Option<RoaringBitmap> = None;
    for range in terms.iter().flat_map(keys::of_term) {
        let rows = postings.rows(&[range], &|_| true)?;
        let rows = if let Some(common) = common { common & rows } else { rows };
        if rows.is_empty() {
            return Ok(rows);
        }
        common = Some(rows);
    }
    Ok(common.unwrap_or_default())
}
