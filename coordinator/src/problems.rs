//! Says why a cluster is not healthy, and what mends it. docs/troubleshooting.md has each case.

use std::collections::BTreeSet;

use dvs_cluster::{ClusterMap, CollectionRecord, ReplicaRecord, ShardRecord};

use crate::reports::Reports;

/// The rest are only counted.
const MAX_PROBLEMS: usize = 100;

/// One line for each cause, the widest first. `store` has those of the metadata store itself.
pub(crate) fn problems(map: &ClusterMap, reports: &Reports, store: Vec<String>) -> Vec<String> {
    let mut problems = store;
    problems.extend(map.unreadable.values().map(|error| format!("etcd: {error}")));
    problems.extend(map.check_recovered().err().map(|error| error.to_string()));
    for (node, health) in &reports.nodes {
        problems.extend(health.problems.iter().map(|problem| format!("node {node}: {problem}")));
    }
    for (node, release) in map.releases.iter().filter(|it| it.1.newest < map.version) {
        let (release, version) = (&release.name, map.version);
        problems.push(format!("node {node}: release {release} is too old for version {version}"));
    }
    for (name, collection) in map.collections.iter().filter(|it| !it.1.loading) {
        for (number, shard) in collection.shards.iter().enumerate() {
            let problem = shard_problem(map, reports, collection, shard);
            problems.extend(problem.map(|it| format!("shard {number} of {name:?} {it}")));
        }
    }
    if let Some(more @ 1..) = problems.len().checked_sub(MAX_PROBLEMS) {
        problems.truncate(MAX_PROBLEMS);
        problems.push(format!("and {more} more"));
    }
    problems
}

fn shard_problem(
    map: &ClusterMap,
    reports: &Reports,
    collection: &CollectionRecord,
    shard: &ShardRecord,
) -> Option<String> {
    let problem = |replica| replica_problem(map, reports, replica);
    let working = shard.replicas.iter().filter(|replica| problem(replica).is_none());
    let working = working.map(|replica| &replica.node).collect::<BTreeSet<_>>().len();
    let wanted = collection.config.replicas as usize;
    if working >= wanted && problem(shard.primary()).is_none() {
        return None;
    }
    let mut causes: Vec<_> = shard.replicas.iter().filter_map(problem).collect();
    if shard.replicas.len() < wanted {
        causes.push("no node can take another: add one, or make room".into());
    }
    if map.controller.is_none() {
        causes.push("no coordinator is the controller".into());
    }
    let can_serve = |it: &ReplicaRecord| map.nodes.contains_key(&it.node) && !it.lacks_writes();
    if !shard.in_sync().any(can_serve) {
        causes.push("if no copy that is in sync can come back, see `dvs cluster promote`".into());
    }
    Some(format!("has {working} of {wanted} working replicas: {}", causes.join("; ")))
}

fn replica_problem(map: &ClusterMap, reports: &Reports, replica: &ReplicaRecord) -> Option<String> {
    let node = &replica.node;
    if !map.nodes.contains_key(node) {
        return Some(format!("node {node} is down"));
    }
    let report = reports.of(replica.id);
    let error = report.and_then(|report| report.error.as_ref()).map(ToString::to_string);
    let state = match (replica.fault.clone().or(error), report) {
        (Some(cause), _) => format!("has failed ({cause})"),
        (None, None) => "does not answer".into(),
        (None, Some(_)) if replica.stopped => "is stopping or starting".into(),
        (None, Some(report)) => match (report.log, replica.in_sync) {
            (Some(_), true) => return None,
            (Some(_), false) => "is catching up".into(),
            (None, true) => "is being opened".into(),
            (None, false) => "is being copied".into(),
        },
    };
    Some(format!("the copy on {node} {state}"))
}
