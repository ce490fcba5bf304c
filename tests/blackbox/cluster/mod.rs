//! Clusters of real processes on a real etcd.

mod backups;
mod capacity;
mod commands;
mod copies;
mod damage;
mod failover;
mod fan_out;
mod faults;
mod hybrid;
mod loads;
mod operations;
mod queries;
mod recovery;
mod resharding;
mod restarts;
mod rig;
mod selections;
mod store;
mod stored;
mod traffic;
mod upgrade;
