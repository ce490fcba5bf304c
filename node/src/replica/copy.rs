//! Gives a replica its files, by a copy from another, and serves such copies.
//!
//! A copy goes in rounds. Each pins the primary's log, opens a snapshot on the source, and fetches
//! what the folder lacks of that. The pin comes first, so the log reaches back to the snapshot.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant, UNIX_EPOCH};

use dvs_cluster::snapshot::{Extent, READS_IN_FLIGHT};
use dvs_cluster::{Intent, ReplicaRecord};
use dvs_shared::service::{FileInfo, Refusal, ReplicaId, Reply};
use dvs_shared::transport::{MAX_CALL_TIME, within};
use dvs_shared::{Error, ErrorKind, Piece, Progress, Result};
use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use tokio::time::sleep;

use super::state::Replica;
use crate::replication::HEARTBEAT_INTERVAL;
use crate::transfer::{LogPin, PartialCopy, RemoteSnapshot, list_files};

/// Replicas have different files, so another source means starting again. A source that fails is
/// waited for as long as that would take, within these bounds.
const MIN_PATIENCE: Duration = Duration::from_secs(5);
const MAX_PATIENCE: Duration = Duration::from_secs(600);

/// A rough pace at which a replica takes in the log, with the merges that this causes.
const REPLAY_BYTES_PER_SECOND: f64 = (20 << 20) as f64;

/// A log that is replayed sooner than this is not worth another round.
const MIN_REPLAY_SECONDS: f64 = 0.5;

/// The most rounds that are made only to shorten the log.
const MAX_REFRESHES: usize = 3;

struct Round {
    pin: LogPin,
    snapshot: RemoteSnapshot,
    /// What the source had written to its log when the round began.
    logged_bytes: Option<u64>,
}

impl Round {
    async fn begin(replica: &Replica, source: &ReplicaRecord, pin: LogPin) -> Reply<Self> {
        let snapshot = RemoteSnapshot::open(&replica.context, source).await?;
        Ok(Self { pin, logged_bytes: snapshot.logged_bytes().await, snapshot })
    }
}

impl Replica {
    /// Copies another replica's files, unless this one has files or is supposed to.
    pub(super) async fn copy_if_missing(&self) -> Reply<()> {
        let record = self.record();
        if self.place(&record).1.in_sync || self.folder.exists() {
            return Ok(());
        }
        let mut copy = PartialCopy::open(&self.context.files, &self.folder, &record.config).await;
        let (mut failed, mut failing_since) = (Vec::new(), None);
        let mut outcome = Err(Refusal::misdirected("no replica can be copied"));
        while let Some(source) = self.choose_source(copy.source(), &failed) {
            let (pin, held_before) = (self.pin_log().await?, copy.held_bytes());
            let refusal = match self.copy_from(&source, pin, &mut copy).await {
                Ok(true) => return Ok(()),
                Ok(false) => return Err(Refusal::misdirected("the log for the copy was not kept")),
                Err(refusal) => refusal,
            };
            let error = Error::from(refusal.clone());
            tracing::debug!(source = source.node, %error, "a copy was interrupted");
            if matches!(error.kind(), ErrorKind::OutOfSpace | ErrorKind::Damaged) {
                copy.discard().await?;
                if error.kind() == ErrorKind::Damaged {
                    self.ask_to_verify(&source).await;
                }
                return Err(error.into());
            }
            if self.folder.exists() {
                return Err(refusal);
            }
            copy.sync().await?;
            failing_since.take_if(|_| copy.held_bytes() != held_before);
            let waited = failing_since.get_or_insert_with(Instant::now).elapsed();
            let held_bytes = if copy.source() == Some(source.id) { copy.held_bytes() } else { 0 };
            let patience = (self.copy_seconds(held_bytes))
                .clamp(MIN_PATIENCE.as_secs_f64(), MAX_PATIENCE.as_secs_f64());
            if held_bytes > 0 && waited.as_secs_f64() < patience {
                self.show(format!("waiting to copy from {}", source.node), 0.0);
                sleep(HEARTBEAT_INTERVAL).await;
            } else {
                failed.push(source.id);
            }
            outcome = Err(refusal);
        }
        outcome
    }

