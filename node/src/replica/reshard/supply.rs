//! Gives a new shard its share of this replica's points, and of its log.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use dvs_engine::{Partition, View};
use dvs_shared::service::{ChangePage, HashRange, PointStream, Refusal, Reply};
use dvs_shared::{Change, Entry, Error, MAX_SHARDS, Point, Position, Result};
use parking_lot::Mutex;

use crate::blocking;
use crate::replica::Replica;

const PAGE_BYTES: usize = 4 << 20;

/// A page of changes becomes as many entries, and each keeps a view until it is committed.
const MAX_PAGE_CHANGES: usize = 256;

/// A stream sends what it has after this long, and so finds out whether its reader is still there.
const MAX_PAGE_TIME: Duration = Duration::from_secs(1);

/// A stream pins files, so one whose reader has gone must not stay.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

const MAX_STREAMS: usize = 16;

/// `None` ends a stream.
type Page = Result<Option<Vec<Point>>>;

/// The streams that a replica has open, each with the time of its last read.
#[derive(Default)]
pub(crate) struct PointStreams(Mutex<HashMap<u64, (Receiver<Page>, Instant)>>);

impl PointStreams {
    fn open(&self, view: Arc<View>, range: HashRange) -> Reply<u64> {
        let (mut streams, number) = (self.0.lock(), rand::random());
        streams.retain(|_, (_, read_at)| read_at.elapsed() < IDLE_LIMIT);
        if streams.len() >= MAX_STREAMS {
            return Err(Refusal::misdirected(format_args!(
                "{MAX_STREAMS} streams are open already"
            )));
        }
        let (sender, pages) = crossbeam_channel::bounded(1);
        streams.insert(number, (pages, Instant::now()));
        tokio::task::spawn_blocking(move || {
            let end = send_points(&view, range, &sender).map(|()| None);
            drop(view);
            let _ = sender.send_timeout(end, IDLE_LIMIT);
        });
        Ok(number)
    }

