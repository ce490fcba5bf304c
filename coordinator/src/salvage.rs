//! Reads what can be read of a damaged shard.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dvs_shared::service::Salvage;
use dvs_shared::transport::flatten;
use dvs_shared::{Error, ErrorKind, MAX_BATCH_BYTES, MAX_BATCH_POINTS, PointId, Result, Scroll};
use futures::future::join_all;

use crate::routing::Route;

/// How long a page with gaps waits for a replica that refuses. One that cannot be opened refuses
/// every page, so a page without gaps does not wait at all.
const PATIENCE: Duration = Duration::from_secs(3);

/// Every in-sync replica is asked, since one whose id map is damaged may not know what it lacks.
pub(crate) async fn salvage(
    mut route: Route<'_>,
    shard: u32,
    from: Option<PointId>,
    limit: u32,
) -> Result<Salvage> {
    let shard = shard as usize;
    if !route.shards().contains(&shard) {
        return Err(Error::invalid(format_args!("{:?} has no shard {shard}", route.name)));
    }
    if !(1..=MAX_BATCH_POINTS).contains(&(limit as usize)) {
        return Err(Error::invalid(format_args!(
            "the limit is {limit}; it must be from 1 to {MAX_BATCH_POINTS}"
        )));
    }
    let (mut pages, mut failure) = (Vec::new(), None);
    (route.peers, route.retry_timeout) = (&route.router.bulk_peers, Duration::ZERO);
    for _ in 0..2 {
        (pages, failure) = ask_all(&route, shard, from, limit).await;
        let is_whole = |page: &Salvage| page.unreadable.is_empty() && page.unidentified == 0;
        if failure.is_none() || pages.iter().any(is_whole) {
            break;
        }
        route.retry_timeout = PATIENCE;
    }
    match failure {
        _ if !pages.is_empty() => Ok(merge(pages)),
        Some(error) if error.kind() == ErrorKind::Invalid => {
            scroll(&route, shard, from, limit).await
        }
        Some(error) => Err(error),
        None => Err(Error::unavailable("the nodes of all its in-sync replicas are down")),
    }
}

/// The pages of the replicas that answer, the primary's first, and the failure of any other.
async fn ask_all(
    route: &Route<'_>,
    shard: usize,
    from: Option<PointId>,
    limit: u32,
) -> (Vec<Salvage>, Option<Error>) {
    let record = &route.collection.shards[shard];
    let mut replicas: Vec<_> = record.in_sync().map(|replica| replica.id).collect();
    replicas.sort_by_key(|id| *id != record.primary);
    let calls = replicas.into_iter().map(|id| {
        route.on_replica(shard, id, move |to| async move {
            flatten(to.node.salvage_page(to.context, to.replica, from, limit).await)
        })
    });
    let answers = join_all(calls).await;
    let failure = answers.iter().find_map(|answer| answer.as_ref().err().cloned());
    (answers.into_iter().flatten().flatten().collect(), failure)
}

/// A node of release 0.1.0 gives a page whole or not at all.
async fn scroll(
    route: &Route<'_>,
    shard: usize,
    first: Option<PointId>,
    limit: u32,
) -> Result<Salvage> {
    let scroll = &Scroll { first, limit, filter: None, with_payload: true, with_vector: true };
    let call = route.on_primary(shard, move |to| async move {
        flatten(to.node.scroll(to.context, to.replica, scroll.clone()).await)
    });
    let page = call.await?;
    Ok(Salvage { points: page.points, next: page.next, ..Salvage::default() })
}

/// Each point from the first page that has it. The result ends where the shortest page does.
fn merge(pages: Vec<Salvage>) -> Salvage {
    let mut next = pages.iter().filter_map(|page| page.next).min();
    // Only a last page has this count, and the others may hold what one cannot identify.
    let unidentified = pages.iter().map(|page| page.unidentified).min().unwrap_or(0);
    let (mut by_id, mut unreadable) = (BTreeMap::new(), BTreeSet::new());
    for page in pages.into_iter().rev() {
        by_id.extend(page.points.into_iter().map(|point| (point.id, point)));
        unreadable.extend(page.unreadable);
    }
    unreadable.retain(|id| !by_id.contains_key(id));
    let (mut points, mut size_bytes) = (Vec::new(), 0);
    for (id, point) in by_id {
        if next.is_some_and(|next| id >= next) {
            break;
        }
        if size_bytes >= MAX_BATCH_BYTES / 2 {
            next = Some(id);
            break;
        }
        size_bytes += point.size_bytes();
        points.push(point);
    }
    let unreadable = unreadable.into_iter().filter(|id| next.is_none_or(|next| *id < next));
    let unidentified = if next.is_none() { unidentified } else { 0 };
    Salvage { points, unreadable: unreadable.collect(), unidentified, next }
}
