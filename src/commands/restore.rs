//! `dvs restore`

use anyhow::{Result, ensure};
use dvs_cluster::BackupRecord;
use dvs_cluster::snapshot::check_same_shards;
use dvs_node::ShardSettings;
use dvs_shared::{AliasChange, Load, MAX_REPLICAS, Source};

use crate::budget::check_disk;
use crate::interrupt::Interrupt;
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, bytes, counted, notice, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A folder that `dvs backup` made
    #[arg(value_parser = Target::parser())]
    dir: Target,
    /// The new collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// Copies of each shard, each on another node
    #[arg(long, env = "DVS_REPLICAS", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_REPLICAS)))]
    replicas: u32,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { dir, target, replicas, access }: Args) -> Result<()> {
    copy(&dir, &target, replicas, &access).await
}

/// Makes a new collection from each shard's compressed files, with the original's settings and
/// aliases as far as they can be had.
pub async fn copy(from: &Target, to: &Target, replicas: u32, access: &Access) -> Result<()> {
    let mut source = from.open(access, ShardSettings::default()).await?;
    let original = describe_original(&mut source, from).await?;
    let size_bytes = source.client.info(&source.name).await?.bytes().total();
    let config = original.config_for(replicas);
    if let Target::Folder(folder) = to {
        ensure!(replicas == 1, "a folder holds one copy; --replicas needs a cluster");
        check_disk(folder, size_bytes, "copy the collection")?;
    }

    let interrupt = Interrupt::watch()?;
    let copy = to.open_new(access, ShardSettings::default()).await?;
    let fill = async |load: &mut Load| {
        let (mut bar, mut copied_bytes) = (Bar::new("copying"), 0);
        for shard in 0..original.config.shards {
            let mut snapshot = source.client.snapshot(&source.name, shard).await?;
            while let Some(piece) = snapshot.next_piece().await? {
                copied_bytes += piece.size_bytes();
                load.push_piece(shard, piece).await?;
                bar.set("copying", copied_bytes as f64 / size_bytes.max(1) as f64);
            }
        }
        check_same_shards(&source.client, &source.name, &original.config).await?;
        Ok(copied_bytes)
    };
    let size = super::build::make(&copy, config, Source::Snapshots, &interrupt, fill).await?;
    source.close().await;
    let (had_replicas, had_minimum) = (original.config.replicas, original.config.min_in_sync);
    if had_replicas > replicas {
        notice(format_args!("the original had {had_replicas} replicas, and {to} has {replicas}"));
    }
    if had_minimum > replicas {
        notice(format_args!(
            "the original acknowledged a write once {had_minimum} replicas had it; {to} waits for \
             {replicas}"
        ));
    }
    for alias in &original.aliases {
        if let Err(error) = restore_alias(&copy, to, alias).await {
            notice(format_args!("the alias {alias:?} is not restored: {error}"));
        }
    }
    let points = copy.client.count(&copy.name, None).await?;
    copy.close().await;
    say(format_args!(
        "Copied {} in {} from {from} to {to}.",
        counted(points, "point"),
        bytes(size)
    ));
    Ok(())
}

/// A collection's settings and aliases, without its shards. For a backup they are those of the
/// collection that it was taken from. `source` takes the collection's own name, so that an alias
/// which moves meanwhile cannot mix two collections.
pub async fn describe_original(source: &mut Session, from: &Target) -> Result<BackupRecord> {
    let mut original = BackupRecord::of(&source.client, &source.name).await?;
    source.name.clone_from(&original.collection);
    if let Target::Folder(folder) = from {
        match BackupRecord::read(folder) {
            Ok(None) => {}
            Ok(Some(BackupRecord { config, aliases, .. })) => {
                original.config.replicas = config.replicas;
                (original.config.min_in_sync, original.aliases) = (config.min_in_sync, aliases);
            }
            Err(error) => notice(format_args!(
                "the original's replication settings and aliases are unknown: {error}"
            )),
        }
    }
    Ok(original)
}

async fn restore_alias(copy: &Session, to: &Target, alias: &str) -> Result<()> {
    ensure!(matches!(to, Target::Remote { .. }), "a folder has no aliases");
    if let Some(named) = copy.client.aliases().await?.get(alias) {
        anyhow::bail!("it names {named:?}");
    }
    let set = AliasChange::Set { alias: alias.into(), collection: copy.name.clone() };
    Ok(copy.client.change_aliases(vec![set]).await?)
}
