//! A collection's snapshots: backups in one file each, which the server keeps and hands out.
//!
//! A client only ever names a collection and a snapshot, never a path or a URL.

mod archive;
mod store;

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use axum::body::Bytes;
use axum::http::StatusCode;
use dvs_cluster::snapshot::check_same_shards;
use dvs_cluster::{BackupRecord, ShardBackup};
use dvs_shared::{AliasChange, Client, CollectionConfig, ErrorKind, Source};
use serde_json::Value;

use self::archive::{Archive, Writer};
pub(super) use self::store::Store;
use self::store::{Job, checksum};
use super::{ApiError, ApiResult, Call, compute};

fn store(call: &Call) -> ApiResult<Arc<Store>> {
    call.gateway.snapshots.clone().ok_or_else(|| {
        ApiError::bad_request(
            "this server has no folder for snapshots: start it with `--snapshots DIR`, or use \
             `dvs backup`",
        )
    })
}

/// Runs `work` on the store and the collection's own name. Snapshots outlast their collection.
async fn in_store<T: Send + 'static>(
    call: Call,
    work: fn(&Store, &str, &str) -> ApiResult<T>,
) -> ApiResult<T> {
    let (store, described) = (store(&call)?, call.client.describe(&call.name).await);
    compute(true, move || match described {
        Ok(collection) => work(&store, &collection.name, &call.part),
        Err(error) if error.kind() == ErrorKind::NotFound && store.has_any(&call.name) => {
            work(&store, &call.name, &call.part)
        }
        Err(error) => Err(error.into()),
    })
    .await
}

