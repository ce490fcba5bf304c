//! `dvs restore`

use anyhow::{Context, Result};
use dvs_shared::MAX_REPLICAS;

use crate::target::{Access, Target};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("new").required(true))]
pub struct Args {
    /// A folder that `dvs backup` made
    #[arg(value_parser = Target::parser())]
    dir: Target,
    /// The new collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser(), group = "new")]
    target: Option<Target>,
    /// The same as TARGET, as `dvs build` takes it
    #[arg(long, short, value_name = "TARGET", value_parser = Target::parser(), group = "new")]
    out: Option<Target>,
    /// Copies of each shard, each on another node
    #[arg(long, env = "DVS_REPLICAS", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_REPLICAS)))]
    replicas: u32,
    #[command(flatten)]
    access: Access,
}

pub async fn run(Args { dir, target, out, replicas, access }: Args) -> Result<()> {
    let target = target.or(out).context("no target is given")?;
    super::backup::copy(&dir, &target, replicas, &access).await
}
