//! From one generation to the next, without touching the vectors that stay.

mod collect;
mod merge;

pub(crate) use collect::{collect, has_garbage};
pub(crate) use merge::merge;
