//! From one generation to the next, without touching the vectors that stay.

mod collect;
mod merge;
mod place;
mod repair;

pub(crate) use collect::{collect, has_garbage};
pub(crate) use merge::merge;
