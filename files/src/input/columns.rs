//! Which column or key holds the vector and which the id, in the formats that name them.

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::{Purpose, ReadOptions};

const VECTOR_NAMES: [&str; 7] =
    ["vector", "embedding", "embeddings", "emb", "vec", "values", "vectors"];

/// The column with this name, or else with this name in another case.
pub fn position(names: &[impl AsRef<str>], wanted: &str) -> Option<usize> {
    let names = || names.iter().map(AsRef::as_ref);
    let exact = names().position(|name| name == wanted);
    exact.or_else(|| names().position(|name| name.trim().eq_ignore_ascii_case(wanted.trim())))
}

/// As [`position`], for a name that the user gave with `flag`.
pub fn named(names: &[impl AsRef<str>], wanted: &str, flag: &str) -> Result<usize> {
    match position(names, wanted) {
        Some(column) => Ok(column),
        None => bail!("{flag} is {wanted:?}, but the columns are {}", listed(names)),
    }
}

/// The column of vectors, among the `lists` of numbers.
pub fn vector(names: &[impl AsRef<str>], lists: &[usize], options: &ReadOptions) -> Result<usize> {
    if let Some(wanted) = &options.vector_column {
        return named(names, wanted, "--vector-column");
    }
    let usual = VECTOR_NAMES.iter().filter_map(|name| position(names, name));
    let usual: Vec<usize> = usual.filter(|column| lists.contains(column)).collect();
    // Another list, of tags say, must not stand in for a vector that is null in the first row.
    let declared = VECTOR_NAMES[..2].iter().find_map(|name| position(names, name));
    match (&usual[..], declared, lists) {
        (&[only], ..) | (&[], Some(only), _) | (&[], None, &[only]) => Ok(only),
        (.., []) => bail!("there is no list of numbers among {}", listed(names)),
        _ => {
            let lists: Vec<&str> = lists.iter().map(|column| names[*column].as_ref()).collect();
            bail!("each of {} could be the vector; choose with --vector-column", listed(&lists))
        }
    }
}

/// The column of ids, if there is one.
pub fn id(names: &[impl AsRef<str>], options: &ReadOptions) -> Result<Option<usize>> {
    match &options.id_column {
        Some(wanted) => named(names, wanted, "--id-column").map(Some),
        None if options.no_ids => Ok(None),
        None => Ok(position(names, "id")),
    }
}

/// Refuses names that could not all be keys of one payload.
pub fn check_distinct<'a>(names: impl Iterator<Item = &'a str>, purpose: Purpose) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    for name in names.filter(|_| purpose == Purpose::Points) {
        ensure!(seen.insert(name), "two columns are named {name:?}");
    }
    Ok(())
}

pub fn listed(names: &[impl AsRef<str>]) -> String {
    let quoted = |name: &dyn AsRef<str>| format!("{:?}", super::text::excerpt(name.as_ref()));
    match names {
        [first, second, _, _, _, _, _, .., last] => {
            format!("{}, {} … {}", quoted(first), quoted(second), quoted(last))
        }
        _ => names.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", "),
    }
}

/// A payload with its keys in the order of the file's columns. Without fields there is none.
pub fn payload<'a, V: Serialize>(
    fields: impl IntoIterator<Item = (&'a str, V)>,
) -> Result<Option<Vec<u8>>> {
    let mut json = Vec::new();
    serde::Serializer::collect_map(&mut serde_json::Serializer::new(&mut json), fields)?;
    Ok(Some(json).filter(|json| json != b"{}"))
}
