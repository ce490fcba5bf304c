//! Bulk loads that are interrupted.
