//! Which column or key holds the vector and which the id, in the formats that name them.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::{Purpose, ReadOptions, VectorNeed};
use crate::notice::notice;

const VECTOR_NAMES: [&str; 7] =
    ["vector", "embedding", "embeddings", "emb", "vec", "values", "vectors"];
/// Lists with such a word in their name are seldom the vector.
const OTHER_LIST_WORDS: [&str; 16] = [
    "id", "ids", "index", "indices", "shape", "bbox", "box", "boxes", "tags", "label", "labels",
    "tokens", "mask", "pages", "offsets", "sparse",
];
/// What other stores call their ids, and how the names of such columns end.
const ID_WORDS: [&str; 6] = ["id", "ids", "uuid", "pk", "idx", "index"];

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
        None => {
            let others: Vec<&str> =
                names.iter().map(AsRef::as_ref).filter(|it| !it.is_empty()).collect();
            bail!("{flag} is {wanted:?}, but the columns are {}", listed(&others))
        }
    }
}

/// The runs of letters in a name, in lower case.
pub fn words(name: &str) -> impl Iterator<Item = String> {
    name.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).map(str::to_lowercase)
}

fn is_vector_word(word: &str) -> bool {
    word.contains("embedding")
        || word.contains("vector")
        || matches!(word, "emb" | "embs" | "embed" | "embeds" | "vec" | "vecs")
}

fn names_other_list(name: &str) -> bool {
    words(name).any(|word| OTHER_LIST_WORDS.contains(&word.as_str()))
}

fn names_vector(name: &str) -> bool {
    words(name).any(|word| is_vector_word(&word)) && !names_other_list(name)
}

/// The column that is the vector by its name alone, whatever it holds.
pub fn declared(names: &[impl AsRef<str>]) -> Option<usize> {
    VECTOR_NAMES[..2].iter().find_map(|name| position(names, name))
}

/// The column of vectors, among the `lists` of numbers. Where another column could be meant, it
/// asks. `numeric` are the columns of single numbers, and a nested field has dots in its name.
pub fn vector(
    names: &[impl AsRef<str>],
    lists: &[usize],
    numeric: &[usize],
    options: &ReadOptions,
) -> Result<usize> {
    if let Some(wanted) = &options.vector_column {
        return named(names, wanted, "--vector-column");
    }
    let name = |column: usize| names[column].as_ref();
    let lists_that = |test: &dyn Fn(&str) -> bool| -> Vec<usize> {
        lists.iter().copied().filter(|column| test(name(*column))).collect()
    };
    let likely = lists_that(&names_vector);
    let usual = VECTOR_NAMES.iter().filter_map(|name| position(names, name));
    let mut candidates: Vec<usize> = usual.filter(|column| lists.contains(column)).collect();
    if let [only] = candidates[..]
        && !likely.contains(&only)
    {
        // `values` may be those of anything, such as a sparse vector.
        candidates.extend(likely.iter().copied().chain(position(names, "indices")));
    }
    if candidates.is_empty() {
        // Another list, of tags say, must not stand in for a vector that is null in the first row.
        candidates = declared(names).map_or(likely, |only| vec![only]);
    }
    if candidates.is_empty() {
        candidates = lists_that(&|name| !names_other_list(name) && !name.contains('.'));
        if candidates.is_empty() {
            candidates = lists_that(&|name| !names_other_list(name));
        }
        // The real vector may be there in a form that is no list, or with a fault in its first row.
        let is_rival = |at: &usize| words(name(*at)).last().is_some_and(|it| is_vector_word(&it));
        let rival = (0..names.len()).filter(|at| !names_other_list(name(*at))).find(is_rival);
        if lists.is_empty() {
            candidates.extend(rival);
        } else if !candidates.is_empty() {
            let series = all_series(names, numeric).into_iter().find(|series| series.len() > 2);
            candidates.extend(rival.or(series.map(|series| series[0].1)));
        }
    }
    let list = |columns: &[usize]| listed(&columns.iter().map(|at| name(*at)).collect::<Vec<_>>());
    match candidates[..] {
        [only] => Ok(only),
        [] if lists.is_empty() => bail!("there is no list of numbers among {}", listed(names)),
        [] => bail!("{} may not be the vector; name it with --vector-column", list(lists)),
        _ => {
            bail!("each of {} could be the vector; choose with --vector-column", list(&candidates))
        }
    }
}

/// Whether the rows have no vector, by the options or because they may lack one and no column looks
/// like it. The arguments are those of [`vector`].
pub fn lacks_vector(
    names: &[impl AsRef<str>],
    lists: &[usize],
    numeric: &[usize],
    options: &ReadOptions,
) -> bool {
    match options.vector {
        _ if options.vector_column.is_some() => false,
        VectorNeed::Required => false,
        VectorNeed::Absent => true,
        VectorNeed::Optional => {
            lists.iter().all(|list| names_other_list(names[*list].as_ref()))
                && !names.iter().any(|name| names_vector(name.as_ref()))
                && all_series(names, numeric).is_empty()
        }
    }
}

