//! `dvs verify`

use std::io::{self, Write};

use anyhow::Result;
use dvs_shared::Verified;

use crate::budget::Budget;
use crate::target::{Access, Target};
use crate::terminal::{Bar, counted};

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
    session.close().await;
    Ok(writeln!(
        io::stdout(),
        "{target} is sound: {} in {}, {} read.",
        counted(points, "point"),
        counted(shards.into(), "shard"),
        counted(replicas.into(), "replica")
    )?)
}
