//! Query fan-out, write routing, the controller, and the RPC and HTTP fronts.

pub mod http;
