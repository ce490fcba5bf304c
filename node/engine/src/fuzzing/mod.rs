//! What the fuzz targets in `tests/fuzz` call. It is no part of the API.
//!
//! Each entry point starts from something valid, changes it as its input says, and decodes it. It
//! tells whether the result was accepted, and panics if a promise was broken.

mod choices;
mod codecs;
mod files;
mod seeds;

pub use choices::Choices;
pub use codecs::codecs;
pub use files::{log, manifest, pages};
