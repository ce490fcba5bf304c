//! One file a command.

mod cluster;
mod completions;
mod coordinator;
mod man;
mod node;
mod serve;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Serve a folder of collections over HTTP and RPC, in one process
    Serve(serve::Args),
    /// Host shard replicas for a cluster
    Node(node::Args),
    /// Answer a cluster's clients, and control its replicas when elected
    Coordinator(coordinator::Args),
    /// Show a cluster's state, or empty one of its nodes
    Cluster(cluster::Args),
    /// Print the completion script for a shell
    Completions(completions::Args),
    /// Write the manual pages into a folder
    Man(man::Args),
}

impl Command {
    /// Servers run on every core, and log what they do.
    pub fn is_server(&self) -> bool {
        matches!(self, Self::Serve(_) | Self::Node(_) | Self::Coordinator(_))
    }

    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(args) => serve::run(args).await,
            Self::Node(args) => node::run(args).await,
            Self::Coordinator(args) => coordinator::run(args).await,
            Self::Cluster(args) => cluster::run(args).await,
            Self::Completions(args) => completions::run(args),
            Self::Man(args) => man::run(args),
        }
    }
}
