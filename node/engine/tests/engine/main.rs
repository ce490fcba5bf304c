//! The engine through its public API.

mod cache;
mod columns;
mod crashes;
mod damage;
mod distributions;
mod fixture;
mod full_disk;
#[cfg(feature = "fuzzing")]
mod fuzz;
mod group_commit;
mod hard_data;
mod mending;
mod model;
mod payload_indexes;
mod records;
mod replication;
mod runs;
mod simulated_disk;
mod stored;
mod updates;
