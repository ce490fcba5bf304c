//! Membership, the shard map and placement.
