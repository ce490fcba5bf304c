//! `dvs compact`

use std::time::Duration;

use anyhow::Result;

use crate::budget::Budget;
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, bytes, say};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { target, budget, access }: Args) -> Result<()> {
    let session = budget.open(&target, &access, "compact it").await?;
    let (client, name) = (&session.client, &session.name);
    let before = client.info(name).await?.bytes().total();
    with_progress(&session, "compacting", client.compact(name)).await?;
    let after = client.info(name).await?.bytes().total();
    session.close().await;
    say(format_args!("Compacted {target} from {} to {}.", bytes(before), bytes(after)));
    Ok(())
}

/// Waits for `work`, and meanwhile shows how far the shards' merges and collections have come.
pub async fn with_progress<T>(
    session: &Session,
    phase: &str,
    work: impl Future<Output = dvs_shared::Result<T>>,
) -> Result<T> {
    let watch = async {
        let (mut bar, mut last_fraction) = (Bar::new(phase), 0.0);
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let shards = session.client.info(&session.name).await.map(|info| info.shards);
            let running = shards.into_iter().flatten().filter_map(|shard| shard.progress);
            let Some(slowest) = running.min_by(|a, b| a.fraction.total_cmp(&b.fraction)) else {
                continue;
            };
            if std::mem::replace(&mut last_fraction, slowest.fraction) > slowest.fraction {
                bar = Bar::new(phase);
            }
            bar.show(slowest);
        }
    };
    tokio::select! {
        outcome = work => Ok(outcome?),
        never = watch => never,
    }
}
