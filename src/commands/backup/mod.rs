//! `dvs backup`

mod shard;

use std::cell::{Cell, RefCell};

use anyhow::Result;
use dvs_cluster::snapshot::check_same_shards;
use dvs_cluster::{BackupRecord, NewBackup};
use dvs_node::ShardSettings;
use futures::{StreamExt, TryStreamExt, stream};

use self::shard::{Copied, ShardCopy};
use super::restore::{copy, describe_original};
use crate::budget::check_disk;
use crate::interrupt::Interrupt;
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, bytes, counted, notice, say};

const SHARDS_AT_ONCE: usize = 4;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// A new folder, or an earlier backup of this collection to bring up to date. It is a
    /// collection itself, which every command can open
    #[arg(value_parser = Target::parser())]
    dir: Target,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, dir, access }: Args) -> Result<()> {
    let Target::Folder(folder) = &dir else { return copy(&target, &dir, 1, &access).await };
    let mut source = target.open(&access, ShardSettings::default()).await?;
    let mut record = describe_original(&mut source, &target).await?;
    let interrupt = Interrupt::watch()?;
    let backup = NewBackup::begin(folder)?;
    let copied = interrupt.or(copy_shards(&source, &record, &backup, &dir)).await;
    source.close().await;
    let copied = match copied {
        Ok(copied) => copied,
        Err(error) => {
            if let Err(error) = backup.abandon() {
                notice(format_args!("the unfinished backup could not be removed: {error}"));
            }
            return Err(error);
        }
    };
    let sum = |part: fn(&Copied) -> u64| copied.iter().map(part).sum::<u64>();
    let (fetched_bytes, kept_bytes) = (sum(|it| it.fetched_bytes), sum(|it| it.kept_bytes));
    let split = backup
        .earlier()
        .map(|_| format!(": fetched {}, and kept {}", bytes(fetched_bytes), bytes(kept_bytes)));
    record.shards = copied.iter().map(|it| it.shard.clone()).collect();
    backup.finish(&record)?;
    say(format_args!(
        "Copied {} in {} from {target} to {dir}{}.",
        counted(sum(|it| it.points), "point"),
        bytes(fetched_bytes + kept_bytes),
        split.unwrap_or_default()
    ));
    Ok(())
}

/// Copies each shard's compressed files as they are at one moment, while writes go on.
async fn copy_shards(
    source: &Session,
    record: &BackupRecord,
    backup: &NewBackup,
    dir: &Target,
) -> Result<Vec<Copied>> {
    let size_bytes = source.client.info(&source.name).await?.bytes().total();
    let earlier = backup.earlier();
    let was_resharded = earlier.is_some_and(|it| it.record.config.layout < record.config.layout);
    match earlier {
        Some(earlier) if !was_resharded && earlier.record.config.shards != record.config.shards => {
            return Err(shard::other_collection(dir, earlier));
        }
        Some(_) if !was_resharded => {}
        _ => check_disk(backup.folder(), size_bytes, "copy the collection")?,
    }
    let (bar, done_bytes) = (RefCell::new(Bar::new("copying")), Cell::new(0));
    let advance = |more_bytes: u64| {
        done_bytes.set(done_bytes.get() + more_bytes);
        bar.borrow_mut().set("copying", done_bytes.get() as f64 / size_bytes.max(1) as f64);
    };
    let shards = |count: u32| {
        let advance = &advance;
        let copy = move |number| ShardCopy { source, number, backup, was_resharded, dir, advance };
        stream::iter((0..count).map(copy))
    };
    let checks = shards(earlier.map_or(0, |it| it.record.config.shards))
        .map(ShardCopy::check_earlier)
        .buffer_unordered(SHARDS_AT_ONCE);
    checks.try_collect::<()>().await?;
    let copies = shards(record.config.shards).map(ShardCopy::run).buffer_unordered(SHARDS_AT_ONCE);
    let mut copied: Vec<Copied> = copies.try_collect().await?;
    check_same_shards(&source.client, &source.name, &record.config).await?;
    copied.sort_by_key(|it| it.number);
    Ok(copied)
}
