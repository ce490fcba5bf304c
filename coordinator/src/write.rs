//! Checks a write whole, and then sends each shard's part to its primary.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use dvs_shared::transport::flatten;
use dvs_shared::{
    Error, ErrorKind, MAX_BATCH_BYTES, MAX_BATCH_POINTS, Point, PointId, Record, RequestId, Result,
    Schema, Selection, VectorEdit, Version, Write,
};
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;

use crate::routing::Route;

/// Its points have been through [`pack_points`] or [`pack_records`].
#[tracing::instrument(level = "debug", skip_all, fields(collection = route.name))]
pub(crate) async fn write(mut route: Route<'_>, write: Write) -> Result<()> {
    route.peers = &route.router.write_peers;
    let parts: Vec<_> = match write {
        Write::Upsert(points) => {
            let parts = route.split(points, |point| point.id).into_iter();
            parts.map(|(shard, points)| (shard, Write::Upsert(points))).collect()
        }
        Write::Delete(selection) => split(&route, selection, Write::Delete)?,
        Write::EditPayloads(selection, edit) => {
            edit.check()?;
            split(&route, selection, |part| Write::EditPayloads(part, edit.clone()))?
        }
        Write::UpsertIf(points, condition) => {
            let parts = route.split(points, |point| point.id).into_iter();
            parts.map(|(shard, part)| (shard, Write::UpsertIf(part, condition.clone()))).collect()
        }
        Write::EditVectors(_, VectorEdit::Set(points)) => {
            split_vectors(&route, points, VectorEdit::Set)
        }
        Write::EditVectors(_, VectorEdit::SetIf(points, filter)) => {
            split_vectors(&route, points, |part| VectorEdit::SetIf(part, filter.clone()))
        }
        Write::EditVectors(selection, edit) => {
            split(&route, selection, |part| Write::EditVectors(part, edit.clone()))?
        }
    };
    // Every retry carries the same id, so a shard applies the write once however late one arrives.
    let request = RequestId(rand::random());
    let writes = parts.iter().map(|(shard, write)| write_part(&route, *shard, request, write));
    let (outcomes, mut moved, mut failure) = (join_all(writes).await, Vec::new(), None);
    for ((_, part), outcome) in parts.into_iter().zip(outcomes) {
        match outcome {
            Ok(Outcome::Applied) => {}
            Ok(Outcome::Moved(next)) => moved.push((next, part)),
            Err(error) => drop(failure.get_or_insert(error)),
        }
    }
    // A write by filter has the same part for each shard.
    moved.dedup_by(|(_, part), _| {
        use Selection::Filter;
        matches!(
            part,
            Write::Delete(Filter(_))
                | Write::EditPayloads(Filter(_), _)
                | Write::EditVectors(Filter(_), _)
        )
    });
    // Each takes an id of its own, since several may go to one new shard.
    let again = moved.into_iter().map(|(route, part)| write_again(route, part));
    failure.into_iter().map(Err).chain(join_all(again).await).collect()
}

