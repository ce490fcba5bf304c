//! `dvs man`

use std::fs;
use std::path::PathBuf;

use clap::CommandFactory;
use dvs_shared::Error;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to write dvs.1, dvs-build.1 and the rest
    dir: PathBuf,
}

pub fn run(Args { dir }: Args) -> anyhow::Result<()> {
    fs::create_dir_all(&dir)
        .and_then(|()| clap_mangen::generate_to(crate::Cli::command(), &dir))
        .map_err(|error| Error::io(&dir, error).into())
}
