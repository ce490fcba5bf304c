//! Backups of a cluster, and restores.
