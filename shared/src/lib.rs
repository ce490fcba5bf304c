//! What crosses a process boundary in dvs: points, errors, services and their transport.

mod error;
mod index;
mod point;
mod search;
mod space;

pub use error::{Error, ErrorKind, Result};
pub use index::{Codecs, ComponentBytes, IndexOptions, MAX_DEGREE, Progress};
pub use point::{MAX_PAYLOAD_BYTES, Point, PointId};
pub use search::{Hit, MAX_K, MAX_LIST, Rerank, SearchCost, SearchParams};
pub use space::{Element, MAX_DIMENSION, MAX_MAGNITUDE, Metric, Space};
