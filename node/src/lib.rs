//! Shard replicas as actors, replication, and the node's RPC server.
