//! The client of a coordinator, over TCP or within the process.

mod load;
mod snapshot;

use std::collections::BTreeMap;
use std::time::Duration;

pub use load::Load;
pub use snapshot::Snapshot;
use tarpc::context::Context;

use crate::service::{CoordinatorLink, CoordinatorServiceClient};
use crate::transport::{Link, MAX_CALL_TIME, Role, flatten, within};
use crate::{
    AliasChange, ClusterStatus, Collection, CollectionConfig, CollectionInfo, ConfigChange, Error,
    Fields, Filter, Group, GroupsRequest, PayloadEdit, PayloadPath, Point, PointId, Precondition,
    Progress, QueryRequest, QueryResponse, RebuildState, RebuildStatus, Record, RecordPage,
    ReshardStatus, Result, Scalar, ScrollPage, ScrollRequest, SearchRequest, SearchResponse,
    Security, Selection, Source, Verified,
};

/// A connection to a coordinator. Clones share it, and any number of calls may be in flight.
/// Writes take a socket of their own, so that those that wait hold up no read.
///
/// Wherever a call takes the name of a collection that exists, an alias does as well. The
/// coordinator retries across failovers until the call's timeout, so callers rarely need to.
#[derive(Clone)]
pub struct Client {
    service: CoordinatorServiceClient<CoordinatorLink>,
    /// A connection carries a limited number of calls, and writes can wait for a failover.
    writes: CoordinatorServiceClient<CoordinatorLink>,
    timeout: Duration,
}

impl Client {
    /// Connects to the RPC address, `HOST:PORT`, of `dvs coordinator` or `dvs serve`. A connection
    /// that breaks is made again by the next call.
    pub async fn connect(address: &str, security: Security) -> Result<Self> {
        let link = Link::tcp(address, Role::Coordinator, security.clone());
        link.connect().await?;
        let writes = Link::tcp(address, Role::Coordinator, security).into();
        Ok(Self { writes, ..Self::over(link) })
    }

    #[doc(hidden)]
    pub fn over(link: CoordinatorLink) -> Self {
        Self { service: link.clone().into(), writes: link.into(), timeout: Duration::from_secs(60) }
    }

    /// For the calls that only the command line makes.
    #[doc(hidden)]
    pub fn service(&self) -> &CoordinatorServiceClient<CoordinatorLink> {
        &self.service
    }

