//! One file a command.

mod completions;
mod man;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Print the completion script for a shell
    Completions(completions::Args),
    /// Write the manual pages into a folder
    Man(man::Args),
}

impl Command {
    /// Servers run on every core, and log what they do.
    pub fn is_server(&self) -> bool {
        false
    }

    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Completions(args) => completions::run(args),
            Self::Man(args) => man::run(args),
        }
    }
}
