//! `dvs drop`

use anyhow::{Result, bail, ensure};

use crate::target::{Access, Target};
use crate::terminal::say;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    #[command(flatten)]
    access: Access,
}

/// The collection is not opened, so that a damaged one can be dropped too.
pub async fn run(Args { target, access }: Args) -> Result<()> {
    match &target {
        Target::Folder(folder) => dvs_cluster::remove_collection(folder)?,
        Target::Remote { address, name } => {
            let client = access.connect(address).await?;
            if let Some(collection) = client.aliases().await?.get(name) {
                bail!("{name:?} is an alias of {collection:?}; drop a collection by its own name");
            }
            ensure!(client.drop_collection(name).await?, "{target} does not exist");
        }
    }
    say(format_args!("Dropped {target}."));
    Ok(())
}
