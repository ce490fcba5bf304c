//! Query fan-out, write routing, the controller, and the RPC, HTTP and gRPC fronts.

mod api;
mod collections;
mod connections;
mod controller;
mod coordinator;
mod drain;
pub mod grpc;
pub mod http;
mod load;
mod maintenance;
mod problems;
mod query;
mod read;
mod rebuild;
mod recovery;
mod reports;
mod reshard;
mod routing;
mod salvage;
mod search;
mod service;
mod snapshot;
mod status;
mod write;

pub use api::Gateway;
pub use controller::{ControllerSettings, DEFAULT_GRACE, DEFAULT_SPLIT_POINTS};
pub use coordinator::Coordinator;
