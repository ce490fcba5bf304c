//! Checks a write whole, and then sends each shard's part to its primary.

use dvs_shared::transport::flatten;
use dvs_shared::{
    Error, MAX_BATCH_BYTES, MAX_BATCH_POINTS, Point, RequestId, Result, Selection, Space, Write,
    check_payload,
};
use futures::future::join_all;

use crate::routing::Route;

#[tracing::instrument(level = "debug", skip_all, fields(collection = route.name))]
pub(crate) async fn write(mut route: Route<'_>, write: Write) -> Result<()> {
    route.peers = &route.router.write_peers;
    let parts: Vec<_> = match write {
        Write::Upsert(points) => {
            check_points(&route.config().space, points.iter())?;
            let parts = route.split(points, |point| point.id).into_iter();
            parts.map(|(shard, points)| (shard, Write::Upsert(points))).collect()
        }
        Write::Delete(selection) => split(&route, selection, Write::Delete)?,
        Write::EditPayloads(selection, edit) => {
            edit.check()?;
            split(&route, selection, |part| Write::EditPayloads(part, edit.clone()))?
        }
    };
    // Every retry carries the same id, so a shard applies the write once however late one arrives.
    let request = RequestId(rand::random());
    let writes = parts.iter().map(|(shard, write)| {
        route.on_primary(*shard, move |to| async move {
            flatten(to.node.write(to.context, to.replica, request, write.clone()).await)
        })
    });
    join_all(writes).await.into_iter().collect()
}

fn split(
    route: &Route<'_>,
    selection: Selection,
    write: impl Fn(Selection) -> Write,
) -> Result<Vec<(usize, Write)>> {
    let Selection::Ids(ids) = selection else {
        return Ok(route.shards().map(|shard| (shard, write(selection.clone()))).collect());
    };
    check_count(ids.len())?;
    let parts = route.split(ids, |id| *id).into_iter();
    Ok(parts.map(|(shard, ids)| (shard, write(Selection::Ids(ids)))).collect())
}

pub(crate) fn check_count(points: usize) -> Result<()> {
    if points <= MAX_BATCH_POINTS {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "the batch has {points} points, and the limit is {MAX_BATCH_POINTS}"
    )))
}

/// Refuses a batch that is too large or has one bad row, before any shard sees a part of it.
pub(crate) fn check_points<'a>(
    space: &Space,
    points: impl ExactSizeIterator<Item = &'a Point>,
) -> Result<()> {
    check_count(points.len())?;
    let mut size_bytes = 0;
    for (row, point) in points.enumerate() {
        size_bytes += point.size_bytes();
        (space.check_vector(&point.vector))
            .and_then(|()| point.payload.as_deref().map_or(Ok(()), check_payload))
            .map_err(|error| error.at(format_args!("row {row} (id {})", point.id)))?;
    }
    if size_bytes <= MAX_BATCH_BYTES {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "the batch has {size_bytes} bytes of vectors and payloads, and the limit is {MAX_BATCH_BYTES}"
    )))
}
