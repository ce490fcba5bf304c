//! A point's JSON payload: its checks, the paths into it, its edits and its indexes.

mod edit;
mod index;
mod path;
mod select;

pub use edit::PayloadEdit;
pub use index::{MAX_PAYLOAD_INDEXES, PayloadIndex, PayloadType};
pub use path::{PayloadKeys, PayloadPath};
pub use select::PayloadParts;

use serde_json::{Map, Value};

use crate::{Error, MAX_PAYLOAD_BYTES, Result};

/// Refuses a payload that is too large, nested deeper than 127 levels, or not a JSON object.
#[doc(hidden)]
pub fn check_payload(payload: &[u8]) -> Result<()> {
    if payload.len() > MAX_PAYLOAD_BYTES {
        return Err(Error::invalid(format_args!(
            "the payload has {} bytes; the limit is {MAX_PAYLOAD_BYTES}",
            payload.len()
        )));
    }
    match serde_json::from_slice::<Map<String, Value>>(payload) {
        Ok(_) => Ok(()),
        Err(cause) => Err(Error::invalid(format_args!("the payload is no JSON object: {cause}"))),
    }
}
