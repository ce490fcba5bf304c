//! `dvs cluster`: shows a cluster's state, and does what only an operator may decide.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use clap::builder::BoolishValueParser;
use dvs_shared::{
    Client, ClusterStatus, CollectionStatus, LOW_RECALL, Progress, RebuildState, ReplicaStatus,
    ShardStatus,
};

use crate::target::{Access, Target, parse_coordinator};
use crate::terminal::{bytes, counted};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// How long a recovery waits for the replicas to be whole, once the nodes follow etcd again.
const RECOVERY_WAIT: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Show nodes, shards, replicas and work in progress
    Status {
        #[command(flatten)]
        coordinator: Coordinator,
        /// Print one JSON object
        #[arg(long, env = "DVS_JSON", value_parser = BoolishValueParser::new(), help_heading = None)]
        json: bool,
    },
    /// Move every replica off a node, and wait for that
    Drain {
        #[command(flatten)]
        coordinator: Coordinator,
        /// The node's name or address, as `dvs cluster status` shows them
        #[arg(help_heading = None)]
        node: String,
        /// Return at once; the cluster carries on
        #[arg(long, help_heading = None)]
        no_wait: bool,
        /// Let the node take replicas again
        #[arg(long, help_heading = None)]
        cancel: bool,
    },
    /// Write etcd's records again from what the nodes hold, after it was lost or restored
    Recover {
        #[command(flatten)]
        coordinator: Coordinator,
        /// Print the plan, and change nothing
        #[arg(long, help_heading = None)]
        dry_run: bool,
    },
    /// Let a shard's best copy serve although it is out of sync, when the last in-sync one is gone
    Promote {
        /// The collection
        #[arg(value_name = "dvs://HOST:PORT/NAME", value_parser = Target::parser())]
        target: Target,
        /// The shard's number
        #[arg(long, value_name = "S")]
        shard: u32,
        /// Give up the acknowledged writes that the copy lacks
        #[arg(long, required = true)]
        accept_data_loss: bool,
        #[command(flatten)]
        access: Access,
    },
    /// Remove orphans: copies that a node keeps although the cluster does not use them
    Discard {
        #[command(flatten)]
        coordinator: Coordinator,
        /// Their ids, as `dvs cluster status` shows them
        #[arg(value_name = "ID", required = true, help_heading = None)]
        copies: Vec<String>,
    },
    /// End a rolling upgrade, once every process runs the new release. This cannot be undone
    Upgrade {
        #[command(flatten)]
        coordinator: Coordinator,
    },
}

#[derive(Debug, clap::Args)]
struct Coordinator {
    /// A coordinator's RPC address
    #[arg(value_name = "dvs://HOST:PORT", value_parser = parse_coordinator)]
    address: String,
    #[command(flatten)]
    access: Access,
}

impl Coordinator {
    async fn connect(&self) -> dvs_shared::Result<Client> {
        self.access.connect(&self.address).await
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Status { coordinator, json } => {
            let status = coordinator.connect().await?.status().await?;
            let text =
                if json { serde_json::to_string(&status)? + "\n" } else { describe(&status) };
            Ok(io::stdout().write_all(text.as_bytes())?)
        }
        Action::Drain { coordinator, node, no_wait, cancel } => {
            let client = coordinator.connect().await?;
            let node = client.set_draining(&node, !cancel).await?;
            if no_wait || cancel { Ok(()) } else { await_drain(&client, &node).await }
        }
        Action::Recover { coordinator, dry_run } => {
            recover(&coordinator.connect().await?, dry_run).await
        }
        Action::Promote { target, shard, access, .. } => {
            let Target::Remote { address, name } = target else {
                anyhow::bail!(
                    "{target} is a folder, which has only one copy: give dvs://HOST:PORT/NAME"
                );
            };
            let client = access.connect(&address).await?;
            let node = client.promote_accepting_data_loss(&name, shard).await?;
            Ok(writeln!(
                io::stdout(),
                "shard {shard} goes on from its copy on {node}; its other copies are kept as orphans"
            )?)
        }
        Action::Discard { coordinator, copies } => {
            Ok(coordinator.connect().await?.discard(copies).await?)
        }
        Action::Upgrade { coordinator } => {
            let (before, after) = coordinator.connect().await?.upgrade().await?;
            let outcome = if before == after {
                format!("the cluster is at version {after} already")
            } else {
                format!("the cluster went from version {before} to version {after}")
            };
            Ok(writeln!(io::stdout(), "{outcome}")?)
        }
    }
}

async fn recover(client: &Client, dry_run: bool) -> anyhow::Result<()> {
    let steps = client.recover(dry_run).await?;
    if steps.is_empty() {
        return Ok(writeln!(io::stdout(), "etcd lacks nothing that the nodes know of")?);
    }
    steps.iter().try_for_each(|step| writeln!(io::stdout(), "{step}"))?;
    if dry_run {
        return Ok(());
    }
    let (mut status, since) = (client.status().await?, Instant::now());
    while !status.healthy && since.elapsed() < RECOVERY_WAIT {
        tokio::time::sleep(POLL_INTERVAL).await;
        status = client.status().await?;
    }
    let outcome = if status.healthy { "and healthy" } else { "but not healthy yet:" };
    Ok(write!(io::stdout(), "the cluster is recovered, {outcome}\n{}", describe_problems(&status))?)
}

