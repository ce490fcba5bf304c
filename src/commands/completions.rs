//! `dvs completions`

use std::io::{self, Write};

use clap::CommandFactory;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The shell that will load the script
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    // The generator panics if it cannot write, so it gets memory and not the pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut crate::Cli::command(), "dvs", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