    /// The same connection, with another time limit for each read and write than 60 seconds.
    /// Loads, compactions, rebuilds and checks take as long as they need.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_CALL_TIME), ..self.clone() }
    }

    fn call(&self) -> Context {
        within(self.timeout)
    }

    /// The names of all collections, in order.
    pub async fn collections(&self) -> Result<Vec<String>> {
        flatten(self.service.collections(self.call()).await)
    }

    /// A collection's settings. It asks no shard, so it is cheap.
    pub async fn describe(&self, name: &str) -> Result<Collection> {
        flatten(self.service.describe(self.call(), name.into()).await)
    }

    /// Makes an empty collection. A name that is taken is a conflict.
    pub async fn create(&self, name: &str, config: CollectionConfig) -> Result<()> {
        self.load(name, config, Source::Points { memory_bytes: None }).await?.finish(|_| ()).await
    }

    /// Starts to make a collection from many points, or from snapshots. It appears, whole, when
    /// [`Load::finish`] succeeds.
    pub async fn load(&self, name: &str, config: CollectionConfig, source: Source) -> Result<Load> {
        let id = self.service.begin_load(self.call(), name.into(), config, source).await;
        Ok(Load::new(self.clone(), flatten(id)?))
    }

    /// Changes a collection's settings.
    pub async fn configure(&self, name: &str, change: ConfigChange) -> Result<()> {
        flatten(self.service.configure(self.call(), name.into(), change).await)
    }

    /// Removes a collection, given by its own name, and its aliases. Says whether there was one.
    pub async fn drop_collection(&self, name: &str) -> Result<bool> {
        flatten(self.service.drop_collection(self.call(), name.into()).await)
    }

    /// Each alias, with the collection that it names.
    pub async fn aliases(&self) -> Result<BTreeMap<String, String>> {
        flatten(self.service.aliases(self.call()).await)
    }

    /// Makes all the changes, in order, or none.
    pub async fn change_aliases(&self, changes: Vec<AliasChange>) -> Result<()> {
        flatten(self.service.change_aliases(self.call(), changes).await)
    }

    /// Stores points, in place of any with the same ids; of equal ids the last wins. They are
    /// durable and searchable when this returns. One bad row refuses the whole batch. Each
    /// point's vector is the collection's first dense one.
    pub async fn upsert(&self, name: &str, points: Vec<Point>) -> Result<()> {
        flatten(self.writes.upsert(self.call(), name.into(), points).await)
    }

    /// As [`Client::upsert`], for records, which may have any of the collection's vectors.
    pub async fn upsert_records(&self, name: &str, records: Vec<Record>) -> Result<()> {
        self.upsert_records_if(name, records, None).await
    }

    /// Each shard's primary tests the condition and stores the records in one step.
    #[doc(hidden)]
    pub async fn upsert_records_if(
        &self,
        name: &str,
        records: Vec<Record>,
        condition: Option<Precondition>,
    ) -> Result<()> {
        flatten(self.writes.upsert_records(self.call(), name.into(), records, condition).await)
    }

    /// Gives points the vectors of these records, and leaves their other vectors and their
    /// payloads. Ids count as in [`Client::edit_payloads`].
    pub async fn update_vectors(&self, name: &str, records: Vec<Record>) -> Result<()> {
        self.update_vectors_if(name, records, None).await
    }

    /// Passes over the points that do not match at the moment of their change.
    #[doc(hidden)]
    pub async fn update_vectors_if(
        &self,
        name: &str,
        records: Vec<Record>,
        filter: Option<Filter>,
    ) -> Result<()> {
        flatten(self.writes.update_vectors(self.call(), name.into(), records, filter).await)
    }

    /// Removes the vectors of these names from points. Ids count as in [`Client::edit_payloads`].
    pub async fn delete_vectors(
        &self,
        name: &str,
        selection: Selection,
        vectors: Vec<String>,
    ) -> Result<()> {
        flatten(self.writes.delete_vectors(self.call(), name.into(), selection, vectors).await)
    }

    /// Deletes points, durably.
    pub async fn delete(&self, name: &str, selection: Selection) -> Result<()> {
        flatten(self.writes.delete(self.call(), name.into(), selection).await)
    }

    /// Changes the payloads of points, durably. An id that no point has is an error, and the
    /// points of its shard stay as they were.
    pub async fn edit_payloads(
        &self,
        name: &str,
        selection: Selection,
        edit: PayloadEdit,
    ) -> Result<()> {
        flatten(self.writes.edit_payloads(self.call(), name.into(), selection, edit).await)
    }

    /// The nearest points to each query, by the first dense vector.
    pub async fn search(&self, name: &str, search: SearchRequest) -> Result<SearchResponse> {
        flatten(self.service.search(self.call(), name.into(), search).await)
    }

    /// Runs up to [`MAX_BATCH_QUERIES`](crate::MAX_BATCH_QUERIES) query trees.
    pub async fn query(&self, name: &str, queries: Vec<QueryRequest>) -> Result<QueryResponse> {
        flatten(self.service.query(self.call(), name.into(), queries).await)
    }

    /// The best groups of a query's hits, in the order of their best hits.
    pub async fn query_groups(&self, name: &str, groups: GroupsRequest) -> Result<Vec<Group>> {
        flatten(self.service.query_groups(self.call(), name.into(), groups).await)
    }

    /// The `limit` strings, integers and bools that most points have in a field, each with the
    /// exact number of those points.
    pub async fn facet(
        &self,
        name: &str,
        field: PayloadPath,
        filter: Option<Filter>,
        limit: u32,
    ) -> Result<Vec<(Scalar, u64)>> {
        flatten(self.service.facet(self.call(), name.into(), field, filter, limit).await)
    }

    /// The points with these ids, in the order asked. Ids that no point has are left out.
    pub async fn get(&self, name: &str, ids: Vec<PointId>, fields: Fields) -> Result<Vec<Point>> {
        flatten(self.service.get(self.call(), name.into(), ids, fields).await)
    }

    /// As [`Client::get`], for records.
    pub async fn get_records(
        &self,
        name: &str,
        ids: Vec<PointId>,
        fields: Fields,
    ) -> Result<Vec<Record>> {
        flatten(self.service.get_records(self.call(), name.into(), ids, fields).await)
    }

    /// One page of points in id order. It is short of the limit only at the end of the collection,
    /// or once it holds half of [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES).
    pub async fn scroll(&self, name: &str, scroll: ScrollRequest) -> Result<ScrollPage> {
        flatten(self.service.scroll(self.call(), name.into(), scroll).await)
    }

    /// As [`Client::scroll`], for records.
    pub async fn scroll_records(&self, name: &str, scroll: ScrollRequest) -> Result<RecordPage> {
        flatten(self.service.scroll_records(self.call(), name.into(), scroll).await)
    }

    /// The number of points, or of those that match.
    pub async fn count(&self, name: &str, filter: Option<Filter>) -> Result<u64> {
        flatten(self.service.count(self.call(), name.into(), filter).await)
    }

    /// Counts, sizes and work in progress, from one call to each shard.
    pub async fn info(&self, name: &str) -> Result<CollectionInfo> {
        flatten(self.service.info(self.call(), name.into()).await)
    }

    /// Merges every replica's buffer, collects its garbage, and waits for both.
    pub async fn compact(&self, name: &str) -> Result<()> {
        flatten(self.service.compact(within(MAX_CALL_TIME), name.into()).await)
    }

    /// Checks every checksum of every in-sync replica, that each point can be reached, and that
    /// the replicas of each shard hold the same points.
    pub async fn verify(&self, name: &str) -> Result<Verified> {
        flatten(self.service.verify(within(MAX_CALL_TIME), name.into()).await)
    }

    /// Puts every replica's cache back as it is when freshly opened. `cache_bytes` is shared among
    /// the shards; `None` takes the size that the node was started with.
    pub async fn reset_cache(&self, name: &str, cache_bytes: Option<u64>) -> Result<()> {
        flatten(self.service.reset_cache(self.call(), name.into(), cache_bytes).await)
    }

    /// Rebuilds every shard, `shards_at_once` at a time, and waits. If a rebuild is running, it
    /// waits for that one. The cluster carries on with it even if this call is dropped.
    pub async fn rebuild(
        &self,
        name: &str,
        shards_at_once: u32,
        mut progress: impl FnMut(Progress),
    ) -> Result<()> {
        let name = self.describe(name).await?.name;
        let number = self.start_rebuild(&name, shards_at_once).await?;
        loop {
            match self.rebuild_status(&name).await?.filter(|status| status.number == number) {
                Some(RebuildStatus { state: RebuildState::Running, progress: now, .. }) => {
                    progress(now);
                }
                Some(RebuildStatus { state: RebuildState::Done, .. }) => return Ok(()),
                Some(RebuildStatus { state: RebuildState::Failed(error), .. }) => {
                    return Err(error);
                }
                Some(_) => return Err(Error::conflict("the rebuild was cancelled")),
                None => return Err(Error::conflict("another rebuild has taken this one's place")),
            }
        }
    }

    /// As [`Client::rebuild`], without waiting. Answers the rebuild's number.
    pub async fn start_rebuild(&self, name: &str, shards_at_once: u32) -> Result<u64> {
        flatten(self.service.start_rebuild(self.call(), name.into(), shards_at_once).await)
    }

    /// The running or last rebuild. While one runs, this waits a moment for its end.
    pub async fn rebuild_status(&self, name: &str) -> Result<Option<RebuildStatus>> {
        flatten(self.service.rebuild_status(self.call(), name.into()).await)
    }

    /// Stops the running rebuild. Says whether there was one.
    pub async fn cancel_rebuild(&self, name: &str) -> Result<bool> {
        flatten(self.service.cancel_rebuild(self.call(), name.into()).await)
    }

    /// Changes the number of shards while searches and writes go on, and waits. If the same change
    /// is running, it waits for that one. The cluster carries on with it even if this call is dropped.
    pub async fn reshard(
        &self,
        name: &str,
        shards: u32,
        mut progress: impl FnMut(Progress),
    ) -> Result<()> {
        let name = self.describe(name).await?.name;
        let Some(number) = self.start_reshard(&name, shards).await? else { return Ok(()) };
        loop {
            let status = self.reshard_status(&name).await?.filter(|it| it.number == number);
            match status.map(|status| (status.state, status.progress)) {
                Some((RebuildState::Running, now)) => progress(now),
                Some((RebuildState::Done, _)) => return Ok(()),
                Some((RebuildState::Failed(error), _)) => return Err(error),
                Some(_) => return Err(Error::conflict("the resharding was cancelled")),
                // A split may follow at once, and a server that is no cluster forgets at a restart.
                None if self.describe(&name).await?.config.layout == number => return Ok(()),
                None => return Err(Error::conflict("the resharding was given up: start it again")),
            }
        }
    }

    /// As [`Client::reshard`], without waiting. Answers the resharding's number, or `None` if the
    /// collection has so many shards already.
    pub async fn start_reshard(&self, name: &str, shards: u32) -> Result<Option<u64>> {
        flatten(self.service.start_reshard(self.call(), name.into(), shards).await)
    }

    /// The running or last resharding. While one runs, this waits a moment for its end.
    pub async fn reshard_status(&self, name: &str) -> Result<Option<ReshardStatus>> {
        flatten(self.service.reshard_status(self.call(), name.into()).await)
    }

    /// Stops the running resharding, and keeps the old shards. Says whether there was one.
    pub async fn cancel_reshard(&self, name: &str) -> Result<bool> {
        flatten(self.service.cancel_reshard(self.call(), name.into()).await)
    }

    /// The compressed files of one shard as they are now, while writes go on.
    pub async fn snapshot(&self, name: &str, shard: u32) -> Result<Snapshot> {
        let opened = self.service.open_snapshot(self.call(), name.into(), shard, true).await;
        let (id, size_bytes) = flatten(opened)?;
        Ok(Snapshot::new(self.clone(), id, size_bytes))
    }

    /// Nodes, shards, replicas and work in progress.
    pub async fn status(&self) -> Result<ClusterStatus> {
        flatten(self.service.status(self.call()).await)
    }

    /// Starts to move every replica off a node, given by name or address, or lets the node take
    /// replicas again. Answers its name; [`Client::status`] shows how many are left.
    pub async fn set_draining(&self, node: &str, draining: bool) -> Result<String> {
        flatten(self.service.set_draining(self.call(), node.into(), draining).await)
    }

    /// Ends a rolling upgrade: raises the cluster's version to the newest that the coordinator
    /// knows, for good. While older processes run it is a conflict that names them. Answers the
    /// versions before and after, which are equal if there was nothing to do.
    pub async fn upgrade(&self) -> Result<(u16, u16)> {
        flatten(self.service.upgrade(self.call()).await)
    }

    /// Writes again, from what the nodes hold, the records that etcd has lost. Answers a line for
    /// each step; with `dry_run` none is taken.
    pub async fn recover(&self, dry_run: bool) -> Result<Vec<String>> {
        flatten(self.service.recover(within(MAX_CALL_TIME), dry_run).await)
    }

    /// Lets the best copy of a shard serve although it is out of sync, which gives up the writes
    /// that it lacks. It is a conflict while a copy that is in sync works. Answers the copy's node.
    pub async fn promote_accepting_data_loss(&self, name: &str, shard: u32) -> Result<String> {
        flatten(self.service.promote(self.call(), name.into(), shard).await)
    }

    /// Has the nodes remove up to 30 [orphans](crate::OrphanStatus), given by their ids.
    pub async fn discard(&self, copies: Vec<String>) -> Result<()> {
        flatten(self.service.discard(self.call(), copies).await)
    }
}
