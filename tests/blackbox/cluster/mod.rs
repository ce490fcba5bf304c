//! Clusters of real processes on a real etcd.

mod commands;
mod copies;
mod failover;
mod faults;
mod operations;
mod queries;
mod rig;
mod store;
mod stored;
mod traffic;
mod upgrade;
