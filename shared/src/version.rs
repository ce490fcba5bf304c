//! The number that says which calls, records and files a process may use.

use std::fmt;

/// The release of this build, as `dvs cluster status` shows it.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// A generation of calls, records and files. Each connection has one, and so has each cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u16);

impl Version {
    /// That of release 0.1.0.
    pub const V1: Self = Self(1);
    /// That of release 0.1.1.
    pub const V2: Self = Self(2);
    /// The oldest that this build can speak.
    pub const OLDEST: Self = Self::V1;
    /// The newest that this build can speak.
    pub const NEWEST: Self = Self::V2;
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
