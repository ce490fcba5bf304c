//! `dvs restore`

use anyhow::Result;
use dvs_shared::MAX_REPLICAS;

use crate::target::{Access, Target};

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
    super::backup::copy(&dir, &target, replicas, &access).await
}
