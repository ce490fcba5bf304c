//! Passes a shard's files on from the node that has pinned them.

use dvs_shared::service::{FileInfo, SnapshotId};
use dvs_shared::transport::flatten;
use dvs_shared::{Error, Piece, Result};
use tarpc::context::Context;

use crate::routing::{Route, Router};

pub(crate) async fn open_snapshot(route: Route<'_>, shard: u32) -> Result<(SnapshotId, u64)> {
    let shards = route.config().shards;
    if shard >= shards {
        return Err(Error::invalid(format_args!("there is no shard {shard} among {shards}")));
    }
    let opened = route.on_primary(shard as usize, |to| async move {
        Ok((to.replica, flatten(to.node.open_snapshot(to.context, to.replica).await)?))
    });
    let (replica, (number, size_bytes)) = opened.await?;
    let map = route.router.catalog.map();
    let holder = route.collection_in(&map)?.shards[shard as usize].replica(replica);
    let node = holder.ok_or_else(|| Error::unavailable("the shard has just moved"))?.node.clone();
    Ok((SnapshotId { node, replica, number }, size_bytes))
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
    _route: Route<'_>,
    _shard: u32,
) -> Result<(SnapshotId, Vec<FileInfo>)> {
    Err(Error::invalid("this server does not send single files"))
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