async fn await_drain(client: &Client, name: &str) -> anyhow::Result<()> {
    let mut shown = None;
    loop {
        let nodes = client.status().await?.nodes;
        let Some(node) = nodes.iter().find(|node| node.name == name && node.replicas > 0) else {
            return Ok(writeln!(io::stdout(), "{name} holds no replica, and can be stopped")?);
        };
        anyhow::ensure!(node.draining, "the drain of {name} was cancelled");
        if shown.replace(node.replicas) != Some(node.replicas) {
            let _ = writeln!(io::stderr(), "replicas left on {name}: {}", node.replicas);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn describe(status: &ClusterStatus) -> String {
    let health = match (status.healthy, status.settled) {
        (true, true) => "healthy",
        (true, false) => "healthy, with work in progress",
        (false, _) => "NOT healthy",
    };
    let controller = status.controller.as_deref().unwrap_or("none");
    let mut rows = vec![
        ["node", "state", "address", "zone", "replicas", "free disk", "release"].map(String::from),
    ];
    for node in &status.nodes {
        let state = if node.alive { "up" } else { "DOWN" };
        let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".into());
        let state = if node.draining { format!("{state}, draining") } else { state.into() };
        rows.push([
            node.name.clone(),
            state,
            or_dash(&node.address),
            or_dash(&node.zone),
            node.replicas.to_string(),
            or_dash(&node.disk_free_bytes.map(bytes)),
            or_dash(&node.release),
        ]);
    }
    let collections: String = status.collections.iter().map(describe_collection).collect();
    let version = status.version.map(|it| format!("; version: {it}")).unwrap_or_default();
    let (nodes, coordinators) = (columns(&rows), describe_coordinators(status));
    let (problems, orphans) = (describe_problems(status), describe_orphans(status));
    format!(
        "{health}; controller: {controller}{version}\n{problems}\n{nodes}{coordinators}{collections}{orphans}"
    )
}

fn describe_problems(status: &ClusterStatus) -> String {
    let line = |problem: &String| format!("- {}\n", problem.replace(char::is_control, " "));
    status.problems.iter().map(line).collect()
}

fn describe_orphans(status: &ClusterStatus) -> String {
    let mut rows = vec![["id", "node", "collection", "shard", "size"].map(String::from)];
    for node in &status.nodes {
        rows.extend(node.orphans.iter().map(|orphan| {
            let collection = orphan.collection.clone().unwrap_or_else(|| "?".into());
            let shard = orphan.shard.map_or("?".into(), |shard| shard.to_string());
            [orphan.id.clone(), node.name.clone(), collection, shard, bytes(orphan.size_bytes)]
        }));
    }
    if rows.len() == 1 {
        return String::new();
    }
    format!(
        "\norphans, kept until `dvs cluster recover` or `dvs cluster discard`\n{}",
        columns(&rows)
    )
}

fn describe_coordinators(status: &ClusterStatus) -> String {
    if status.coordinators.is_empty() {
        return String::new();
    }
    let mut rows = vec![["coordinator", "release"].map(String::from)];
    rows.extend(status.coordinators.iter().map(|it| [it.address.clone(), it.release.clone()]));
    format!("\n{}", columns(&rows))
}

fn describe_collection(collection: &CollectionStatus) -> String {
    let rebuild = collection.rebuild.as_ref();
    let state = match rebuild.map(|rebuild| (&rebuild.state, &rebuild.progress)) {
        _ if collection.loading => "; loading".into(),
        Some((RebuildState::Running, progress)) => format!("; rebuilding, {}", percent(progress)),
        Some((RebuildState::Failed(error), _)) => format!("; the last rebuild failed: {error}"),
        Some((RebuildState::Cancelled, _)) => "; the last rebuild was cancelled".into(),
        _ => String::new(),
    };
    let (name, replicas) = (&collection.name, collection.replicas);
    let (shards, reshard) = (describe_shards(&collection.shards), describe_reshard(collection));
    format!("\ncollection {name}; replicas wanted: {replicas}{state}\n{shards}{reshard}")
}

fn describe_reshard(collection: &CollectionStatus) -> String {
    let Some(reshard) = &collection.reshard else { return String::new() };
    let what = format!("resharding to {}", counted(reshard.shards.into(), "shard"));
    match &reshard.state {
        RebuildState::Running => {
            format!("{what}, {}\n{}", percent(&reshard.progress), describe_shards(&reshard.targets))
        }
        RebuildState::Failed(error) => format!("the last {what} failed: {error}\n"),
        RebuildState::Cancelled => format!("the last {what} was cancelled\n"),
        _ => String::new(),
    }
}

fn describe_shards(shards: &[ShardStatus]) -> String {
    let mut rows =
        vec![["shard", "epoch", "node", "role", "points", "seq", "recall", ""].map(String::from)];
    let number = |number: Option<u64>| number.map_or("-".into(), |number| number.to_string());
    for (index, shard) in shards.iter().enumerate() {
        for replica in &shard.replicas {
            let role = match (replica.primary, replica.in_sync) {
                (true, _) => "primary",
                (false, true) => "backup",
                (false, false) => "OUT OF SYNC",
            };
            let (points, seq) = (number(replica.points), number(replica.seq));
            let (index, epoch) = (index.to_string(), shard.epoch.to_string());
            rows.push([
                index,
                epoch,
                replica.node.clone(),
                role.into(),
                points,
                seq,
                replica.recall.map_or("-".into(), |recall| format!("{recall:.3}")),
                remarks(replica),
            ]);
        }
    }
    columns(&rows)
}

fn remarks(replica: &ReplicaStatus) -> String {
    let leaving = replica.leaving.then(|| "leaving".into());
    let low = replica.recall.filter(|it| *it < LOW_RECALL).map(|_| "LOW RECALL".into());
    let remarks = [leaving, low, replica.work.as_ref().map(percent), replica.error.clone()];
    remarks.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn percent(progress: &Progress) -> String {
    format!("{:.0}% ({})", progress.fraction * 100.0, progress.phase)
}

fn columns<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        format!("{}\n", cells.collect::<String>().trim_end().replace(char::is_control, " "))
    };
    rows.iter().map(line).collect()
}
