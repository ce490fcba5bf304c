//! Query fan-out, write routing, the controller, and the RPC and HTTP fronts.

mod collections;
mod controller;
mod coordinator;
mod drain;
pub mod http;
mod load;
mod maintenance;
mod read;
mod rebuild;
mod reports;
mod routing;
mod search;
mod service;
mod status;
mod write;

pub use controller::DEFAULT_GRACE;
pub use coordinator::Coordinator;
