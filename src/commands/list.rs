//! `dvs list`

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::{BoolishValueParser, OsStringValueParser, TypedValueParser};
use dvs_node::ShardSettings;
use dvs_shared::CollectionInfo;
use indicatif::HumanCount;
use serde::Serialize;

use crate::target::{Access, Target, parse_coordinator};
use crate::terminal::{bytes, notice};
use crate::vectors::{self, FirstDense};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A server, as dvs://HOST:PORT, or a folder that holds collections
    #[arg(value_name = "URL|FOLDER", default_value = ".")]
    #[arg(value_parser = OsStringValueParser::new().try_map(Place::parse))]
    place: Place,
    /// Print one JSON array
    #[arg(long, env = "DVS_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
    #[command(flatten)]
    access: Access,
}

#[derive(Clone, Debug)]
enum Place {
    Server(String),
    Folder(PathBuf),
}

impl Place {
    fn parse(text: OsString) -> dvs_shared::Result<Self> {
        match text.to_str().filter(|text| text.contains("://")) {
            Some(url) => parse_coordinator(url).map(Self::Server),
            None => Ok(Self::Folder(text.into())),
        }
    }
}

/// A collection that cannot be read is listed all the same, with the cause in place of figures.
#[derive(Serialize)]
struct Entry {
    name: String,
    aliases: Vec<String>,
    #[serde(flatten)]
    figures: Option<Figures>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct Figures {
    points: u64,
    #[serde(flatten)]
    first_dense: FirstDense,
    vectors: Vec<serde_json::Value>,
    #[serde(skip)]
    description: String,
    shards: u32,
    replicas: u32,
    disk_bytes: u64,
}

impl Entry {
    fn new(name: String, aliases: Vec<String>, info: dvs_shared::Result<CollectionInfo>) -> Self {
        let figures = info.as_ref().ok().map(|info| Figures {
            points: info.points(),
            first_dense: FirstDense::of(&info.config.schema()),
            vectors: vectors::as_json(&info.config.schema()),
            description: vectors::describe_all(&info.config.schema()),
            shards: info.config.shards,
            replicas: info.config.replicas,
            disk_bytes: info.bytes().total(),
        });
        Self { name, aliases, figures, error: info.err().map(|error| error.to_string()) }
    }
}

pub async fn run(Args { place, json, access }: Args) -> Result<()> {
    let entries = match place {
        Place::Server(address) => on_server(&address, &access).await?,
        Place::Folder(folder) => in_folder(&folder).await?,
    };
    let mut out = io::stdout().lock();
    if json {
        writeln!(out, "{}", serde_json::to_string(&entries)?)?;
    } else if entries.is_empty() {
        notice("there are no collections");
    } else {
        write_table(&mut out, &entries)?;
    }
    Ok(())
}

async fn on_server(address: &str, access: &Access) -> Result<Vec<Entry>> {
    let client = access.connect(address).await?;
    let mut aliases: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (alias, collection) in client.aliases().await? {
        aliases.entry(collection).or_default().push(alias);
    }
    let mut entries = Vec::new();
    for name in client.collections().await? {
        let (own, info) = (aliases.remove(&name).unwrap_or_default(), client.info(&name).await);
        entries.push(Entry::new(name, own, info));
    }
    Ok(entries)
}

/// The collections in `folder`, or the one that it is. One is open at a time, to bound memory.
async fn in_folder(folder: &Path) -> Result<Vec<Entry>> {
    let mut paths = vec![folder.to_owned()];
    if !dvs_cluster::is_collection(folder) {
        paths = fs::read_dir(folder)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
            .with_context(|| folder.display().to_string())?;
        paths.retain(|path| dvs_cluster::is_collection(path));
        paths.sort();
    }
    let mut entries = Vec::new();
    for path in paths {
        let name = path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned();
        entries.push(Entry::new(name, Vec::new(), folder_info(path).await));
    }
    Ok(entries)
}

async fn folder_info(path: PathBuf) -> dvs_shared::Result<CollectionInfo> {
    let session = Target::Folder(path).open(&Access::default(), ShardSettings::default()).await?;
    let info = session.client.info(&session.name).await;
    session.close().await;
    info
}

fn write_table(out: &mut impl Write, entries: &[Entry]) -> io::Result<()> {
    let title = |entry: &Entry| match &entry.aliases[..] {
        [] => entry.name.clone(),
        aliases => format!("{} ({})", entry.name, aliases.join(", ")),
    };
    let width = entries.iter().map(|entry| title(entry).chars().count()).fold(4, usize::max);
    let described = entries.iter().flat_map(|entry| &entry.figures);
    let room = described.map(|it| it.description.chars().count()).fold(20, usize::max);
    writeln!(
        out,
        "{:width$} {:>14}  {:<room$} shards  replicas     on disk",
        "name", "points", "vectors"
    )?;
    for entry in entries {
        write!(out, "{:width$} ", title(entry))?;
        let Some(Figures { points, description, shards, replicas, disk_bytes, .. }) =
            &entry.figures
        else {
            writeln!(out, " {}", entry.error.as_deref().unwrap_or_default())?;
            continue;
        };
        let (points, size) = (HumanCount(*points).to_string(), bytes(*disk_bytes));
        writeln!(out, "{points:>14}  {description:<room$} {shards:>6}  {replicas:>8} {size:>11}")?;
    }
    Ok(())
}
