//! Cuts a payload down to the parts that a reader asked for.

use serde_json::value::to_raw_value;

use super::edit::{Json, array, object};
use super::path::Step;
use crate::PayloadPath;

/// Some parts of a payload. Only `[]` reaches into an array.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PayloadParts {
    /// What lies at or under these paths.
    Only(Vec<PayloadPath>),
    /// Everything else.
    Without(Vec<PayloadPath>),
}

impl PayloadParts {
    /// These parts of `payload`.
    pub fn of(&self, payload: Json) -> serde_json::Result<Json> {
        let (Self::Only(paths) | Self::Without(paths)) = self;
        let paths: Vec<_> = paths.iter().map(PayloadPath::steps).collect();
        cut(payload, &paths, matches!(self, Self::Only(_)))
    }
}

/// `paths` are what is left of them at `value`, and none is empty.
fn cut(value: Json, paths: &[&[Step]], keep_named: bool) -> serde_json::Result<Json> {
    let part = |step: Step, inner: Json| {
        let rests: Vec<_> =
            paths.iter().filter(|path| path[0] == step).map(|path| &path[1..]).collect();
        let named = rests.iter().any(|rest| rest.is_empty());
        if named || rests.is_empty() {
            return (named == keep_named).then_some(Ok(inner));
        }
        Some(cut(inner, &rests, keep_named))
    };
    if let Some(entries) = object(&value) {
        let kept = entries.into_iter().filter_map(|(key, inner)| {
            part(Step::Key(key.clone()), inner).map(|kept| kept.map(|inner| (key, inner)))
        });
        to_raw_value(&kept.collect::<Result<std::collections::BTreeMap<_, _>, _>>()?)
    } else if let Some(elements) = array(&value) {
        let kept = elements.into_iter().filter_map(|inner| part(Step::EveryElement, inner));
        to_raw_value(&kept.collect::<Result<Vec<_>, _>>()?)
    } else {
        Ok(value)
    }
}
