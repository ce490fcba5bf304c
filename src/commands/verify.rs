//! `dvs verify`

use std::io::{self, Write};

use anyhow::Result;
use dvs_shared::Verified;

use crate::budget::Budget;
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, counted, notice};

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
    let session = budget.open(&target, &access, "verify it").await?;
    let bar = Bar::new("verifying");
    let Verified { points, shards, replicas } = session.client.verify(&session.name).await?;
    drop(bar);
    if matches!(target, Target::Remote { .. }) {
        name_replicas_that_are_down(&session).await?;
    }
    session.close().await;
    Ok(writeln!(
        io::stdout(),
        "{target} is sound: {} in {}, {} read.",
        counted(points, "point"),
        counted(shards.into(), "shard"),
        counted(replicas.into(), "replica")
    )?)
}

/// A replica stays in sync while its node is down, until a write leaves it behind.
async fn name_replicas_that_are_down(session: &Session) -> Result<()> {
    let name = session.client.describe(&session.name).await?.name;
    let status = session.client.status().await?;
    let is_down = |node: &str| !status.nodes.iter().any(|it| it.name == node && it.alive);
    let collection = status.collections.iter().find(|collection| collection.name == name);
    for (number, shard) in collection.iter().flat_map(|it| &it.shards).enumerate() {
        for replica in shard.replicas.iter().filter(|it| it.in_sync && is_down(&it.node)) {
            notice(format_args!(
                "the replica of shard {number} on node {} was not read, because the node is down",
                replica.node
            ));
        }
    }
    Ok(())
}
