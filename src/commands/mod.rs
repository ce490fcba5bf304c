//! One file a command.

mod backup;
mod bench;
mod build;
mod cluster;
mod compact;
mod completions;
mod coordinator;
mod delete;
mod demo;
mod drop;
mod export;
mod get;
mod info;
mod list;
mod man;
mod node;
mod plan;
mod rebuild;
mod reshard;
mod restore;
mod search;
mod serve;
mod upsert;
mod verify;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Build, search and update an index of generated vectors, with no set-up
    Demo(demo::Args),
    /// Make a collection from files of vectors
    Build(build::Args),
    /// Print the nearest points to each query, one JSON line a query
    Search(search::Args),
    /// Measure recall and speed at several list sizes
    Bench(bench::Args),
    /// Print points by their ids, one JSON line a point
    Get(get::Args),
    /// Store the points of a file, in place of any with the same ids
    Upsert(upsert::Args),
    /// Remove points
    Delete(delete::Args),
    /// Merge the unmerged writes and free the room of deleted points
    Compact(compact::Args),
    /// Build every shard afresh from its live points, while it serves
    Rebuild(rebuild::Args),
    /// Change the number of shards, while it serves
    Reshard(reshard::Args),
    /// Write the live points to a file, in id order
    Export(export::Args),
    /// Copy the compressed files of a collection into a new folder
    Backup(backup::Args),
    /// Make a collection from a backup
    Restore(restore::Args),
    /// Remove a collection with all its points
    Drop(drop::Args),
    /// Show the collections of a server or a folder
    List(list::Args),
    /// Show counts, and bytes by component
    Info(info::Args),
    /// Check every checksum, that every point is reachable, and that replicas agree
    Verify(verify::Args),
    /// Work out the RAM, disk, shards and nodes for a deployment
    Plan(plan::Args),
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
            Self::Demo(args) => demo::run(args).await,
            Self::Build(args) => build::run(args).await,
            Self::Search(args) => search::run(args).await,
            Self::Bench(args) => bench::run(args).await,
            Self::Get(args) => get::run(args).await,
            Self::Upsert(args) => upsert::run(args).await,
            Self::Delete(args) => delete::run(args).await,
            Self::Compact(args) => compact::run(args).await,
            Self::Rebuild(args) => rebuild::run(args).await,
            Self::Reshard(args) => reshard::run(args).await,
            Self::Export(args) => export::run(args).await,
            Self::Backup(args) => backup::run(args).await,
            Self::Restore(args) => restore::run(args).await,
            Self::Drop(args) => drop::run(args).await,
            Self::List(args) => list::run(args).await,
            Self::Info(args) => info::run(args).await,
            Self::Verify(args) => verify::run(args).await,
            Self::Plan(args) => plan::run(args).await,
            Self::Serve(args) => serve::run(args).await,
            Self::Node(args) => node::run(args).await,
            Self::Coordinator(args) => coordinator::run(args).await,
            Self::Cluster(args) => cluster::run(args).await,
            Self::Completions(args) => completions::run(args),
            Self::Man(args) => man::run(args),
        }
    }
}