    /// The replica that the copy began with, or else a backup, which spares the primary's disk.
    fn choose_source(
        &self,
        begun_with: Option<ReplicaId>,
        failed: &[ReplicaId],
    ) -> Option<ReplicaRecord> {
        let (record, map) = (self.record(), self.context.catalog.map());
        let (shard, own) = self.place(&record);
        let mut sources: Vec<_> = shard.replicas.iter().collect();
        sources.retain(|it| {
            let serves = it.in_sync && !it.stopped && map.nodes.contains_key(&it.node);
            (serves || Some(it.id) == begun_with)
                && it.fault.is_none()
                && it.intent != Intent::Retire
                && it.build >= own.build
        });
        sources.shuffle(&mut rand::rng());
        sources.sort_by_key(|it| (Some(it.id) != begun_with, it.id == shard.primary));
        if sources.is_empty() {
            sources.push(shard.primary());
        }
        sources.into_iter().find(|it| !failed.contains(&it.id)).cloned()
    }

    async fn pin_log(&self) -> Reply<LogPin> {
        let record = self.record();
        LogPin::take(&self.context, self.place(&record).0).await
    }

    async fn is_pinned(&self, pin: &LogPin) -> bool {
        let epoch = self.place(&self.record()).0.epoch;
        pin.holds_in(epoch).await
    }

    /// Answers `false` if the pin was lost, which is no failure of the source.
    async fn copy_from(
        &self,
        source: &ReplicaRecord,
        pin: LogPin,
        copy: &mut PartialCopy,
    ) -> Reply<bool> {
        // 1. Fetch a snapshot, and then newer ones for as long as that beats replaying the log.
        let mut round = Round::begin(self, source, pin).await?;
        self.fetch(source, &round.snapshot, copy).await?;
        for _ in 0..MAX_REFRESHES {
            let Some(next) = self.cheaper_round(source, &round, copy).await else { break };
            round = next;
            self.fetch(source, &round.snapshot, copy).await?;
        }
        // 2. Without the log after it, a snapshot is of no use. The next try keeps its files.
        let Round { pin, snapshot, .. } = round;
        drop(snapshot);
        if !self.is_pinned(&pin).await {
            return Ok(false);
        }
        self.show(format!("checking the copy from {}", source.node), 1.0);
        copy.check(&self.context.engine).await?;
        if !self.is_pinned(&pin).await {
            return Ok(false);
        }
        // 3. Keep the log while the replica opens and catches up.
        copy.publish().await?;
        let (context, folder) = (self.context.clone(), self.folder.clone());
        let hold = pin.hold_until_in_sync(context, self.collection.clone(), self.id, folder);
        let mut shutdown = self.shutdown.subscribe();
        tokio::spawn(async move {
            tokio::select! {
                () = hold => {}
                _ = async { shutdown.wait_for(Option::is_some).await.is_ok() } => {}
            }
        });
        Ok(true)
    }

    /// Another round, if its new files would come sooner than the log since `last` is replayed.
    async fn cheaper_round(
        &self,
        source: &ReplicaRecord,
        last: &Round,
        copy: &PartialCopy,
    ) -> Option<Round> {
        let log_bytes = last.snapshot.logged_bytes().await?.saturating_sub(last.logged_bytes?);
        let replay_seconds = log_bytes as f64 / REPLAY_BYTES_PER_SECOND;
        if replay_seconds < MIN_REPLAY_SECONDS {
            return None;
        }
        let next = Round::begin(self, source, self.pin_log().await.ok()?).await.ok()?;
        let missing_bytes = copy.missing_bytes(next.snapshot.files.as_ref()?);
        (self.copy_seconds(missing_bytes) < replay_seconds).then_some(next)
    }

    fn copy_seconds(&self, size_bytes: u64) -> f64 {
        size_bytes as f64 / self.context.settings.copy_bytes_per_second.max(1) as f64
    }

