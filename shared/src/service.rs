//! The services, together with the links that reach them.

pub use crate::calls::*;
use crate::transport::{Link, Unanswered};

/// The way to a coordinator.
pub type CoordinatorLink = Link<CoordinatorServiceRequest, CoordinatorServiceResponse>;

/// The way to a node.
pub type NodeLink = Link<NodeServiceRequest, NodeServiceResponse>;

impl From<Unanswered> for Refusal {
    fn from(Unanswered(error): Unanswered) -> Self {
        match error.kind() {
            crate::ErrorKind::Unavailable => Self::Misdirected(error),
            _ => Self::Failed(error),
        }
    }
}
