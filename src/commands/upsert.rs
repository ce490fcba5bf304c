//! `dvs upsert`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dvs_files::Purpose;
use dvs_shared::{ErrorKind, Fields, MAX_BATCH_POINTS, Point, PointId, ScrollRequest, VectorKind};

use crate::budget::Budget;
use crate::input::{self, ReadFlags, Rows};
use crate::interrupt::Interrupt;
use crate::target::{Access, Session, Target};
use crate::terminal::{Bar, counted, notice, say};
use crate::{ids, vectors};

/// A merge may take longer than a node holds a write back.
const RETRY_TIME: Duration = Duration::from_secs(3600);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The collection: a folder, or dvs://HOST:PORT/NAME
    #[arg(value_parser = Target::parser())]
    target: Target,
    /// Files of vectors, or folders of them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Give row i the id N + i [default: the file's ids, else 0]
    #[arg(long, env = "DVS_FIRST_ID", value_name = "N")]
    first_id: Option<u64>,
    /// Number the rows from after the highest integer id, so that they replace nothing
    #[arg(long, env = "DVS_APPEND", conflicts_with = "first_id")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    append: bool,
    /// The dense vector that takes a row's, unless the row names it [default: as in `search`]
    #[arg(long, env = "DVS_USING", value_name = "NAME")]
    using: Option<String>,
    /// The most points in one write [default: about 1 MiB of them]
    #[arg(long, env = "DVS_BATCH", value_name = "POINTS")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_BATCH_POINTS as i64))]
    batch: Option<u32>,
    #[command(flatten)]
    budget: Budget,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    access: Access,
}

pub async fn run(args: Args) -> Result<()> {
    let input = args.reading.input(&args.files, Purpose::Points)?;
    let session = args.budget.open(&args.target, &args.access, "write to it").await?;
    let config = session.client.describe(&session.name).await?.config;
    let (schema, style) = (config.schema(), ids::style_of(&config));
    let input =
        input.with_element(Some(config.space.element)).with_ids(style).for_collection(&schema);
    let using = args.using.as_deref().map(|name| schema.position(name)).transpose()?;
    let using = using.map(|position| schema.vectors()[usize::from(position)].clone());
    ensure!(
        using.iter().all(|it| matches!(it.kind, VectorKind::Dense(_))),
        "--using must name a dense vector"
    );
    let mut source = Rows { input, schema, using, first_id: args.first_id };
    let (rows, has_ids) = check(&source).await?;
    let mut again = "it is safe to run this again".to_owned();
    if args.append {
        ensure!(!has_ids, "the rows have ids of their own; leave out --append, or add --no-ids");
        let first = highest_integer_id(&session).await?.map_or(Some(0), |id| id.checked_add(1));
        let range = first.and_then(|first| Some((first, first.checked_add(rows - 1)?)));
        let (first, last) = range.context("too few ids are left above the highest one")?;
        notice(format_args!("the rows get the ids {first} to {last}"));
        again += &format!(" with --first-id {first} in place of --append");
        source.first_id = Some(first);
    } else if !has_ids
        && args.first_id.is_none()
        && session.client.count(&session.name, None).await? > 0
    {
        notice(format_args!(
            "the rows have no ids, so they replace any points from 0 to {}; \
             --append or --first-id numbers them from elsewhere",
            rows - 1
        ));
    }

    let (interrupt, mut stored) = (Interrupt::watch()?, 0);
    let writing = store(&session, &source, args.batch, &mut stored);
    interrupt
        .or(writing)
        .await
        .with_context(|| format!("the first {stored} of {rows} rows are stored, and {again}"))?;
    settle(&session, &interrupt).await;
    session.close().await;
    say(format_args!("Stored {} in {}.", counted(rows, "point"), args.target));
    Ok(())
}

/// Reads all the input once, so that a bad row stores nothing. Answers the number of rows, and
/// whether they have ids of their own.
async fn check(source: &Rows) -> Result<(u64, bool)> {
    let mut has_ids = false;
    let (mut batches, mut bar, mut rows) = (input::stream(source), Bar::new("checking"), 0);
    while let Some(batch) = batches.recv().await.transpose()? {
        rows += batch.points.len() as u64;
        has_ids = batch.has_ids;
        bar.set("checking", batch.fraction);
    }
    ensure!(rows > 0, "{}: there are no rows", source.input.name());
    Ok((rows, has_ids))
}

/// A scroll only goes upwards, so this halves the range of ids, in at most 65 calls.
async fn highest_integer_id(session: &Session) -> Result<Option<u64>> {
    let (mut highest, mut open) = (None, Some((0, u64::MAX)));
    while let Some((low, high)) = open.filter(|(low, high)| low <= high) {
        let middle = u64::midpoint(low, high);
        let mut request = ScrollRequest::new(1, Fields::NONE);
        request.from = Some(middle.into());
        let page = session.client.scroll(&session.name, request).await?;
        open = match page.points.first().map(|point| point.id) {
            Some(PointId::Number(id)) => {
                highest = Some(id);
                id.checked_add(1).map(|above| (above, high))
            }
            _ => middle.checked_sub(1).map(|below| (low, below)),
        };
    }
    Ok(highest)
}

async fn store(
    session: &Session,
    source: &Rows,
    batch: Option<u32>,
    stored: &mut u64,
) -> Result<()> {
    let client = session.bulk_client();
    let most = batch.map_or(MAX_BATCH_POINTS, |most| most as usize);
    let (mut batches, mut bar) = (input::stream(source), Bar::new("storing"));
    while let Some(batch) = batches.recv().await.transpose()? {
        let mut points = batch.points.into_iter();
        while points.len() > 0 {
            let write: Vec<Point> = points.by_ref().take(most).collect();
            let count = write.len() as u64;
            let send = async || {
                vectors::upsert(&client, &session.name, &source.schema, write.clone()).await
            };
            retry_on_overload(send).await?;
            *stored += count;
        }
        bar.set("storing", batch.fraction);
    }
    Ok(())
}

/// The writes are durable whatever becomes of the merge, so its failure is not the command's.
pub async fn settle(session: &Session, interrupt: &Interrupt) {
    let settled = super::compact::with_progress(session, "merging", session.settle());
    if let Err(error) = interrupt.or(settled).await {
        notice(format_args!("the writes are stored, but not merged yet: {error:#}"));
    }
}

/// Repeats `write` while it is refused as an overload, for up to an hour.
pub async fn retry_on_overload(
    write: impl AsyncFn() -> dvs_shared::Result<()>,
) -> dvs_shared::Result<()> {
    let started = Instant::now();
    loop {
        match write().await {
            Err(error)
                if error.kind() == ErrorKind::Overloaded && started.elapsed() < RETRY_TIME =>
            {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use dvs_shared::Error;

    use super::*;

    #[tokio::test]
    async fn a_write_waits_out_an_overload_but_no_other_failure() {
        for last in [Ok(()), Err(Error::unavailable("the buffer is full, and merging it fails"))] {
            let tries = Cell::new(0);
            let write = async || match tries.replace(tries.get() + 1) {
                0..3 => Err(Error::overloaded("the buffer is full")),
                _ => last.clone(),
            };
            assert_eq!((retry_on_overload(write).await, tries.get()), (last, 4));
        }
    }
}
