//! Query fan-out, write routing, the controller, and the RPC and HTTP fronts.

mod collections;
mod controller;
mod coordinator;
mod drain;
pub mod http;
mod load;
mod read;
mod rebuild;
mod routing;
mod search;
mod service;
mod status;
mod upkeep;
mod write;

pub use controller::DEFAULT_GRACE;
pub use coordinator::Coordinator;
