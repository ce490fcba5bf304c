//! `dvs rebuild`

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dvs_shared::MAX_SHARDS;

use crate::budget::Budget;
use crate::interrupt::Interrupt;
use crate::target::{Access, Target};
use crate::terminal::{Bar, bytes, duration, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// Shards to rebuild at the same time
    #[arg(long, env = "DVS_SHARDS_AT_ONCE", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
    shards_at_once: u32,
    /// Stop the rebuild that a server is running
    #[arg(long)]
    cancel: bool,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, shards_at_once, cancel, budget, access }: Args) -> Result<()> {
    let started = Instant::now();
    let session = budget.open(&target, &access, "rebuild it").await?;
    let (client, name) = (&session.client, &session.name);
    if cancel {
        ensure!(client.cancel_rebuild(name).await?, "{target} is not being rebuilt");
        say(format_args!("Cancelled the rebuild of {target}."));
        return Ok(());
    }
    let before = client.info(name).await?;
    if let Target::Folder(folder) = &target {
        budget.check_rebuild(folder, &before)?;
    }

    let rebuilding = async {
        let mut bar = Bar::new("rebuilding");
        Ok(client.rebuild(name, shards_at_once, |progress| bar.show(progress)).await?)
    };
    let interrupt = Interrupt::watch()?;
    if let Err(error) = interrupt.or(rebuilding).await {
        if matches!(target, Target::Folder(_)) {
            // Or the next command to open the folder would carry on with it.
            let _ = client.cancel_rebuild(name).await;
            session.close().await;
        } else if interrupt.is_signalled() {
            return Err(error).context("the server carries on with the rebuild; --cancel stops it");
        }
        return Err(error);
    }
    let after = client.info(name).await?;
    session.close().await;
    say(format_args!(
        "Rebuilt {target} in {}, from {} to {}.",
        duration(started.elapsed().as_secs_f64()),
        bytes(before.bytes().total()),
        bytes(after.bytes().total())
    ));
    Ok(())
}
