//! Makes a generation's graph: finds the neighbours of new points, sorts all edges by slot on
//! disk, and streams the lists out.

mod edges;
mod neighbours;
mod write;

pub(crate) use edges::Edges;
pub(crate) use neighbours::link;
pub(crate) use write::write_graph;
