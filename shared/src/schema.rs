//! The vectors that a collection's points may have, and how a [`Point`] holds them.
//!
//! In a *plain* collection, which has just one dense vector, [`Point::vector`] is that vector. In
//! any other it is a list of [`Part`]s. Either way it is empty if the point has no vector.

use std::sync::Arc;

use crate::{
    Bm25, Error, NamedVector, Part, Parts, Point, Record, Result, Space, SparseVector, Vector,
    VectorConfig, VectorKind, check_payload,
};

/// The most vectors of one collection.
pub const MAX_VECTORS: usize = 32;

/// The most bytes of all the vectors of one point.
pub const MAX_POINT_VECTOR_BYTES: usize = 8 << 20;

/// A collection's vectors, in order. It is cheap to clone.
#[derive(Clone, Debug, PartialEq)]
pub struct Schema {
    vectors: Arc<[NamedVector]>,
    plain: Option<Space>,
}

impl Schema {
    /// Of these vectors.
    pub fn new(vectors: Vec<NamedVector>) -> Self {
        let plain = match &vectors[..] {
            [NamedVector { kind: VectorKind::Dense(config), .. }] => config.as_space(),
            _ => None,
        };
        Self { vectors: vectors.into(), plain }
    }

    /// By their positions.
    pub fn vectors(&self) -> &[NamedVector] {
        &self.vectors
    }

    /// The space of its one vector, if it is plain.
    pub fn plain(&self) -> Option<Space> {
        self.plain
    }

    /// The dense vectors, each after its position.
    pub fn dense(&self) -> impl Iterator<Item = (u8, &VectorConfig)> {
        (0..).zip(self.vectors.iter()).filter_map(|(position, vector)| match &vector.kind {
            VectorKind::Dense(config) => Some((position, config)),
            _ => None,
        })
    }

    /// Refuses too many vectors, a name that comes twice, and settings outside their limits.
    pub fn check(&self) -> Result<()> {
        if self.vectors.len() > MAX_VECTORS {
            return Err(Error::invalid(format_args!(
                "there are {} vectors, and the limit is {MAX_VECTORS}",
                self.vectors.len()
            )));
        }
        self.vectors.iter().enumerate().try_for_each(|(at, vector)| {
            if self.vectors[..at].iter().any(|earlier| earlier.name == vector.name) {
                return Err(Error::invalid(format_args!(
                    "two vectors are named {:?}",
                    vector.name
                )));
            }
            vector.check().map_err(|error| self.at(at as u8, error))
        })
    }

    /// The position of the vector with this name.
    pub fn position(&self, name: &str) -> Result<u8> {
        let found = self.vectors.iter().position(|vector| vector.name == name);
        found.map(|position| position as u8).ok_or_else(|| {
            let names: Vec<_> = self.vectors.iter().map(|vector| &vector.name).collect();
            Error::invalid(format_args!(
                "there is no vector named {name:?}; the collection has {names:?}"
            ))
        })
    }

    /// What the vector at `position` is.
    pub fn kind(&self, position: u8) -> Result<&VectorKind> {
        let missing = || Error::invalid(format_args!("there is no vector number {position}"));
        self.vectors.get(usize::from(position)).map(|vector| &vector.kind).ok_or_else(missing)
    }

    /// Says which vector an error is about, where there is a choice.
    fn at(&self, position: u8, error: Error) -> Error {
        match self.vectors.get(usize::from(position)).filter(|_| self.plain.is_none()) {
            Some(vector) => error.at(format_args!("vector {:?}", vector.name)),
            None => error,
        }
    }

