//! Copies one shard into a backup, and keeps the files that the earlier backup has already.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use dvs_cluster::snapshot::{Extent, READS_IN_FLIGHT, is_immutable, is_same_origin, origin};
use dvs_cluster::{EarlierBackup, NewBackup, ShardBackup};
use dvs_engine::{Partition, Settings};
use dvs_shared::service::{FileInfo, SnapshotId};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{Error, ErrorKind, Piece, check_name};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::spawn_blocking;

use crate::budget::check_disk;
use crate::target::{Session, Target};
use crate::terminal::notice;

const CALL_TIME: Duration = Duration::from_secs(60);

pub struct ShardCopy<'a> {
    pub source: &'a Session,
    pub number: u32,
    pub backup: &'a NewBackup,
    /// Since the earlier backup, which then has none of its files.
    pub was_resharded: bool,
    /// The backup's folder, as the user named it.
    pub dir: &'a Target,
    /// Is told of the bytes that are done.
    pub advance: &'a dyn Fn(u64),
}

pub struct Copied {
    pub number: u32,
    pub shard: ShardBackup,
    pub points: u64,
    pub fetched_bytes: u64,
    pub kept_bytes: u64,
}

pub fn other_collection(dir: &Target, earlier: &EarlierBackup) -> anyhow::Error {
    anyhow!(
        "{dir} already exists, and is a backup of another collection, which was named {:?}",
        earlier.record.collection
    )
}

