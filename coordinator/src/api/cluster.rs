//! The cluster's status, in the shapes of Qdrant's read-only cluster and telemetry routes.
//!
//! Qdrant's peers are our nodes and coordinators. Every coordinator answers as the controller
//! would. There is no Raft log to tell of, since etcd holds the cluster's map.

use std::time::SystemTime;

use axum::http::StatusCode;
use dvs_shared::{ClusterStatus, NodeStatus, ReplicaStatus};
use humantime::format_rfc3339_seconds;
use ring::digest::{SHA256, digest};
use serde_json::{Map, Value, json};

use super::call::Call;
use super::error::{ApiError, ApiResult};

/// A number for a node's name or a coordinator's address, which JavaScript holds exactly.
fn peer_id(name: &str) -> u64 {
    let hash = digest(&SHA256, name.as_bytes());
    hash.as_ref()[..6].iter().fold(0, |id, byte| id << 8 | u64::from(*byte))
}

/// The node that shares its process with the coordinator, as in `dvs serve`.
fn local_node(status: &ClusterStatus) -> Option<&NodeStatus> {
    let is_local = |node: &&NodeStatus| {
        status.coordinators.iter().any(|it| node.address.as_ref() == Some(&it.address))
    };
    status.nodes.iter().find(is_local)
}

/// The peer that answers, or 0 while no controller is elected.
fn own_id(status: &ClusterStatus) -> u64 {
    let name = local_node(status).map(|node| &node.name).or(status.controller.as_ref());
    name.map_or(0, |name| peer_id(name))
}

fn peers(status: &ClusterStatus) -> Map<String, Value> {
    let nodes = status.nodes.iter().map(|node| (&node.name, node.address.as_ref()));
    let coordinators = status.coordinators.iter().map(|it| (&it.address, Some(&it.address)));
    let peer = |(name, address): (&String, Option<&String>)| {
        let uri = address.map(|address| format!("dvs://{address}")).unwrap_or_default();
        (peer_id(name).to_string(), json!({"uri": uri}))
    };
    nodes.chain(coordinators).map(peer).collect()
}

pub(super) async fn cluster(call: Call) -> ApiResult<Value> {
    let status = call.client.status().await?;
    if local_node(&status).is_some() {
        return Ok(json!({"status": "disabled"}));
    }
    let leader = status.controller.as_deref().map(peer_id);
    let now = format_rfc3339_seconds(SystemTime::now()).to_string();
    let consensus = match leader {
        Some(_) => json!({"consensus_thread_status": "working", "last_update": now}),
        None => {
            json!({"consensus_thread_status": "stopped_with_err", "err": "there is no controller"})
        }
    };
    Ok(json!({
        "status": "enabled",
        "peer_id": own_id(&status),
        "peers": peers(&status),
        "raft_info": {
            "term": 0,
            "commit": 0,
            "pending_operations": 0,
            "leader": leader,
            "role": leader.map(|_| "Leader"),
            "is_voter": true,
        },
        "consensus_thread_status": consensus,
        "message_send_failures": {},
    }))
}

fn state(replica: &ReplicaStatus, loading: bool) -> &'static str {
    // A replica that serves tells its points, even while its upkeep fails.
    match (replica.points, replica.in_sync) {
        _ if loading => "Initializing",
        (Some(_), true) => "Active",
        (_, false) if replica.error.is_none() && replica.work.is_some() => "Partial",
        (Some(_), false) if replica.error.is_none() => "Recovery",
        _ => "Dead",
    }
}

pub(super) async fn collection(call: Call) -> ApiResult<Value> {
    let name = call.client.describe(&call.name).await?.name;
    let status = call.client.status().await?;
    let collection = status.collections.iter().find(|it| it.name == name).ok_or_else(|| {
        ApiError::new(StatusCode::NOT_FOUND, format_args!("the collection {name} was dropped"))
    })?;
    let own_node = local_node(&status).map(|node| &node.name);
    let (mut local, mut remote, mut transfers) = (Vec::new(), Vec::new(), Vec::new());
    for (number, shard) in collection.shards.iter().enumerate() {
        let primary = shard.replicas.iter().find(|replica| replica.primary);
        for replica in &shard.replicas {
            let (state, peer) = (state(replica, collection.loading), peer_id(&replica.node));
            if Some(&replica.node) == own_node {
                let points = replica.points.unwrap_or(0);
                local.push(json!({"shard_id": number, "points_count": points, "state": state}));
            } else {
                remote.push(json!({"shard_id": number, "peer_id": peer, "state": state}));
            }
            if let Some(primary) = primary.filter(|_| state == "Partial") {
                let from = peer_id(&primary.node);
                transfers.push(json!({"shard_id": number, "from": from, "to": peer, "sync": true}));
            }
        }
    }
    Ok(json!({
        "peer_id": own_id(&status),
        "shard_count": collection.shards.len(),
        "local_shards": local,
        "remote_shards": remote,
        "shard_transfers": transfers,
    }))
}

/// Holds no name or address, so `anonymize` has nothing to hide.
pub(super) async fn telemetry(call: Call) -> ApiResult<Value> {
    let status = call.client.status().await?;
    Ok(json!({
        "id": own_id(&status).to_string(),
        "app": {
            "name": "dvs",
            "version": env!("CARGO_PKG_VERSION"),
            "startup": format_rfc3339_seconds(call.gateway.started).to_string(),
        },
        "collections": {"number_of_collections": status.collections.len()},
        "cluster": {"enabled": local_node(&status).is_none()},
    }))
}
