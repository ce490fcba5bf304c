//! Tests that run the real binary. They are one program, because linking is slow.

#[allow(dead_code)]
mod binary;
mod certificate;
#[cfg(feature = "etcd")]
mod cluster;
#[cfg_attr(not(feature = "etcd"), allow(dead_code))]
mod process;
mod serve;
mod usage;