    /// Makes the files of `copy` those of `snapshot`.
    async fn fetch(
        &self,
        source: &ReplicaRecord,
        snapshot: &RemoteSnapshot,
        copy: &mut PartialCopy,
    ) -> Reply<()> {
        let files = snapshot.files.as_deref().unwrap_or_default();
        let extents = copy.prepare(source.id, files).await?;
        let (kept_bytes, size_bytes) = (copy.held_bytes(), snapshot.size_bytes);
        let mut done_bytes = kept_bytes;
        self.advance(source, copy, done_bytes, size_bytes).await?;
        self.state.lock().error.take_if(|error| error.kind() == ErrorKind::OutOfSpace);
        let (collection, shard, from) = (&self.collection, self.index, &source.node);
        tracing::info!(collection, shard, from, size_bytes, kept_bytes, "copying a replica");

        let throttle = &self.context.throttle;
        let read_file = |extent: Extent| async move {
            throttle.admit(extent.size_bytes).await;
            let piece = snapshot.read_file(extent).await?;
            extent.check(files, &piece)?;
            Reply::Ok(Some(piece))
        };
        let read_piece = |number: u64| async move {
            let piece = snapshot.read_piece(number).await?;
            throttle.admit(piece.as_ref().map_or(0, Piece::size_bytes)).await;
            Reply::Ok(piece)
        };
        let mut pieces = match snapshot.files {
            Some(_) => stream::iter(extents).map(read_file).buffered(READS_IN_FLIGHT).boxed(),
            None => stream::iter(0..).then(read_piece).boxed(),
        };
        while let Some(piece) = pieces.next().await.transpose()?.flatten() {
            done_bytes += piece.size_bytes();
            copy.write(piece).await?;
            self.advance(source, copy, done_bytes, size_bytes).await?;
        }
        Ok(())
    }

    /// Shows how far the copy has come, and fails it if the rest does not fit.
    async fn advance(
        &self,
        source: &ReplicaRecord,
        copy: &PartialCopy,
        done_bytes: u64,
        size_bytes: u64,
    ) -> Result<()> {
        let fraction = done_bytes as f32 / size_bytes.max(1) as f32;
        self.show(format!("copying from {}", source.node), fraction);
        let reserve_bytes = self.context.disk.usage().reserve_bytes;
        copy.check_room(size_bytes.saturating_sub(done_bytes), reserve_bytes).await
    }

    pub(super) fn show(&self, phase: String, fraction: f32) {
        self.state.lock().work = Some(Progress { phase, fraction });
    }

    /// If the damage is the source's, every copy from it fails until it finds out.
    async fn ask_to_verify(&self, source: &ReplicaRecord) {
        let client = self.context.copy_peers.client(&self.context.catalog.map(), &source.node);
        if let Ok(client) = client {
            let _ = client.verify(within(MAX_CALL_TIME), source.id).await;
        }
    }
}

/// The source's side.
impl Replica {
    pub async fn open_files(&self) -> Reply<(u64, Vec<FileInfo>)> {
        let record = self.record();
        let shard = if self.place(&record).0.primary != self.id {
            self.caught_up().await?
        } else {
            // A primary that lacks copies cannot commit, and gets them only by serving snapshots.
            match self.leading().await {
                Ok(primary) => primary.shard.clone(),
                Err(refusal) => self.leading_without_copies().ok_or(refusal)?,
            }
        };
        let origin =
            if self.context.is_standalone() { self.folder_id().await? } else { record.id.0 };
        let listed = shard.call(move |partition| {
            let snapshot = partition.snapshot()?;
            list_files(&snapshot, origin).map(|files| (snapshot, files))
        });
        let (snapshot, files) = self.triage(listed.await)?;
        Ok((self.snapshots.open_while_room(snapshot, &self.context.disk)?, files))
    }

    /// Stands in for the collection's id, which a collection folder does not store. See
    /// [`dvs_cluster::snapshot::is_same_origin`].
    async fn folder_id(&self) -> Result<u64> {
        let mut id = 0;
        for folder in [self.folder.join(".."), self.folder.clone()] {
            let metadata = tokio::fs::metadata(&folder).await;
            let metadata = metadata.map_err(|cause| Error::io(&folder, cause))?;
            let made = metadata.created().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());
            let half = made.unwrap_or_default().as_nanos() as u32 ^ metadata.ino() as u32;
            id = id << 32 | u64::from(half);
        }
        Ok(id)
    }

    pub async fn read_file(&self, snapshot: u64, file: u32, offset: u64) -> Reply<Piece> {
        Ok(self.snapshots.read_file(snapshot, file as usize, offset).await?)
    }

    pub fn close_snapshot(&self, snapshot: u64) {
        self.snapshots.close(snapshot);
    }
}
