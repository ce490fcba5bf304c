//! The settings of a vector, in types that can grow.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    Codecs, Element, Error, IndexOptions, MAX_NAME_BYTES, Metric, PayloadPath, Result, Space,
};

/// How nearness is measured. It succeeds [`Metric`], which cannot gain a variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Distance {
    /// See [`Metric::L2`].
    L2,
    /// See [`Metric::Cosine`].
    Cosine,
    /// See [`Metric::Dot`].
    Dot,
    /// The sum of the differences' magnitudes. The index finds candidates by [`Distance::L2`].
    Manhattan,
}

impl Distance {
    /// That by which its index is built.
    fn metric(self) -> Metric {
        match self {
            Self::L2 | Self::Manhattan => Metric::L2,
            Self::Cosine => Metric::Cosine,
            Self::Dot => Metric::Dot,
        }
    }
}

impl From<Metric> for Distance {
    fn from(metric: Metric) -> Self {
        match metric {
            Metric::L2 => Self::L2,
            Metric::Cosine => Self::Cosine,
            Metric::Dot => Self::Dot,
        }
    }
}

impl TryFrom<Distance> for Metric {
    type Error = Error;

    fn try_from(distance: Distance) -> Result<Self> {
        match distance {
            Distance::Manhattan => {
                Err(Error::invalid("a Metric cannot be Manhattan: use a Distance"))
            }
            _ => Ok(distance.metric()),
        }
    }
}

/// The type of a stored vector's values. It succeeds [`Element`], which cannot gain a variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Datatype {
    /// See [`Element::F32`].
    F32,
    /// See [`Element::F16`].
    F16,
    /// See [`Element::U8`].
    U8,
    /// See [`Element::I8`].
    I8,
}

impl Datatype {
    fn element(self) -> Element {
        match self {
            Self::F32 => Element::F32,
            Self::F16 => Element::F16,
            Self::U8 => Element::U8,
            Self::I8 => Element::I8,
        }
    }
}

impl From<Element> for Datatype {
    fn from(element: Element) -> Self {
        match element {
            Element::F32 => Self::F32,
            Element::F16 => Self::F16,
            Element::U8 => Self::U8,
            Element::I8 => Self::I8,
        }
    }
}

impl TryFrom<Datatype> for Element {
    type Error = Error;

    fn try_from(datatype: Datatype) -> Result<Self> {
        Ok(datatype.element())
    }
}

/// The shape of a dense vector, and how its index is built. It succeeds [`Space`] and
/// [`IndexOptions`], which cannot gain a field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VectorConfig {
    /// See [`Space::dimension`].
    pub dimension: usize,
    /// The type of each value.
    pub datatype: Datatype,
    /// How nearness is measured.
    pub distance: Distance,
    /// See [`IndexOptions::degree`].
    pub degree: Option<u32>,
    /// See [`IndexOptions::code_bytes`].
    pub code_bytes: Option<u32>,
    /// The lossless codecs.
    pub codecs: Codecs,
}

impl VectorConfig {
    /// A vector whose index is shaped by the data.
    pub fn new(dimension: usize, datatype: Datatype, distance: Distance) -> Self {
        let IndexOptions { degree, code_bytes, codecs } = IndexOptions::default();
        Self { dimension, datatype, distance, degree, code_bytes, codecs }
    }

    #[doc(hidden)]
    pub fn from_parts(space: Space, index: IndexOptions) -> Self {
        let IndexOptions { degree, code_bytes, codecs } = index;
        Self { degree, code_bytes, codecs, ..space.into() }
    }

    /// That of its index.
    #[doc(hidden)]
    pub fn space(&self) -> Space {
        let (element, metric) = (self.datatype.element(), self.distance.metric());
        Space { dimension: self.dimension, element, metric }
    }

    /// Unless a space cannot express it.
    pub(crate) fn as_space(&self) -> Option<Space> {
        Metric::try_from(self.distance).ok().map(|_| self.space())
    }

    #[doc(hidden)]
    pub fn options(&self) -> IndexOptions {
        IndexOptions { degree: self.degree, code_bytes: self.code_bytes, codecs: self.codecs }
    }
}

impl From<Space> for VectorConfig {
    fn from(space: Space) -> Self {
        Self::new(space.dimension, space.element.into(), space.metric.into())
    }
}

/// The settings of a sparse vector.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SparseConfig {
    /// Each value of a query is multiplied by its index's inverse document frequency, as BM25 needs.
    pub idf: bool,
    /// A point that comes without the vector gets [`Bm25`](crate::Bm25)'s of the text here in its
    /// payload. So does one whose text is edited.
    pub text_field: Option<PayloadPath>,
}

/// What a [`NamedVector`] is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum VectorKind {
    /// It has a compressed index of its own.
    Dense(VectorConfig),
    /// It has postings, and is searched exactly.
    Sparse(SparseConfig),
    /// Any number of dense rows, compared by MaxSim: the sum of each query row's best similarity.
    /// It has no index, and is meant for scoring the hits of a prefetch.
    Multi(VectorConfig),
}

impl fmt::Display for VectorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Dense(_) => "dense",
            Self::Sparse(_) => "sparse",
            Self::Multi(_) => "a multivector",
        })
    }
}

/// One of the vectors that a collection's points may have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NamedVector {
    /// It may be empty.
    pub name: String,
    /// What it is.
    pub kind: VectorKind,
}

impl NamedVector {
    /// A vector of this name and kind.
    pub fn new(name: impl Into<String>, kind: VectorKind) -> Self {
        Self { name: name.into(), kind }
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.name.len() > MAX_NAME_BYTES {
            return Err(Error::invalid(format_args!(
                "the length of the vector's name is {}; it must be from 0 to {MAX_NAME_BYTES}",
                self.name.len()
            )));
        }
        match &self.kind {
            VectorKind::Dense(it) | VectorKind::Multi(it) => it.options().check(&it.space()),
            VectorKind::Sparse(_) => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::CollectionConfig;

    #[test]
    fn old_and_new_settings_describe_the_same_collection() {
        for element in [Element::F32, Element::F16, Element::U8, Element::I8] {
            for metric in [Metric::L2, Metric::Cosine, Metric::Dot] {
                let mut old = CollectionConfig::new(Space { dimension: 8, element, metric });
                old.index =
                    IndexOptions { degree: Some(16), code_bytes: Some(4), codecs: Codecs::Paper };
                let vector = old.vector().unwrap();
                assert_eq!(vector.datatype.try_into(), Ok(element));
                assert_eq!(vector.distance.try_into(), Ok(metric));
                assert_eq!(CollectionConfig::of(vector), old);
            }
        }
    }
}
