//! `dvs export`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use dvs_cluster::snapshot::check_same_shards;
use dvs_files::{Contents, Output};
use dvs_shared::{Error, ErrorKind, Point};

use crate::budget::Budget;
use crate::ids;
use crate::interrupt::Interrupt;
use crate::scrolling::{Salvager, Scroller, Skipped};
use crate::sorting::{Sorted, Sorter};
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, counted, notice, say};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// The file to write: .parquet or .jsonl, or without ids and payloads .npy, .*bin or .*vecs.
    /// `-` is JSON Lines on standard output
    file: PathBuf,
    /// The dense vector for a format that holds only one [default: the only one]
    #[arg(long, value_name = "NAME")]
    using: Option<String>,
    /// Write every point that can be read, and count the rest
    #[arg(long)]
    skip_damaged: bool,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    access: Access,
}

pub async fn run(args: Args) -> Result<()> {
    if args.skip_damaged {
        return export_readable(&args).await;
    }
    export_all(&args).await.map_err(|error| match error.downcast_ref::<Error>() {
        Some(cause) if cause.kind() == ErrorKind::Damaged => {
            anyhow!("{error:#}; --skip-damaged exports the points that can be read")
        }
        _ => error,
    })
}

async fn export_all(Args { target, file, using, budget, access, .. }: &Args) -> Result<()> {
    let session = budget.open(target, access, "export it").await?;
    let info = session.client.info(&session.name).await?;
    let memory_bytes = budget.beside(target, &info).engine_bytes();
    let scroller = Scroller::new(&session, &info.config, memory_bytes);
    let contents = Contents {
        schema: info.config.schema(),
        using: using.clone(),
        ids: ids::style_of(&info.config),
        points: info.points(),
        has_uuids: ids::has_uuids(&session).await?,
        buffer_bytes: scroller.window_bytes,
    };

    let interrupt = Interrupt::watch()?;
    let mut export = Export::create(file, contents)?;
    let sorted = interrupt.or(sort(&session, &mut export, memory_bytes)).await?;
    let write = |points| export.write(points);
    match sorted {
        Some(sorted) => interrupt.or(sorted.for_each_page(write)).await?,
        None => interrupt.or(scroller.for_each_page(write)).await?,
    }
    export.finish()?;
    session.close().await;
    Ok(())
}

/// Sorts a folder's points. `None` if they must be read by id, which is several times slower.
async fn sort(
    session: &Session,
    export: &mut Export<'_>,
    memory_bytes: u64,
) -> Result<Option<Sorted>> {
    let Some(views) = session.views().await? else { return Ok(None) };
    let file = std::path::absolute(export.file)?;
    let folder = file.parent().unwrap_or(&file);
    let sorter = Sorter::new(views, folder, memory_bytes);
    let progress = |read| export.bar.set("reading", read as f64 / export.expected.max(1) as f64);
    let sorted = sorter.sort(progress).await?;
    export.bar = Bar::new("exporting");
    Ok(sorted
        .inspect_err(|cause| {
            notice(format_args!("reading by id, which is slower than sorting: {cause}"))
        })
        .ok())
}

async fn export_readable(Args { target, file, using, budget, access, .. }: &Args) -> Result<()> {
    let session = target.open(access, budget.settings()).await?;
    let config = session.client.describe(&session.name).await?.config;
    // There are no figures if a shard cannot be opened.
    let info = session.client.info(&session.name).await.ok();
    let budget = info.as_ref().map_or(*budget, |info| budget.beside(target, info));
    let salvager = Salvager::new(&session, config.shards, budget.engine_bytes());
    let contents = Contents {
        schema: config.schema(),
        using: using.clone(),
        ids: ids::style_of(&config),
        points: info.map_or(0, |info| info.points()),
        has_uuids: salvager.has_uuids().await,
        buffer_bytes: salvager.window_bytes,
    };

    let interrupt = Interrupt::watch()?;
    let mut export = Export::create(file, contents)?;
    let skipped = interrupt.or(salvager.for_each_page(|points| export.write(points))).await?;
    check_same_shards(&session.client, &session.name, &config).await?;
    if export.written == 0
        && let Some((shard, error)) = skipped.shards.first()
    {
        return Err(anyhow!("no point can be read: shard {shard}: {error}"));
    }
    export.finish()?;
    session.close().await;
    report(skipped);
    Ok(())
}

fn report(Skipped { points, unidentified, shards }: Skipped) {
    let bound = if unidentified > 0 { "up to " } else { "" };
    let count = counted(points + unidentified, "damaged point");
    say(format_args!("Skipped {bound}{count}."));
    for (shard, error) in shards {
        say(format_args!("Skipped what could not be read of shard {shard}: {error}"));
    }
}

/// The file that is being written, and its progress bar.
struct Export<'a> {
    file: &'a Path,
    output: Output,
    bar: Bar,
    /// 0 if it is not known.
    expected: u64,
    written: u64,
}

impl<'a> Export<'a> {
    fn create(file: &'a Path, contents: Contents) -> Result<Self> {
        let expected = contents.points;
        let output = Output::create(file, contents).with_context(|| file.display().to_string())?;
        Ok(Self { file, output, bar: Bar::new("exporting"), expected, written: 0 })
    }

    fn write(&mut self, points: Vec<Point>) -> Result<()> {
        self.written += points.len() as u64;
        if self.expected > 0 {
            self.bar.set("exporting", self.written as f64 / self.expected as f64);
        }
        self.output.write(points).with_context(|| self.file.display().to_string())
    }

    fn finish(self) -> Result<()> {
        drop(self.bar);
        let left_out = self.output.finish().with_context(|| self.file.display().to_string())?;
        if left_out > 0 {
            notice(format_args!(
                "left out: {} without the vector; .parquet and .jsonl hold all",
                counted(left_out, "point")
            ));
        }
        say(format_args!(
            "Exported {} to {}.",
            counted(self.written - left_out, "point"),
            self.file.display()
        ));
        Ok(())
    }
}
