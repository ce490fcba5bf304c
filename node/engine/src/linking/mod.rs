//! Makes a generation's graph: finds the neighbours of new points, sorts all edges by slot on
//! disk, and streams the lists out.

mod neighbours;
mod write;

pub(crate) use neighbours::link;
pub(crate) use write::{Edges, write_graph};
