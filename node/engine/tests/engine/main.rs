//! The engine through its public API.

mod crashes;
mod damage;
mod fixture;
mod full_disk;
#[cfg(feature = "fuzzing")]
mod fuzz;
mod hard_data;
mod model;
mod replicas;
mod simulated_disk;
mod updates;
