//! The settings of a dense vector, in types that can grow.

use serde::{Deserialize, Serialize};

use crate::{Codecs, Element, Error, IndexOptions, Metric, Result, Space};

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
}

impl Distance {
    fn metric(self) -> Metric {
        match self {
            Self::L2 => Metric::L2,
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
        Ok(distance.metric())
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

    pub(crate) fn from_parts(space: Space, index: IndexOptions) -> Self {
        let IndexOptions { degree, code_bytes, codecs } = index;
        Self { degree, code_bytes, codecs, ..space.into() }
    }

    pub(crate) fn into_parts(self) -> (Space, IndexOptions) {
        let Self { dimension, datatype, distance, degree, code_bytes, codecs } = self;
        let space = Space { dimension, element: datatype.element(), metric: distance.metric() };
        (space, IndexOptions { degree, code_bytes, codecs })
    }
}

impl From<Space> for VectorConfig {
    fn from(space: Space) -> Self {
        Self::new(space.dimension, space.element.into(), space.metric.into())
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
