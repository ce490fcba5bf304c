//! What the files of an input hold, as far as their headers and first rows tell.

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::{Datatype, Distance, MAX_VECTORS, NamedVector, Schema, VectorConfig, VectorKind};

use super::files::Input;
use super::named::{NamedValue, NamesVary};
use super::panics::catch_panic;
use super::reader::POINT_OVERHEAD_BYTES;
use super::{Row, RowId, RowReader};
use crate::format::ExportMetadata;
use crate::id::is_only_string;
use crate::notice::notice;

/// How much of a text file is read to estimate its number of rows.
const SAMPLE_BYTES: u64 = 2 << 20;
/// Ends the sample sooner where compression has packed very many rows into it.
const SAMPLE_POINT_BYTES: u64 = 64 << 20;
/// How far the ids of a file that tells its size are read, to see whether they are strings.
const SAMPLE_IDS: u64 = 100;

/// What a collection needs to know before it takes the files' rows.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// Each with an element type that holds its values in every file.
    pub vectors: Vec<NamedVector>,
    /// Whether the first file says its metric. Otherwise `vectors` have l2.
    pub has_metric: bool,
    /// Of all files. An estimate for long text files.
    pub rows: u64,
    /// The most neighbours of a row, if the file holds a graph.
    pub degree: Option<u32>,
    /// An estimate of what all payloads take as JSON.
    pub payload_bytes: u64,
    /// An estimate of what all sparse vectors and multivectors take.
    pub extra_bytes: u64,
    /// Whether the ids call for [`IdStyle::Strings`](crate::IdStyle::Strings).
    pub has_string_ids: bool,
}

impl Input {
    /// As [`Input::survey`]. If it shows that the list taken as the vector is a named one that some
    /// rows lack, the input reads all the named ones from then on.
    pub fn survey_and_adapt(&mut self) -> Result<Survey> {
        self.survey().or_else(|error| match error.downcast_ref() {
            Some(NamesVary(key)) if self.options.vector_column.is_none() => {
                notice(format_args!(
                    "the rows differ in {key:?}, so all of it is read as named vectors"
                ));
                self.options.vector_column = Some(key.clone());
                self.survey()
            }
            _ => Err(error),
        })
    }

    /// Opens every file and reads its first row, so that a cut-off file or a wrong dimension is
    /// found before any long work.
    pub fn survey(&self) -> Result<Survey> {
        let mut all = None::<Survey>;
        for file in &self.files {
            let found = catch_panic(|| survey(&mut *self.open(file)?, file.size_bytes));
            match (found.context(file.name.clone())?, &mut all) {
                (Some(found), Some(all)) => all.add(found).context(file.name.clone())?,
                (found, all @ None) => *all = found,
                (None, _) => {}
            }
        }
        all.with_context(|| format!("{}: there are no rows", self.name()))
    }
}

impl Survey {
    fn add(&mut self, mut more: Self) -> Result<()> {
        // A file's one vector without a name goes where the reader will put it.
        if let [only] = &mut more.vectors[..]
            && only.name.is_empty()
            && let Some(usual) = usual_vector(&Schema::new(self.vectors.clone()))
        {
            only.name.clone_from(&usual.name);
        }
        more.vectors.into_iter().try_for_each(|vector| self.add_vector(vector, "row 0"))?;
        self.rows = self.rows.saturating_add(more.rows);
        self.payload_bytes = self.payload_bytes.saturating_add(more.payload_bytes);
        self.extra_bytes = self.extra_bytes.saturating_add(more.extra_bytes);
        self.has_string_ids |= more.has_string_ids;
        Ok(())
    }

