//! Passes a shard's files on from the node that has pinned them.

use dvs_shared::service::{FileInfo, Reply, SnapshotId};
use dvs_shared::transport::flatten;
use dvs_shared::{Error, Piece, Result};
use tarpc::context::Context;

use crate::routing::{Attempt, Route, Router};

pub(crate) async fn open_snapshot(
    route: Route<'_>,
    shard: u32,
    any_format: bool,
) -> Result<(SnapshotId, u64)> {
    open_on_primary(route, shard, |to| async move {
        flatten(to.node.open_snapshot(to.context, to.replica, any_format).await)
    })
    .await
}

/// Only the primary is sure to have committed every write that was acknowledged.
async fn open_on_primary<T, F: Future<Output = Reply<(u64, T)>>>(
    route: Route<'_>,
    shard: u32,
    open: impl Fn(Attempt) -> F,
) -> Result<(SnapshotId, T)> {
    let shards = route.config().shards;
    if shard >= shards {
        return Err(Error::invalid(format_args!("there is no shard {shard} among {shards}")));
    }
    let opened = route.on_primary(shard as usize, |to| {
        let (replica, opened) = (to.replica, open(to));
        async move { Ok((replica, opened.await?)) }
    });
    let (replica, (number, contents)) = opened.await?;
    let map = route.router.catalog.map();
    let holder = route.collection_in(&map)?.shards[shard as usize].replica(replica);
    let node = holder.ok_or_else(|| Error::unavailable("the shard has just moved"))?.node.clone();
    Ok((SnapshotId { node, replica, number }, contents))
}

pub(crate) async fn read_snapshot(
    router: &Router,
    context: Context,
    SnapshotId { node, replica, number }: SnapshotId,
    piece: u64,
) -> Result<Option<Piece>> {
    let node = router.bulk_peers.client(&router.catalog.map(), &node)?;
    Ok(flatten(node.read_snapshot(context, replica, number, piece).await)?)
}

pub(crate) async fn open_files(
    route: Route<'_>,
    shard: u32,
) -> Result<(SnapshotId, Vec<FileInfo>)> {
    open_on_primary(route, shard, |to| async move {
        flatten(to.node.open_files(to.context, to.replica).await)
    })
    .await
}

pub(crate) async fn read_file(
    router: &Router,
    context: Context,
    SnapshotId { node, replica, number }: SnapshotId,
    file: u32,
    offset: u64,
) -> Result<Piece> {
    let node = router.bulk_peers.client(&router.catalog.map(), &node)?;
    Ok(flatten(node.read_file(context, replica, number, file, offset).await)?)
}

pub(crate) async fn close(router: &Router, context: Context, id: SnapshotId) -> Result<()> {
    let node = router.bulk_peers.client(&router.catalog.map(), &id.node)?;
    Ok(flatten(node.close_snapshot(context, id.replica, id.number).await)?)
}