fn write_again(route: Route<'_>, part: Write) -> BoxFuture<'_, Result<()>> {
    Box::pin(write(route, part))
}

enum Outcome<'a> {
    Applied,
    /// The shard has been replaced without having applied the write. This is the way to the new ones.
    Moved(Route<'a>),
}

/// A delete by filter or an edit can outlast several primaries. The route's time for retries runs
/// from the first refusal, so it starts anew after an attempt that has used up much of it.
async fn write_part<'a>(
    route: &Route<'a>,
    shard: usize,
    request: RequestId,
    write: &Write,
) -> Result<Outcome<'a>> {
    let may_be_long = matches!(
        write,
        Write::Delete(Selection::Filter(_)) | Write::EditPayloads(..) | Write::EditVectors(..)
    );
    let attempt_began = Mutex::new(None);
    // New shards do not know the old ones' requests, so they would apply one of these a second time.
    let doubtful_attempts = &AtomicU32::new(0);
    loop {
        let outcome = route.on_primary(shard, |to| {
            *attempt_began.lock() = Some(Instant::now());
            doubtful_attempts.fetch_add(1, Relaxed);
            async move {
                let reply = to.node.write(to.context, to.replica, request, write.clone());
                flatten(reply.await).inspect_err(|refusal| {
                    doubtful_attempts.fetch_sub(refusal.is_not_applied().into(), Relaxed);
                })
            }
        });
        let error = match outcome.await {
            Err(error) if error.kind() == ErrorKind::Unavailable => error,
            outcome => return outcome.map(|()| Outcome::Applied),
        };
        match route.after_cutover() {
            Some(next) if doubtful_attempts.load(Relaxed) == 0 => return Ok(Outcome::Moved(next)),
            Some(_) => return Err(error.at("the write may have been applied, or not")),
            None if !may_be_long => return Err(error),
            None => {}
        }
        if Instant::now() >= route.deadline {
            return Err(Error::unavailable(format_args!(
                "shard {shard} did not finish within the time limit; if it has begun the write, it \
                 goes on with it"
            )));
        }
        if attempt_began.lock().take().is_none_or(|at| at.elapsed() < route.retry_timeout / 2) {
            return Err(error);
        }
    }
}

fn split(
    route: &Route<'_>,
    selection: Selection,
    write: impl Fn(Selection) -> Write,
) -> Result<Vec<(usize, Write)>> {
    let Selection::Ids(ids) = selection else {
        return Ok(route.shards().map(|shard| (shard, write(selection.clone()))).collect());
    };
    check_count(ids.len())?;
    let parts = route.split(ids, |id| *id).into_iter();
    Ok(parts.map(|(shard, ids)| (shard, write(Selection::Ids(ids)))).collect())
}

fn split_vectors(
    route: &Route<'_>,
    points: Vec<Point>,
    edit: impl Fn(Vec<Point>) -> VectorEdit,
) -> Vec<(usize, Write)> {
    let parts = route.split(points, |point| point.id).into_iter().map(|(shard, points)| {
        let ids = Selection::Ids(points.iter().map(|point| point.id).collect());
        (shard, Write::EditVectors(ids, edit(points)))
    });
    parts.collect()
}

pub(crate) fn check_count(points: usize) -> Result<()> {
    if points <= MAX_BATCH_POINTS {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "the batch has {points} points, and the limit is {MAX_BATCH_POINTS}"
    )))
}

/// Points that a user gave, as the collection stores them.
pub(crate) fn pack_points(route: &Route<'_>, points: Vec<Point>) -> Result<Vec<Point>> {
    pack(route, points, |point| point.id, Schema::pack_point)
}

pub(crate) fn pack_records(route: &Route<'_>, records: Vec<Record>) -> Result<Vec<Point>> {
    if records.iter().any(|record| record.vectors().next().is_none()) {
        route.router.catalog.map().require(Version::V2, "a point without a vector")?;
    }
    pack(route, records, Record::id, Schema::pack)
}

/// Refuses a batch that is too large or has one bad row, before any shard sees a part of it.
fn pack<T>(
    route: &Route<'_>,
    rows: Vec<T>,
    id: impl Fn(&T) -> PointId,
    pack: impl Fn(&Schema, T) -> Result<Point>,
) -> Result<Vec<Point>> {
    check_count(rows.len())?;
    let (schema, mut size_bytes) = (route.config().schema(), 0);
    let mut checked = |row: T| {
        let mut point = pack(&schema, row)?;
        schema.check_point(&point)?;
        size_bytes += point.size_bytes();
        schema.add_text_vectors(&mut point).map(|()| point)
    };
    let points = rows.into_iter().enumerate().map(|(at, row)| {
        let id = id(&row);
        checked(row).map_err(|error| error.at(format_args!("row {at} (id {id})")))
    });
    let points = points.collect::<Result<_>>()?;
    if size_bytes <= MAX_BATCH_BYTES {
        return Ok(points);
    }
    Err(Error::invalid(format_args!(
        "the batch has {size_bytes} bytes of vectors and payloads, and the limit is {MAX_BATCH_BYTES}"
    )))
}
