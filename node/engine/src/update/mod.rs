//! From one generation to the next. Each step costs in proportion to the changes that call for it.
//!
//! | step | writes | when |
//! | --- | --- | --- |
//! | [`flush()`] | the buffer, as a run | often |
//! | [`join()`] | the newest runs, as one | when there are several of like size |
//! | [`consolidate()`] | the runs' points, the graph and the id map | when a fixed share has changed |
//! | [`collect()`] | one segment, or only its payloads | when enough of it is garbage |
//!
//! Flushes go on during the other three, whose outcome is then given the new runs by [`Rewrite`].

mod collect;
mod consolidate;
mod flush;
mod join;
mod renumber;
mod repair;
mod rewrite;

pub(crate) use collect::{collect, segment_to_collect};
pub(crate) use consolidate::{Compaction, consolidate, has_segments_to_compact};
pub(crate) use flush::{Changes, flush};
pub(crate) use join::{join, runs_to_join};
pub(crate) use rewrite::Rewrite;