pub fn announce_no_vector(options: &ReadOptions, label: &str) {
    if options.vector == VectorNeed::Optional {
        notice(format_args!("{label}: no column is taken as a vector; --vector-column names one"));
    }
}

/// Says which column [`vector`] has chosen, unless its name leaves no doubt.
pub fn announce_vector(names: &[String], lists: &[usize], chosen: usize, label: &str) {
    let name = &names[chosen];
    let has_rival = lists.iter().any(|other| *other != chosen && names_vector(&names[*other]));
    if has_rival || !names_vector(name) || position(&VECTOR_NAMES, name).is_none() {
        notice(format_args!("{label}: the vector is {name:?}; --vector-column names another"));
    }
}

/// A column by its name, or by its number from 1.
pub fn find(names: &[String], wanted: &str, flag: &str) -> Result<usize> {
    let number = wanted.trim().parse().ok().filter(|n| (1..=names.len()).contains(n));
    named(names, wanted, flag).or_else(|error| Ok(number.ok_or(error)? - 1))
}

/// Columns as the user names them: `vector`, `x,y,z`, `d0..d127` or `2..`.
pub fn select(names: &[String], wanted: &str) -> Result<Vec<usize>> {
    let find = |name: &str| find(names, name, "--vector-column");
    if let Ok(only) = find(wanted) {
        return Ok(vec![only]);
    }
    let mut columns = Vec::new();
    for part in wanted.split(',') {
        let (first, last) = part.split_once("..").unwrap_or((part, part));
        let first = find(first)?;
        let last = if last.is_empty() { names.len() - 1 } else { find(last)? };
        ensure!(first <= last, "--vector-column {part} runs backwards");
        columns.extend(first..=last);
    }
    Ok(columns)
}

/// Those `among` the columns that share a name but for a number, each with that number.
fn all_series(names: &[impl AsRef<str>], among: &[usize]) -> Vec<Vec<(u32, usize)>> {
    let mut stems: BTreeMap<String, Vec<(u32, usize)>> = BTreeMap::new();
    for &column in among {
        let name = names[column].as_ref().trim_end_matches([']', ')']);
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
        if let Ok(number) = name[stem.len()..].parse() {
            stems.entry(stem.to_lowercase()).or_default().push((number, column));
        }
    }
    stems.into_values().filter(|series| series.len() > 1).collect()
}

/// Columns such as `d0`, `d1`, `d2`, in the order of their numbers.
pub fn numbered_series(
    names: &[String],
    among: &[usize],
    holds_numbers: impl Fn(usize) -> bool,
) -> Result<Option<Vec<usize>>> {
    let all = all_series(names, among).into_iter();
    let mut all = all.filter(|series| series.iter().any(|member| holds_numbers(member.1)));
    let Some(mut series) = all.next() else { return Ok(None) };
    let name = |member: (u32, usize)| &names[member.1];
    if let Some(other) = all.next() {
        let (one, other) = (name(series[0]), name(other[0]));
        bail!("both {one:?} and {other:?} start a series of columns; choose with --vector-column");
    }
    series.sort_unstable();
    if let Some(pair) = series.windows(2).find(|pair| pair[1].0 - pair[0].0 != 1) {
        let (one, next) = (name(pair[0]), name(pair[1]));
        bail!("{next:?} does not follow on {one:?}; if that is right, give --vector-column");
    }
    Ok(Some(series.into_iter().map(|(_, column)| column).collect()))
}

/// The column of ids, if there is one.
pub fn id(names: &[impl AsRef<str>], options: &ReadOptions) -> Result<Option<usize>> {
    match &options.id_column {
        Some(wanted) => named(names, wanted, "--id-column").map(Some),
        None if options.no_ids => Ok(None),
        None => Ok(position(names, "id")),
    }
}

/// For rows without ids: says so if one of their payload's `names` looks like an id.
pub fn suggest_id(names: &[impl AsRef<str>], options: &ReadOptions, label: &str) {
    let ending_in = |wanted: &&str| {
        names
            .iter()
            .map(AsRef::as_ref)
            .find(|name| words(name).last().is_some_and(|it| it == *wanted))
    };
    if let Some(name) = ID_WORDS.iter().find_map(ending_in).filter(|_| !options.no_ids) {
        notice(format_args!(
            "{label}: the rows are numbered, and {name:?} stays in the payload; \
             --id-column takes it as the ids"
        ));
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
