//! `dvs backup`

use anyhow::Result;
use dvs_node::ShardSettings;
use dvs_shared::{Load, Source};

use crate::budget::check_disk;
use crate::interrupt::Interrupt;
use crate::target::{Access, Target};
use crate::terminal::{Bar, bytes, counted, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// The new folder. It is a collection itself, which every command can open
    #[arg(value_parser = Target::parser())]
    dir: Target,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, dir, access }: Args) -> Result<()> {
    copy(&target, &dir, 1, &access).await
}

/// Copies each shard's compressed files as they are at one moment, while writes go on.
pub async fn copy(from: &Target, to: &Target, replicas: u32, access: &Access) -> Result<()> {
    let source = from.open(access, ShardSettings::default()).await?;
    let info = source.client.info(&source.name).await?;
    let mut config = info.config.clone();
    (config.replicas, config.min_in_sync) = (replicas, config.min_in_sync.min(replicas));
    if let Target::Folder(folder) = to {
        anyhow::ensure!(replicas == 1, "a folder holds one copy; --replicas needs a cluster");
        check_disk(folder, info.bytes().total(), "copy the collection")?;
    }

    let interrupt = Interrupt::watch()?;
    let copy = to.open_new(access, ShardSettings::default()).await?;
    let fill = async |load: &mut Load| {
        let (mut bar, mut copied_bytes) = (Bar::new("copying"), 0);
        for shard in 0..info.config.shards {
            let mut snapshot = source.client.snapshot(&source.name, shard).await?;
            while let Some(piece) = snapshot.next_piece().await? {
                copied_bytes += piece.size_bytes();
                load.push_piece(shard, piece).await?;
                bar.set("copying", copied_bytes as f64 / info.bytes().total().max(1) as f64);
            }
        }
        Ok(copied_bytes)
    };
    let size = super::build::make(&copy, config, Source::Snapshots, &interrupt, fill).await?;
    source.close().await;
    let points = copy.client.count(&copy.name, None).await?;
    copy.close().await;
    say(format_args!(
        "Copied {} in {} from {from} to {to}.",
        counted(points, "point"),
        bytes(size)
    ));
    Ok(())
}