/// Clients give up long before a large snapshot is done, so the work goes on without them.
async fn detached<T: Send + 'static>(
    work: impl Future<Output = ApiResult<T>> + Send + 'static,
) -> ApiResult<T> {
    let logged = async {
        work.await
            .inspect_err(|it| tracing::warn!(error = ?it.message, "work on a snapshot failed"))
    };
    let ended = tokio::spawn(logged).await;
    ended.map_err(|cause| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?
}

pub(super) async fn list(call: Call) -> ApiResult<Value> {
    in_store(call, |store, collection, _| store.list(collection).map(Value::from)).await
}

pub(super) async fn delete(call: Call) -> ApiResult<Value> {
    in_store(call, |store, collection, name| store.delete(collection, name).map(|()| true.into()))
        .await
}

/// A snapshot's file, and its size.
pub(crate) async fn open(call: Call) -> ApiResult<(File, u64)> {
    in_store(call, Store::open).await
}

pub(super) async fn recover(_: Call) -> ApiResult<Value> {
    Err(ApiError::bad_request(
        "\"location\" is not supported, since the server fetches no URL and reads no path for a \
         client: send the file to /collections/{name}/snapshots/upload",
    ))
}

pub(super) async fn create(call: Call) -> ApiResult<Value> {
    let (store, client) = (store(&call)?, call.client);
    let mut record = BackupRecord::of(&client, &call.name).await?;
    record.shards = vec![ShardBackup::default(); record.config.shards as usize];
    let job = store.begin(&record.collection)?;
    let size_bytes = client.info(&record.collection).await?.bytes().total();
    detached(async move {
        let files = record.to_files()?;
        let mut writer = compute(true, move || Writer::new(job, size_bytes, files)).await?;
        for shard in 0..record.config.shards {
            let mut snapshot = client.snapshot(&record.collection, shard).await?;
            while let Some(piece) = snapshot.next_piece().await? {
                writer = compute(true, move || writer.push(shard, &piece).map(|()| writer)).await?;
            }
        }
        check_same_shards(&client, &record.collection, &record.config).await?;
        compute(true, move || writer.finish()).await
    })
    .await
}

/// A snapshot on its way in. Its file has no name, so nothing stays of one that is interrupted.
pub(crate) struct Upload {
    job: Job,
    file: File,
    client: Client,
    name: String,
    checksum: Option<String>,
    may_replace: bool,
}

impl Upload {
    pub async fn begin(
        call: Call,
        priority: Option<&str>,
        checksum: Option<&str>,
    ) -> ApiResult<Self> {
        let may_replace = match priority {
            None | Some("snapshot" | "no_sync") => true,
            Some("replica") => false,
            Some(other) => {
                return Err(ApiError::bad_request(format_args!(
                    "priority: {other:?} is not supported; use one of snapshot, no_sync, replica"
                )));
            }
        };
        let name = match call.client.describe(&call.name).await {
            Ok(collection) => collection.name,
            Err(error) if error.kind() == ErrorKind::NotFound => call.name.clone(),
            Err(error) => return Err(error.into()),
        };
        let (job, checksum) = (store(&call)?.begin(&name)?, checksum.map(str::to_ascii_lowercase));
        compute(true, move || {
            Ok(Self {
                file: job.unnamed_file()?,
                job,
                client: call.client,
                name,
                checksum,
                may_replace,
            })
        })
        .await
    }

    pub async fn push(mut self, bytes: Bytes) -> ApiResult<Self> {
        compute(true, move || {
            self.job.check_room(bytes.len() as u64)?;
            self.file.write_all(&bytes).map_err(|cause| self.job.failed(cause))?;
            Ok(self)
        })
        .await
    }

    /// Makes the collection, in place of any of that name.
    pub async fn restore(self) -> ApiResult<Value> {
        let Self { job, file, client, name, checksum: expected, may_replace } = self;
        detached(async move {
            let (archive, _job) = compute(true, move || {
                if let Some(expected) = expected {
                    let found = checksum(&file).map_err(|cause| job.failed(cause))?;
                    if found != expected {
                        return Err(ApiError::bad_request(format_args!(
                            "checksum: the snapshot's SHA-256 is {found}, not {expected:?}"
                        )));
                    }
                }
                Ok((Archive::open(file)?, job))
            })
            .await?;
            restore(&client, &name, &archive, may_replace).await.map(|()| true.into())
        })
        .await
    }
}

async fn restore(
    client: &Client,
    name: &str,
    archive: &Archive,
    may_replace: bool,
) -> ApiResult<()> {
    let record = BackupRecord {
        collection: name.into(),
        config: archive.config.clone(),
        aliases: Vec::new(),
        shards: Vec::new(),
    };
    let nodes = client.status().await?.nodes.iter().filter(|it| it.alive && !it.draining).count();
    let config_for = |replicas: u32| record.config_for(replicas.min(nodes as u32).max(1));
    let old = match BackupRecord::of(client, name).await {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return load(client, name, config_for(record.config.replicas), archive).await;
        }
        old => old?,
    };
    if !may_replace {
        let message =
            format!("Collection `{name}` already exists! The priority \"replica\" keeps it");
        return Err(ApiError::new(StatusCode::CONFLICT, message));
    }
    // Only nodes can check the files, and a collection cannot be renamed. So the old one goes only
    // once a trial has shown that the snapshot is sound.
    let trial = format!("snapshot-trial-{:016x}", rand::random::<u64>());
    load(client, &trial, config_for(1), archive).await?;
    let mut config = config_for(old.config.replicas);
    config.min_in_sync = old.config.min_in_sync.min(config.replicas);
    client.drop_collection(&trial).await?;
    client.drop_collection(name).await?;
    let loaded = load(client, name, config, archive).await;
    loaded
        .map_err(|error| error.at("the old collection is dropped, so upload the snapshot again"))?;
    for alias in old.aliases {
        client.change_aliases(vec![AliasChange::Set { alias, collection: name.into() }]).await?;
    }
    Ok(())
}

async fn load(
    client: &Client,
    name: &str,
    config: CollectionConfig,
    archive: &Archive,
) -> ApiResult<()> {
    let mut load = client.load(name, config, Source::Snapshots).await?;
    let fill = async {
        for (shard, read) in archive.pieces() {
            load.push_piece(shard, compute(true, read).await?).await?;
        }
        load.finish(|_| ()).await.map_err(|error| match error.kind() {
            ErrorKind::Damaged | ErrorKind::NotFound => archive::unsound(error),
            _ => error.into(),
        })
    };
    let outcome = fill.await;
    if outcome.is_err() {
        // If this fails too, the nodes give the load up when nothing more comes.
        let _ = load.abort().await;
    }
    outcome
}
