//! `dvs reshard`

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dvs_shared::MAX_SHARDS;

use crate::budget::Budget;
use crate::interrupt::Interrupt;
use crate::target::{Access, Target};
use crate::terminal::{Bar, counted, duration, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// How many shards it is to have
    #[arg(long, value_name = "S", required_unless_present = "cancel")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
    shards: Option<u32>,
    /// Stop the resharding that a server is running, and keep the old shards
    #[arg(long, conflicts_with = "shards")]
    cancel: bool,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, shards, budget, access, .. }: Args) -> Result<()> {
    let started = Instant::now();
    let Some(shards) = shards else {
        let session = target.open(&access, budget.settings()).await?;
        let was_running = session.client.cancel_reshard(&session.name).await?;
        ensure!(was_running, "{target} is not being resharded");
        say(format_args!("Cancelled the resharding of {target}."));
        return Ok(());
    };
    let session = budget.open_to_reshard(&target, &access, shards).await?;
    let (client, name) = (&session.client, &session.name);
    let before = client.describe(name).await?.config.shards;

    let resharding = async {
        let mut bar = Bar::new("resharding");
        Ok(client.reshard(name, shards, |progress| bar.show(progress)).await?)
    };
    let interrupt = Interrupt::watch()?;
    if let Err(error) = interrupt.or(resharding).await {
        if matches!(target, Target::Folder(_)) {
            // This has the new shards removed.
            let _ = client.cancel_reshard(name).await;
            session.close().await;
        } else if interrupt.is_signalled() {
            return Err(error).context("the server carries on resharding; --cancel stops it");
        }
        return Err(error);
    }
    session.close().await;
    let now = counted(shards.into(), "shard");
    if before == shards {
        say(format_args!("{target} has {now} already."));
    } else {
        let time = duration(started.elapsed().as_secs_f64());
        say(format_args!("Resharded {target} in {time}, from {before} to {now}."));
    }
    Ok(())
}
