//! Tests that run the real binary. They are one program, because linking is slow.

mod binary;
mod building;
mod certificate;
#[cfg(feature = "etcd")]
mod cluster;
mod fallback;
mod fan_out;
mod formats;
mod grpc;
mod hybrid;
mod idle;
mod kill;
mod managing;
mod portable;
#[cfg_attr(not(feature = "etcd"), allow(dead_code))]
mod process;
mod resharding;
mod searching;
mod selections;
mod serve;
mod updating;
mod upkeep;
mod usage;
mod vectors;