    /// The vectors in a point's [`Point::vector`].
    pub fn parts<'a>(&self, stored: &'a [u8]) -> impl Iterator<Item = Part<'a>> + use<'a> {
        let (whole, parts) =
            if self.plain.is_some() { (stored, &[][..]) } else { (&[][..], stored) };
        let whole = Part { position: 0, is_sparse: false, bytes: whole };
        Some(whole).filter(|part| !part.bytes.is_empty()).into_iter().chain(Parts(parts))
    }

    /// The reverse of [`Schema::parts`]. Of two with one position, the first counts.
    pub fn join<'a>(&self, parts: impl IntoIterator<Item = Part<'a>>) -> Vec<u8> {
        let mut parts: Vec<_> = parts.into_iter().collect();
        parts.sort_by_key(|part| part.position);
        parts.dedup_by_key(|part| part.position);
        if self.plain.is_some() {
            return parts.first().map_or_else(Vec::new, |part| part.bytes.to_vec());
        }
        let mut stored = Vec::with_capacity(parts.iter().map(|it| it.bytes.len() + 4).sum());
        parts.into_iter().for_each(|part| part.write(&mut stored));
        stored
    }

    /// Refuses a point with a bad vector or payload. The caller adds the row.
    pub fn check_point(&self, point: &Point) -> Result<()> {
        self.check_vectors(&point.vector)?;
        point.payload.as_deref().map_or(Ok(()), check_payload)
    }

    /// Refuses a bad [`Point::vector`].
    pub fn check_vectors(&self, stored: &[u8]) -> Result<()> {
        if let Some(space) = self.plain.filter(|_| !stored.is_empty()) {
            return space.check_vector(stored);
        }
        if stored.len() > MAX_POINT_VECTOR_BYTES {
            return Err(Error::invalid(format_args!(
                "the vectors have {} bytes, and the limit is {MAX_POINT_VECTOR_BYTES}",
                stored.len()
            )));
        }
        let (mut parts, mut before) = (Parts(stored), None);
        for Part { position, is_sparse, bytes } in parts.by_ref() {
            let checked = match (self.kind(position)?, is_sparse) {
                _ if before.replace(position) >= Some(position) => Err(malformed()),
                (VectorKind::Dense(config), false) => config.space().check_vector(bytes),
                (VectorKind::Multi(config), false) => check_rows(config.space(), bytes),
                (VectorKind::Sparse(_), true) => SparseVector::from_stored(bytes).map(drop),
                _ => Err(malformed()),
            };
            checked.map_err(|error| self.at(position, error))?;
        }
        if parts.0.is_empty() { Ok(()) } else { Err(malformed()) }
    }

    /// The point that stores a record. Its values are still to be checked.
    pub fn pack(&self, record: Record) -> Result<Point> {
        let Record { id, vectors, payload } = record;
        let mut stored = Vec::with_capacity(vectors.len());
        for (name, vector) in vectors {
            let position = self.position(&name)?;
            let (is_sparse, bytes) = match (self.kind(position)?, vector) {
                (VectorKind::Dense(config), Vector::Dense(bytes)) if bytes.is_empty() => {
                    return config.space().check_vector(&bytes).and(Err(malformed()));
                }
                (VectorKind::Dense(_), Vector::Dense(bytes))
                | (VectorKind::Multi(_), Vector::Multi(bytes)) => (false, bytes),
                (VectorKind::Sparse(_), Vector::Sparse(vector)) => (true, vector.to_stored()),
                (kind, _) => {
                    return Err(Error::invalid(format_args!("vector {name:?} must be {kind}")));
                }
            };
            stored.push((position, is_sparse, bytes));
        }
        let vector = match self.plain {
            Some(_) => stored.pop().map(|only| only.2).unwrap_or_default(),
            None => self.join(stored.iter().map(|(position, is_sparse, bytes)| Part {
                position: *position,
                is_sparse: *is_sparse,
                bytes,
            })),
        };
        Ok(Point { id, vector, payload })
    }

    /// The reverse of [`Schema::pack`].
    pub fn unpack(&self, Point { id, vector, payload }: Point) -> Result<Record> {
        if self.plain.is_some() && !vector.is_empty() {
            let vectors = vec![(self.vectors[0].name.clone(), Vector::Dense(vector))];
            return Ok(Record { id, vectors, payload });
        }
        let vectors = self.parts(&vector).map(|Part { position, bytes, .. }| {
            let vector = match self.kind(position)? {
                VectorKind::Dense(_) => Vector::Dense(bytes.to_vec()),
                VectorKind::Multi(_) => Vector::Multi(bytes.to_vec()),
                VectorKind::Sparse(_) => Vector::Sparse(SparseVector::from_stored(bytes)?),
            };
            Ok((self.vectors[usize::from(position)].name.clone(), vector))
        });
        Ok(Record { id, vectors: vectors.collect::<Result<_>>()?, payload })
    }

    /// Stores a point that a user gave as such. Its vector is the first dense one.
    pub fn pack_point(&self, mut point: Point) -> Result<Point> {
        let none = || Error::invalid("the collection has no dense vector: store records instead");
        let (position, config) = self.dense().next().ok_or_else(none)?;
        if point.vector.is_empty() {
            config.space().check_vector(&point.vector)?;
        } else if self.plain.is_none() {
            point.vector = self.join([Part { position, is_sparse: false, bytes: &point.vector }]);
        }
        Ok(point)
    }

    /// The texts of which sparse vectors are made, each after that vector's position. It is `None`
    /// where the payload has no string.
    pub fn texts(&self, payload: Option<&[u8]>) -> Vec<(u8, Option<String>)> {
        let fields = (0..).zip(self.vectors.iter()).filter_map(|(position, vector)| {
            let VectorKind::Sparse(config) = &vector.kind else { return None };
            Some((position, config.text_field.as_ref()?))
        });
        let text = |field| {
            let (mut strings, parsed) =
                (Vec::new(), crate::PayloadKeys::of([field]).parse(payload));
            field.any(&parsed, |value| {
                let elements = crate::FieldTest::elements(value).iter();
                strings.extend(elements.filter_map(|it| it.as_str().map(str::to_owned)));
                false
            });
            (!strings.is_empty()).then(|| strings.join("\n"))
        };
        fields.map(|(position, field)| (position, text(field))).collect()
    }

    /// Gives a point those of the vectors of its [texts](Schema::texts) that it lacks.
    pub fn add_text_vectors(&self, point: &mut Point) -> Result<()> {
        for (position, text) in self.texts(point.payload.as_deref()) {
            let lacks = self.parts(&point.vector).all(|part| part.position != position);
            if let Some(text) = text.filter(|_| lacks) {
                let vector = SparseVector::new(Bm25::default().document(&text));
                let bytes = &vector.map_err(|error| self.at(position, error))?.to_stored();
                let new = Part { position, is_sparse: true, bytes };
                point.vector = self.join(self.parts(&point.vector).chain([new]));
            }
        }
        Ok(())
    }
}

