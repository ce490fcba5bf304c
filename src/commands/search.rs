//! `dvs search`

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use dvs_files::{write_id, write_payload};
use dvs_shared::{Hit, MAX_LIST, SearchResponse};
use futures::{StreamExt, TryStreamExt};

use crate::querying::{self, Effort, QueryFlags, parse_recall};
use crate::target::Target;
use crate::terminal::notice;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The list size: larger is slower, and finds more of the true neighbours [default: by k]
    #[arg(long, env = "DVS_LIST", value_name = "L")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_LIST)))]
    list: Option<u32>,
    /// The share of the true neighbours to find, from 0.5 to 0.999, in place of a list size
    #[arg(long, env = "DVS_RECALL", value_name = "R", value_parser = parse_recall)]
    #[arg(conflicts_with = "list")]
    recall: Option<f32>,
    /// Also print the payload of each hit
    #[arg(long, env = "DVS_PAYLOADS", value_parser = clap::builder::BoolishValueParser::new())]
    payloads: bool,
    #[command(flatten)]
    querying: QueryFlags,
}

pub async fn run(args: Args) -> Result<()> {
    let (session, input) = args.querying.open().await?;
    let tuning = &args.querying.tuning;
    let (client, name) = (tuning.client(&session), &session.name);
    let space = client.describe(name).await?.config.space;
    let batching = tuning.batching(space.dimension);
    match (&args.querying.target, tuning.cache) {
        (_, None) => {}
        (Target::Folder(_), _) => client.reset_cache(name, tuning.cache_bytes(&session)).await?,
        (Target::Remote { .. }, _) => notice("a server keeps the --cache that it was started with"),
    }

    let effort = args.list.map(Effort::List).or(args.recall.map(Effort::Recall));
    let mut answers = querying::queries(&input, space)
        .chunks(batching.queries_a_call)
        .map(async |queries| {
            let mut request = tuning.request(queries.into_iter().collect::<Result<_>>()?, effort);
            request.fields.payload = args.payloads;
            anyhow::Ok(client.search(name, request).await?)
        })
        .buffered(batching.calls);
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout());
    while let Some(answer) = answers.try_next().await? {
        for hits in &answer.hits {
            write_line(&mut out, hits, args.payloads.then_some(&answer))?;
        }
    }
    out.flush()?;
    drop(answers);
    session.close().await;
    Ok(())
}

fn write_line<W: Write>(
    out: &mut W,
    hits: &[Hit],
    points: Option<&SearchResponse>,
) -> io::Result<()> {
    let list = |out: &mut W, before: &str, item: &dyn Fn(&mut W, &Hit) -> io::Result<()>| {
        out.write_all(before.as_bytes())?;
        for (at, hit) in hits.iter().enumerate() {
            out.write_all(if at == 0 { b"" } else { b"," })?;
            item(out, hit)?;
        }
        out.write_all(b"]")
    };
    list(out, r#"{"ids":["#, &|out, hit| write_id(out, hit.id))?;
    list(out, r#","distances":["#, &|out, hit| Ok(serde_json::to_writer(out, &hit.distance)?))?;
    if let Some(points) = points {
        list(out, r#","payloads":["#, &|out, hit| {
            let payload = points.point(hit.id).and_then(|point| point.payload.as_deref());
            write_payload(out, payload.unwrap_or(b"null"))
        })?;
    }
    out.write_all(b"}\n")
}
