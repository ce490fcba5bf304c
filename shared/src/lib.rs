//! What crosses a process boundary in dvs: points, errors, services and their transport.

mod error;
mod filter;
mod index;
mod payload;
mod point;
mod search;
mod space;

pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use filter::{Condition, FieldCondition, FieldTest, Interval, Scalar};
pub use filter::{Filter, MAX_FILTER_BYTES, MAX_FILTER_CONDITIONS, MAX_FILTER_DEPTH};
pub use index::{Codecs, ComponentBytes, IndexOptions, MAX_DEGREE, Progress};
pub use payload::{
    MAX_PAYLOAD_INDEXES, PayloadEdit, PayloadIndex, PayloadKeys, PayloadPath, PayloadType,
    check_payload,
};
pub use point::{MAX_PAYLOAD_BYTES, Point, PointId};
pub use search::{Hit, MAX_K, MAX_LIST, Rerank, SearchCost, SearchParams};
pub use space::{Element, MAX_DIMENSION, MAX_MAGNITUDE, Metric, Space};