fn malformed() -> Error {
    Error::invalid("the vectors are malformed")
}

fn check_rows(space: Space, bytes: &[u8]) -> Result<()> {
    if bytes.is_empty() {
        return Err(Error::invalid("a multivector needs at least one row"));
    }
    bytes.chunks(space.vector_bytes()).try_for_each(|row| space.check_vector(row))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Datatype, Distance, SparseConfig};

    fn schema() -> Schema {
        let config = VectorConfig::new(2, Datatype::U8, Distance::Manhattan);
        let text = SparseConfig { text_field: Some("body".parse().unwrap()), idf: true };
        Schema::new(vec![
            NamedVector::new("words", VectorKind::Sparse(text)),
            NamedVector::new("", VectorKind::Dense(config.clone())),
            NamedVector::new("tokens", VectorKind::Multi(config)),
        ])
    }

    #[test]
    fn a_record_is_stored_in_the_order_of_the_schema_and_comes_back() {
        let words = Vector::Sparse(SparseVector::new(vec![(5, 0.0)]).unwrap());
        let record = Record::new(1.into()).with_named_vector("tokens", Vector::Multi(vec![1; 4]));
        let record = record.with_vector(vec![7, 8]).with_named_vector("words", words);
        let point = schema().pack(record.clone()).unwrap();
        assert_eq!(point.vector, [128, 6, 1, 5, 0, 0, 0, 0, 1, 2, 7, 8, 2, 4, 1, 1, 1, 1]);
        assert_eq!(schema().check_point(&point), Ok(()));
        assert_eq!(schema().unpack(point), Ok(record));
    }

    #[test]
    fn a_wrong_name_kind_or_size_is_refused_by_name() {
        let refusal = |name, vector| {
            let point = schema().pack(Record::new(1.into()).with_named_vector(name, vector));
            point.and_then(|point| schema().check_point(&point)).unwrap_err().to_string()
        };
        assert!(refusal("x", Vector::Dense(vec![1, 2])).contains("no vector named \"x\""));
        assert!(refusal("words", Vector::Dense(vec![1, 2])).contains("must be sparse"));
        assert!(refusal("tokens", Vector::Multi(vec![1; 3])).starts_with("vector \"tokens\""));
        assert!(refusal("", Vector::Dense(Vec::new())).contains("dimension 0"));
        assert!(schema().check_vectors(&[1, 2, 7, 8, 1, 2, 7, 8]).is_err());
    }

    #[test]
    fn a_text_in_the_payload_becomes_its_vector() {
        let payload = Some(br#"{"body": ["red", "apples"]}"#.to_vec());
        let point = Point { id: 1.into(), vector: vec![1, 2], payload };
        let mut point = schema().pack_point(point).unwrap();
        schema().add_text_vectors(&mut point).unwrap();
        let words = SparseVector::new(Bm25::default().document("red apples")).unwrap();
        let record = schema().unpack(point).unwrap();
        assert_eq!(record.named_vector("words"), Some(&Vector::Sparse(words)));
        assert_eq!(record.vector(), Some(&[1, 2][..]));
    }
}