    async fn read(&self, number: u64) -> Page {
        let closed = || Error::unavailable("the stream of points is no longer open");
        let pages = self.0.lock().get_mut(&number).map(|(pages, read_at)| {
            *read_at = Instant::now();
            pages.clone()
        });
        let pages = pages.ok_or_else(closed)?;
        let receive = move || match pages.recv_timeout(2 * MAX_PAGE_TIME) {
            Ok(page) => page,
            Err(RecvTimeoutError::Timeout) => Ok(Some(Vec::new())),
            Err(RecvTimeoutError::Disconnected) => Err(closed()),
        };
        let page = blocking::run(receive).await;
        if !matches!(page, Ok(Some(_))) {
            self.0.lock().remove(&number);
        }
        page
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Reads in the order of the files, which is many times faster than by id.
fn send_points(view: &View, range: HashRange, pages: &Sender<Page>) -> Result<()> {
    let send = |points| {
        let sent = pages.send_timeout(Ok(Some(points)), IDLE_LIMIT);
        sent.map_err(|_| Error::unavailable("nobody reads the stream of points"))
    };
    let (mut points, mut size_bytes, mut began) = (Vec::new(), 0, Instant::now());
    view.for_each_point(|point| {
        if range.contains(point.id) {
            size_bytes += size_of_val(point) + point.size_bytes();
            points.push(point.clone());
        }
        if size_bytes >= PAGE_BYTES || began.elapsed() >= MAX_PAGE_TIME {
            send(mem::take(&mut points))?;
            (size_bytes, began) = (0, Instant::now());
        }
        Ok(())
    })?;
    send(points)
}

impl Replica {
    pub async fn open_points(
        &self,
        range: HashRange,
        cursor: Position,
    ) -> Reply<Option<PointStream>> {
        // Were the log trimmed past the cursor, that would show only after hours of building.
        if self.log_needed_after(&self.record()).is_none_or(|kept| kept > cursor.seq) {
            return Err(Refusal::misdirected("the replica does not keep its log yet"));
        }
        if self.read_changes(range, Some(cursor)).await?.is_none() {
            return Ok(None);
        }
        let partition = &self.readable()?.partition;
        let (view, build_bytes) = (partition.view(), partition.build_disk_bytes());
        let build_bytes = build_bytes.saturating_add(2 * partition.info().bytes.payloads);
        let points = view.count(None)?;
        Ok(Some(PointStream { number: self.point_streams.open(view, range)?, points, build_bytes }))
    }

    pub async fn read_points(&self, stream: u64) -> Reply<Option<Vec<Point>>> {
        self.triage(self.point_streams.read(stream).await)
    }

    pub async fn read_changes(
        &self,
        range: HashRange,
        cursor: Option<Position>,
    ) -> Reply<Option<ChangePage>> {
        if range.shard >= range.shards || range.shards > MAX_SHARDS {
            return Err(Error::invalid(format_args!("there is no such shard as {range:?}")).into());
        }
        let shard = self.readable()?;
        let committed = shard.partition.log_state().committed;
        match cursor.filter(|cursor| *cursor != committed) {
            None => Ok(Some(page_of(Vec::new(), range, committed, committed))),
            Some(cursor) if cursor.seq > committed.seq => {
                Err(Refusal::misdirected("the replica has not committed so much yet"))
            }
            Some(cursor) => {
                let read = move |partition: &Partition| {
                    let is_own = cursor == partition.log_state().start
                        || partition.epoch_at(cursor.seq) == Some(cursor.epoch);
                    let entries = partition.read_log(cursor.seq, PAGE_BYTES as u64)?;
                    Ok(entries.filter(|_| is_own).map(|it| page_of(it, range, cursor, committed)))
                };
                self.triage(shard.call(read).await)
            }
        }
    }
}

/// What the committed ones of `entries`, which follow `cursor`, do to `range`.
fn page_of(
    entries: Vec<Entry>,
    range: HashRange,
    cursor: Position,
    committed: Position,
) -> ChangePage {
    let (mut changes, mut through) = (Vec::new(), cursor);
    for Entry { position, mut change, .. } in entries {
        if position.seq > committed.seq || changes.len() >= MAX_PAGE_CHANGES {
            break;
        }
        through = position;
        match &mut change {
            Change::Upsert(points) | Change::SetPayloads(points) => {
                points.retain(|point| range.contains(point.id));
            }
            Change::Delete(ids) => ids.retain(|id| range.contains(*id)),
        }
        // A large one stays alone, since it may be just within the limit of an entry.
        let added_bytes = size_bytes(&change);
        match (changes.last_mut().filter(|_| added_bytes <= PAGE_BYTES), change) {
            _ if added_bytes == 0 => {}
            (Some(Change::Upsert(last)), Change::Upsert(points))
            | (Some(Change::SetPayloads(last)), Change::SetPayloads(points)) => last.extend(points),
            (Some(Change::Delete(last)), Change::Delete(ids)) => last.extend(ids),
            (_, change) => changes.push(change),
        }
        if added_bytes > PAGE_BYTES {
            break;
        }
    }
    ChangePage { changes, through, is_last: through.seq == committed.seq }
}

fn size_bytes(change: &Change) -> usize {
    match change {
        Change::Upsert(points) | Change::SetPayloads(points) => {
            points.iter().map(|point| size_of_val(&point.id) + point.size_bytes()).sum()
        }
        Change::Delete(ids) => size_of_val(&ids[..]),
    }
}

#[cfg(test)]
mod tests {
    use dvs_shared::{Epoch, PointId, Seq};

    use super::*;

    fn at(seq: u64) -> Position {
        Position { epoch: Epoch(1), seq: Seq(seq) }
    }

    fn entries(changes: impl IntoIterator<Item = Change>) -> Vec<Entry> {
        let entry = |(seq, change)| Entry { position: at(seq), request: None, change };
        (1..).zip(changes).map(entry).collect()
    }

    fn upsert(ids: &[PointId]) -> Change {
        Change::Upsert(ids.iter().map(|&id| Point { id, vector: vec![1], payload: None }).collect())
    }

    #[test]
    fn a_page_keeps_the_order_of_its_own_committed_changes_and_joins_the_like() {
        let range = HashRange { shard: 1, shards: 2 };
        let (own, other): (Vec<_>, Vec<_>) =
            (0..20_u64).map(PointId::from).partition(|id| range.contains(*id));
        let log = entries([
            upsert(&[own[0], other[0]]),
            Change::Delete(vec![other[0]]),
            upsert(&[own[1]]),
            Change::Delete(vec![own[0]]),
            upsert(&[own[0]]),
            upsert(&[own[2]]),
        ]);
        let changes = vec![upsert(&own[..2]), Change::Delete(vec![own[0]]), upsert(&own[..1])];
        let expected = ChangePage { changes, through: at(5), is_last: true };
        assert_eq!(page_of(log, range, at(0), at(5)), expected);
    }

    #[test]
    fn a_page_that_is_cut_short_says_where() {
        let (all, id) = (HashRange { shard: 0, shards: 1 }, PointId::from(7));
        let log = entries((0..1000).flat_map(|_| [upsert(&[id]), Change::Delete(vec![id])]));
        let page = page_of(log, all, at(0), at(2000));
        assert_eq!((page.changes.len(), page.through, page.is_last), (256, at(256), false));
    }
}
