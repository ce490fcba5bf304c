//! How a partition's points are laid out in *columns*.
//!
//! Each dense vector has a column, which is a whole index of the points that have it: with a buffer,
//! a generation and the payloads, so that a filtered search of any vector needs nothing else. One
//! more, the last, holds the points that have no dense vector, each under a placeholder.
//!
//! A point's first column is its *home*. Its row there has the bytes of its sparse vectors and
//! multivectors. A row in any later column is a *copy*.
//!
//! ```text
//! row's vector   the column's dense vector | extras
//! extras         a part for each of the point's other vectors | in a copy, the part `COPY`
//! ```
//!
//! A part is empty where the vector's bytes are in another column.

use std::borrow::Cow;
use std::sync::Arc;

use dvs_shared::{Change, Distance, IndexOptions, Part, Parts, Point, Schema, Space, VectorKind};

/// The position of the part that marks a copy.
pub(super) const COPY: u8 = 127;

/// What one column holds.
#[derive(Debug)]
pub(super) struct Shape {
    pub schema: Schema,
    /// Its place among the columns.
    pub at: usize,
    /// That of its dense vector. The last column has none.
    pub position: Option<u8>,
    pub space: Space,
    pub options: IndexOptions,
    /// Its index then only finds candidates.
    pub is_manhattan: bool,
}

impl Shape {
    /// The columns of a partition with this schema.
    pub fn all(schema: &Schema) -> Vec<Arc<Self>> {
        let bare = IndexOptions { degree: Some(2), ..IndexOptions::default() };
        let columns = schema.dense().map(Some).chain([None]).enumerate();
        let shapes = columns.map(|(at, dense)| Self {
            schema: schema.clone(),
            at,
            position: dense.map(|(position, _)| position),
            space: dense.map_or(Space::PLACEHOLDER, |(_, config)| config.space()),
            options: dense.map_or(bare, |(_, config)| config.options()),
            is_manhattan: dense.is_some_and(|(_, it)| it.distance == Distance::Manhattan),
        });
        shapes.map(Arc::new).collect()
    }

    /// Whether its rows are the points themselves.
    pub fn is_plain(&self) -> bool {
        self.schema.plain().is_some() && self.position.is_some()
    }

    /// Whether any of its rows can be a copy.
    pub fn has_copies(&self) -> bool {
        self.at > 0 && self.position.is_some()
    }

    /// A point's row, if it has one here.
    pub fn row_of<'a>(&self, point: &'a Point) -> Option<Cow<'a, Point>> {
        if self.is_plain() {
            return (!point.vector.is_empty()).then_some(Cow::Borrowed(point));
        }
        let parts = || self.schema.parts(&point.vector);
        let is_dense =
            |part: &Part| matches!(self.schema.kind(part.position), Ok(VectorKind::Dense(_)));
        let is_home = parts().find(is_dense).map(|part| part.position) == self.position;
        let mut vector = match self.position {
            Some(position) => parts().find(|part| part.position == position)?.bytes.to_vec(),
            None => is_home.then(|| vec![0; self.space.vector_bytes()])?,
        };
        for part in parts().filter(|part| Some(part.position) != self.position) {
            let bytes = if is_home && !is_dense(&part) { part.bytes } else { &[] };
            Part { bytes, ..part }.write(&mut vector);
        }
        if !is_home {
            Part { position: COPY, is_sparse: false, bytes: &[] }.write(&mut vector);
        }
        Some(Cow::Owned(Point { id: point.id, vector, payload: point.payload.clone() }))
    }

    /// A row's own dense vector, and its extras.
    pub fn parts<'a>(&self, row: &'a [u8]) -> impl Iterator<Item = Part<'a>> + use<'a> {
        let (bytes, extras) = row.split_at_checked(self.space.vector_bytes()).unwrap_or_default();
        let own = self.position.map(|position| Part { position, is_sparse: false, bytes });
        own.into_iter().chain(Parts(extras))
    }

    /// What a change does here. In an upsert, an empty vector removes the point's row.
    pub fn project(&self, change: Cow<Change>) -> Change {
        match &*change {
            Change::Upsert(points) if !self.is_plain() => {
                let none = |id| Point { id, vector: Vec::new(), payload: None };
                let row =
                    |point: &Point| self.row_of(point).map_or(none(point.id), Cow::into_owned);
                Change::Upsert(points.iter().map(row).collect())
            }
            _ => change.into_owned(),
        }
    }

    /// Whether a change adds a row here.
    pub fn gains_by(&self, change: &Change) -> bool {
        let Change::Upsert(points) = change else { return false };
        points.iter().any(|point| self.row_of(point).is_some())
    }
}