impl ShardCopy<'_> {
    fn folder_in(&self, collection: &Path) -> PathBuf {
        collection.join(format!("shard-{}", self.number))
    }

    /// The first shard stands in for one that the earlier backup lacks.
    fn earlier(&self) -> Option<(&EarlierBackup, &ShardBackup)> {
        let earlier = self.backup.earlier()?;
        let shards = &earlier.record.shards;
        Some((earlier, shards.get(self.number as usize).or(shards.first())?))
    }

    /// Refuses to replace a shard that holds writes of its own. Its files prove nothing, because
    /// any command that opens a folder may merge them.
    pub async fn check_earlier(self) -> Result<()> {
        let Some((earlier, shard)) = self.earlier() else { return Ok(()) };
        let (folder, dir) = (self.folder_in(&earlier.folder), self.dir);
        let seq = with_partition(folder, |partition| Ok(partition.log_state().last.seq.0)).await;
        let seq = seq.with_context(|| format!("{dir} already exists, and cannot be read"))?;
        ensure!(
            seq == shard.seq,
            "{dir} already exists, and has been written to since it was backed up"
        );
        Ok(())
    }

    pub async fn run(self) -> Result<Copied> {
        let is_damage =
            |it: &anyhow::Error| it.downcast_ref().map(Error::kind) == Some(ErrorKind::Damaged);
        match self.copy(!self.was_resharded).await {
            Err(error) if self.earlier().is_some() && is_damage(&error) => {
                notice(format_args!("{error}; fetching all of shard {}", self.number));
                let folder = self.folder_in(self.backup.folder());
                fs::remove_dir_all(&folder).map_err(|cause| Error::io(&folder, cause))?;
                self.copy(false).await
            }
            outcome => outcome,
        }
    }

    async fn copy(&self, keeps_files: bool) -> Result<Copied> {
        let (folder, number) = (self.folder_in(self.backup.folder()), self.number);
        fs::create_dir(&folder).map_err(|cause| Error::io(&folder, cause))?;
        let (service, name) = (self.source.client.service(), self.source.name.clone());
        let (mut files, (fetched_bytes, kept_bytes)) =
            match flatten(service.open_files(within(CALL_TIME), name, number).await) {
                Ok((id, files)) => {
                    let fetched = self.fetch_files(&id, &files, &folder, keeps_files).await;
                    // If this fails, the snapshot ends for lack of reads.
                    let _ = service.close_snapshot(within(CALL_TIME), id).await;
                    (files, fetched?)
                }
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    self.check_origin(None)?;
                    (Vec::new(), (self.fetch_whole(&folder).await?, 0))
                }
                Err(error) => return Err(error.into()),
            };
        let synced = folder.clone();
        spawn_blocking(move || sync_folder(&synced).map_err(|it| Error::io(&synced, it))).await??;
        let (seq, points) = with_partition(folder, |partition| {
            partition.verify()?;
            Ok((partition.log_state().last.seq.0, partition.info().points))
        })
        .await?;
        let origin = origin(&files);
        files.retain(|file| is_immutable(&file.name));
        Ok(Copied {
            number,
            shard: ShardBackup { seq, origin, files },
            points,
            fetched_bytes,
            kept_bytes,
        })
    }

    fn check_origin(&self, origin: Option<u64>) -> Result<()> {
        let Some((earlier, shard)) = self.earlier() else { return Ok(()) };
        match origin.zip(shard.origin) {
            Some((now, then)) if is_same_origin(now, then, self.was_resharded) => Ok(()),
            Some(_) => Err(other_collection(self.dir, earlier)),
            None => Err(anyhow!(
                "{} already exists, and a server of release 0.1.0 does not tell whether it is a \
                 backup of this collection",
                self.dir
            )),
        }
    }

    /// Answers the bytes that were fetched, and those that were kept.
    async fn fetch_files(
        &self,
        id: &SnapshotId,
        files: &[FileInfo],
        folder: &Path,
        keeps_files: bool,
    ) -> Result<(u64, u64)> {
        self.check_origin(origin(files))?;
        let (mut held_bytes, mut kept) = (Vec::new(), Vec::new());
        for file in files {
            check_name(&file.name)?;
            let held = self.earlier_file(file).filter(|_| keeps_files);
            held_bytes.push(if held.is_some() { file.size_bytes } else { 0 });
            kept.extend(held.map(|from| (from, folder.join(&file.name))));
        }
        let (extents, kept_bytes) = (Extent::missing(files, &held_bytes), held_bytes.iter().sum());
        let missing_bytes = extents.iter().map(|extent| extent.size_bytes).sum();
        check_disk(folder, missing_bytes, "copy the collection")?;
        (self.advance)(kept_bytes);

        let service = self.source.client.service();
        let read = |extent: Extent| async move {
            let read = service.read_file(within(CALL_TIME), id.clone(), extent.file, extent.offset);
            let piece = flatten(read.await)?;
            extent.check(files, &piece).map(|()| piece)
        };
        let mut pieces = stream::iter(extents).map(read).buffered(READS_IN_FLIGHT);
        while let Some(piece) = pieces.try_next().await? {
            self.append(folder, piece).await?;
        }
        // Last, because without hard links it takes longer than an unread snapshot stays open.
        for (from, to) in kept {
            if tokio::fs::hard_link(&from, &to).await.is_err() {
                tokio::fs::copy(&from, &to).await.map_err(|cause| Error::io(&to, cause))?;
            }
        }
        Ok((missing_bytes, kept_bytes))
    }

    /// The only way that a server of release 0.1.0 has. Answers the bytes that were fetched.
    async fn fetch_whole(&self, folder: &Path) -> Result<u64> {
        let mut snapshot = self.source.client.snapshot(&self.source.name, self.number).await?;
        while let Some(piece) = snapshot.next_piece().await? {
            self.append(folder, piece).await?;
        }
        Ok(snapshot.size_bytes())
    }

    /// Where the earlier backup has this very file.
    fn earlier_file(&self, file: &FileInfo) -> Option<PathBuf> {
        let (earlier, shard) = self.earlier()?;
        let path = self.folder_in(&earlier.folder).join(&file.name);
        let is_listed = shard.files.contains(file);
        (is_listed && path.metadata().ok()?.len() == file.size_bytes).then_some(path)
    }

    async fn append(&self, folder: &Path, piece: Piece) -> Result<()> {
        let (folder, size_bytes) = (folder.to_owned(), piece.size_bytes());
        let write = move || {
            let (name, offset, bytes) = piece.open()?;
            let path = folder.join(name);
            let file = File::options().append(true).create_new(offset == 0).open(&path);
            file.and_then(|mut file| file.write_all(bytes)).map_err(|it| Error::io(&path, it))
        };
        spawn_blocking(write).await??;
        (self.advance)(size_bytes);
        Ok(())
    }
}

fn sync_folder(folder: &Path) -> std::io::Result<()> {
    fs::read_dir(folder)?.try_for_each(|entry| File::open(entry?.path())?.sync_all())?;
    File::open(folder)?.sync_all()
}

async fn with_partition<T: Send + 'static>(
    folder: PathBuf,
    read: impl FnOnce(&Partition) -> dvs_shared::Result<T> + Send + 'static,
) -> Result<T> {
    let work = move || {
        let partition = Partition::open(folder, Settings::default())?;
        let outcome = read(&partition);
        partition.close();
        outcome
    };
    Ok(spawn_blocking(work).await??)
}
