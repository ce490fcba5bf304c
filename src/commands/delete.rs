//! `dvs delete`

use anyhow::{Context, Result};
use dvs_shared::transport::MAX_CALL_TIME;
use dvs_shared::{Filter, MAX_BATCH_POINTS, Selection};

use super::upsert::{retry_on_overload, settle};
use crate::budget::Budget;
use crate::interrupt::Interrupt;
use crate::selecting::{IdFlags, parse_filter};
use crate::target::{Access, Target};
use crate::terminal::{Bar, counted, say};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
#[command(override_usage = "dvs delete [OPTIONS] <TARGET> <ID...|--ids <FILE>|--filter <JSON>>")]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    #[command(flatten)]
    ids: IdFlags,
    // No environment variable: one that was set for searches must never delete.
    /// Delete the points that match this filter
    #[arg(long, value_name = "JSON", value_parser = parse_filter, group = "which")]
    filter: Option<Filter>,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    access: Access,
}

pub async fn run(args: Args) -> Result<()> {
    let session = args.budget.open(&args.target, &args.access, "write to it").await?;
    let ids = match args.filter {
        Some(_) => Vec::new(),
        None => args.ids.read(&session, |_, _| {}).await?,
    };
    let (client, name) = (session.bulk_client(), &session.name);
    let before = client.count(name, None).await?;

    let interrupt = Interrupt::watch()?;
    let deleting = async {
        let mut bar = Bar::new("deleting");
        if let Some(filter) = args.filter {
            // It is one call, however many points match.
            let client = client.with_timeout(MAX_CALL_TIME);
            retry_on_overload(async || {
                client.delete(name, Selection::Filter(filter.clone())).await
            })
            .await?;
        }
        for (done, batch) in ids.chunks(MAX_BATCH_POINTS).enumerate() {
            bar.set("deleting", (done * MAX_BATCH_POINTS) as f64 / ids.len() as f64);
            retry_on_overload(async || client.delete(name, Selection::Ids(batch.to_vec())).await)
                .await?;
        }
        Ok(())
    };
    interrupt
        .or(deleting)
        .await
        .context("some points may be deleted; it is safe to run this again")?;
    let after = client.count(name, None).await?;
    settle(&session, &interrupt).await;
    session.close().await;
    say(format_args!(
        "{} had {}, and has {after} now.",
        args.target,
        counted(before, "point"),
        after = indicatif::HumanCount(after)
    ));
    Ok(())
}