    /// `place` names what has the vector.
    fn add_vector(&mut self, new: NamedVector, place: &str) -> Result<()> {
        let Some(known) = self.vectors.iter_mut().find(|known| known.name == new.name) else {
            ensure!(self.vectors.len() < MAX_VECTORS, "there are more than {MAX_VECTORS} vectors");
            self.vectors.push(new);
            return Ok(());
        };
        let what =
            if new.name.is_empty() { place.into() } else { format!("vector {:?}", new.name) };
        match (&mut known.kind, new.kind) {
            (VectorKind::Dense(known), VectorKind::Dense(new))
            | (VectorKind::Multi(known), VectorKind::Multi(new)) => {
                ensure!(
                    new.dimension == known.dimension,
                    "{what} has dimension {}, but the rows before it have dimension {}",
                    new.dimension,
                    known.dimension
                );
                if new.datatype != known.datatype {
                    known.datatype = Datatype::F32;
                }
            }
            (VectorKind::Sparse(_), VectorKind::Sparse(_)) => {}
            (known, new) => bail!("{what} is {new}, but in the rows before it is {known}"),
        }
        Ok(())
    }
}

/// The vector that is meant where none is named: the dense one without a name, or else the first.
pub fn usual_vector(schema: &Schema) -> Option<&NamedVector> {
    let dense = || schema.dense().map(|(position, _)| &schema.vectors()[usize::from(position)]);
    dense().find(|vector| vector.name.is_empty()).or_else(|| dense().next())
}

fn survey(rows: &mut dyn RowReader, size_bytes: u64) -> Result<Option<Survey>> {
    let first = match rows.info().dimension {
        Some(_) if !rows.has_text_ids() => Some(Row::default()),
        _ => rows.next().with_context(|| rows.place(0))?,
    };
    let Some(first) = first else { return Ok(None) };
    let (info, origin) = (rows.info(), rows.origin().cloned());
    let listed = origin.as_ref().and_then(|origin| origin.vectors.clone());
    let mut found = Survey { degree: info.degree, ..Survey::default() };
    // A vector may first show in the last row.
    let must_read_all = first.named.as_ref().is_some_and(|_| listed.is_none() && rows.has_names());
    if first.named.is_some() {
        (found.has_metric, found.vectors) = (listed.is_some(), listed.unwrap_or_default());
    } else {
        let dimension = info.dimension.unwrap_or(first.vector.len() / info.element.size_bytes());
        let element = info.exported_element.unwrap_or(info.element).into();
        let distance = info.metric.map_or(Distance::L2, Into::into);
        let name = origin.as_ref().and_then(ExportMetadata::plain_name).unwrap_or_default();
        let kind = VectorKind::Dense(VectorConfig::new(dimension, element, distance));
        (found.has_metric, found.vectors) =
            (info.metric.is_some(), vec![NamedVector::new(name, kind)]);
    }

    let has_text_ids = matches!(first.id, Some(RowId::Text(_)));
    let point_bytes = (first.vector.len() + POINT_OVERHEAD_BYTES) as u64;
    let mut next = Some(first);
    while let Some(row) = next {
        found.has_string_ids |= matches!(&row.id, Some(RowId::Text(it)) if is_only_string(it));
        found.payload_bytes += row.payload.as_ref().map_or(0, Vec::len) as u64;
        let named = row.named.unwrap_or_default();
        found.extra_bytes += named.iter().map(NamedValue::extra_bytes).sum::<usize>() as u64;
        for value in named.iter().filter(|_| must_read_all) {
            found.add_vector(value.settings(), "it").with_context(|| rows.place(found.rows))?;
        }
        found.rows += 1;
        if let Some(count) = info.rows {
            if !has_text_ids || found.has_string_ids || found.rows >= SAMPLE_IDS.min(count) {
                (found.rows, found.payload_bytes) = (count, info.payload_bytes);
                found.extra_bytes = info.extra_bytes;
                break;
            }
        } else if !must_read_all
            && (rows.bytes_read() >= SAMPLE_BYTES
                || found.rows * point_bytes + found.payload_bytes >= SAMPLE_POINT_BYTES)
        {
            let scale = size_bytes as f64 / rows.bytes_read() as f64;
            for figure in [&mut found.rows, &mut found.payload_bytes, &mut found.extra_bytes] {
                *figure = (*figure as f64 * scale) as u64;
            }
            break;
        }
        next = rows.next().with_context(|| rows.place(found.rows))?;
    }
    found.has_string_ids = origin.map_or(found.has_string_ids && has_text_ids, |it| it.string_ids);
    Ok(Some(found))
}
