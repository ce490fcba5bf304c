//! A point with any number of named vectors.

use crate::{Error, Point, PointId, Result, SparseVector};

/// One vector of a [`Record`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Vector {
    /// Values of the vector's datatype, little-endian.
    Dense(Vec<u8>),
    /// Indices with their values.
    Sparse(SparseVector),
    /// Its rows, one after the other, each as in [`Vector::Dense`].
    Multi(Vec<u8>),
}

/// What a collection stores under one id. It succeeds [`Point`], which cannot gain a field.
///
/// ```
/// use dvs_shared::{Element, Point, Record};
///
/// let record = Record::new(7.into()).with_vector(Element::U8.narrow(&[1.0, 2.0])?);
/// assert_eq!(record.vector(), Some(&[1, 2][..]));
/// assert_eq!(Record::from(Point::try_from(record.clone())?), record);
/// # Ok::<(), dvs_shared::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Record {
    pub(crate) id: PointId,
    pub(crate) vectors: Vec<(String, Vector)>,
    pub(crate) payload: Option<Vec<u8>>,
}

impl Record {
    /// A record with no vector and no payload.
    pub fn new(id: PointId) -> Self {
        Self { id, vectors: Vec::new(), payload: None }
    }

    /// The same record with this unnamed dense vector: values of its datatype, little-endian.
    #[must_use]
    pub fn with_vector(self, vector: Vec<u8>) -> Self {
        self.with_named_vector("", Vector::Dense(vector))
    }

    /// The same record with this vector, in place of any of that name.
    #[must_use]
    pub fn with_named_vector(mut self, name: &str, vector: Vector) -> Self {
        self.vectors.retain(|(known, _)| known != name);
        self.vectors.push((name.into(), vector));
        self
    }

    /// The same record with this payload: a JSON object, as UTF-8.
    #[must_use]
    pub fn with_payload(self, payload: Vec<u8>) -> Self {
        Self { payload: Some(payload), ..self }
    }

    /// Unique in its collection: storing it again replaces the record.
    pub fn id(&self) -> PointId {
        self.id
    }

    /// The unnamed dense vector, unless it has none or was read without it.
    pub fn vector(&self) -> Option<&[u8]> {
        match self.named_vector("")? {
            Vector::Dense(values) => Some(values),
            _ => None,
        }
    }

    /// The vector of this name, unless it has none or was read without it.
    pub fn named_vector(&self, name: &str) -> Option<&Vector> {
        self.vectors().find(|(known, _)| *known == name).map(|(_, vector)| vector)
    }

    /// Each vector that it has, after its name.
    pub fn vectors(&self) -> impl Iterator<Item = (&str, &Vector)> {
        self.vectors.iter().map(|(name, vector)| (name.as_str(), vector))
    }

    /// The payload, unless it has none or was read without it.
    pub fn payload(&self) -> Option<&[u8]> {
        self.payload.as_deref()
    }

    /// About what it counts towards [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES).
    pub fn size_bytes(&self) -> usize {
        let vectors = self.vectors().map(|(_, vector)| match vector {
            Vector::Dense(bytes) | Vector::Multi(bytes) => bytes.len(),
            Vector::Sparse(vector) => size_of_val(vector.entries()),
        });
        vectors.sum::<usize>() + self.payload().map_or(0, <[u8]>::len)
    }
}

/// The order of the vectors does not count.
impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        (self.id, &self.payload, self.vectors.len())
            == (other.id, &other.payload, other.vectors.len())
            && self.vectors.iter().all(|vector| other.vectors.contains(vector))
    }
}

impl From<Point> for Record {
    fn from(Point { id, vector, payload }: Point) -> Self {
        let record = Self { payload, ..Self::new(id) };
        if vector.is_empty() { record } else { record.with_vector(vector) }
    }
}

/// An absent vector becomes an empty one, as in a point that was read without it.
impl TryFrom<Record> for Point {
    type Error = Error;

    fn try_from(Record { id, mut vectors, payload }: Record) -> Result<Self> {
        match (vectors.pop(), vectors.is_empty()) {
            (None, _) => Ok(Self { id, vector: Vec::new(), payload }),
            (Some((_, Vector::Dense(vector))), true) => Ok(Self { id, vector, payload }),
            _ => Err(Error::invalid(format_args!(
                "id {id} has other vectors than one dense one, which only a Record can hold"
            ))),
        }
    }
}

/// One page of records in id order.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RecordPage {
    /// In id order.
    pub records: Vec<Record>,
    /// Where the following page starts, unless this one is the last.
    pub next: Option<PointId>,
}
