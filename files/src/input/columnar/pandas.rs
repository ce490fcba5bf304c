//! A data frame's index, which pandas keeps apart from its columns.
//!
//! An index with a name counts as a column of that name. One without may be what a filter or a
//! join left behind, and may start again in each part of a table, so it gives ids only on request.

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::ColumnFile;
use crate::input::{ReadOptions, columns};
use crate::notice::notice;

const UNNAMED: &str = "__index_level_0__";
const UNNAMED_IN_DASK: &str = "__null_dask_index__";

/// An index of evenly spaced integers, which is stored as metadata and not as a column.
pub struct RangeIndex {
    pub name: String,
    start: i128,
    step: i128,
}

#[derive(Deserialize)]
struct Metadata {
    index_columns: [Range; 1],
}

#[derive(Deserialize)]
struct Range {
    name: Option<String>,
    start: i64,
    stop: i64,
    step: i64,
}

impl RangeIndex {
    /// The file's index, unless it only numbers the rows or a column has its name.
    pub fn of(
        file: &dyn ColumnFile,
        names: &[String],
        options: &ReadOptions,
        label: &str,
    ) -> Result<Option<Self>> {
        let metadata = file.metadata("pandas").and_then(|json| serde_json::from_str(json).ok());
        let Some(Metadata { index_columns: [range] }) = metadata else { return Ok(None) };
        let name = range.name.unwrap_or(UNNAMED.into());
        let is_requested =
            options.id_column.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(&name));
        let is_default = name == UNNAMED && (range.start, range.step) == (0, 1) && !is_requested;
        if is_default || names.contains(&name) {
            return Ok(None);
        }
        let [start, stop, step] = [range.start, range.stop, range.step].map(i128::from);
        let length = (stop - start + step - step.signum()).checked_div(step);
        if length == Some(file.rows().into()) {
            return Ok(Some(Self { name, start, step }));
        }
        // Each part of a partitioned table has the range of the whole.
        let lost = format!("its pandas index {name:?} was saved for other rows than the file has");
        let is_id = options.id_column.is_none()
            && columns::id(&[&name], options)?.is_some()
            && columns::id(names, options)?.is_none();
        ensure!(
            !is_requested && !is_id,
            "{lost}; save it after reset_index(), or number the rows with --no-ids"
        );
        notice(format_args!("{label}: {lost}, and is left out"));
        Ok(None)
    }

    pub fn field(&self, row: u64) -> (String, Value) {
        let value = self.start.saturating_add(self.step.saturating_mul(row.into()));
        (self.name.clone(), i64::try_from(value).ok().into())
    }
}

/// Drops an index without a name, unless it is the `id`. The name of `index` is last in `names`.
pub fn leave_out_unnamed(
    names: &mut [String],
    id: Option<usize>,
    wanted: &mut [bool],
    index: &mut Option<RangeIndex>,
    label: &str,
) {
    for (at, name) in names.iter_mut().enumerate() {
        if ![UNNAMED, UNNAMED_IN_DASK].contains(&name.as_str()) || Some(at) == id {
            continue;
        }
        let advice = match id {
            Some(_) => String::new(),
            None => format!(", and the rows are numbered; --id-column {name} takes it as the ids"),
        };
        notice(format_args!("{label}: the data frame's unnamed index is left out{advice}"));
        name.clear();
        match wanted.get_mut(at) {
            Some(wanted) => *wanted = false,
            None => *index = None,
        }
    }
}
