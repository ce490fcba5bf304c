//! Disks and memory that run short, and work that must take turns.
