//! Reads a whole collection that is open in this process in id order, by an external merge sort.
//!
//! Points lie on disk by nearness, so reading them by id takes a read from the device for each.
//! Here a few threads stream them as they lie and sort them in runs, which are then merged. Runs
//! that do not fit in memory go to files without a name.
//!
//! ```text
//! record   head | vectors | payload
//! head     is a UUID u8 | id [u8; 16] | the vectors' size: u32 | the payload's plus one, or 0: u32
//! ```

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use anyhow::{Context, Result};
use dvs_engine::View;
use dvs_files::held_bytes;
use dvs_shared::{Error, Point, PointId};
use rustix::fs::FallocateFlags;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::budget::MIB;

/// More memory would save little time.
const MAX_MEMORY_BYTES: u64 = 1024 * MIB;
const MAX_THREADS: u64 = 8;
/// A thread is started for each so much memory.
const THREAD_BYTES: u64 = 16 * MIB;
/// The buffer of each run on disk while they are merged.
const READ_BYTES: usize = 32 << 10;
/// The disk that a run gives back at once as it is merged.
const FREED_BYTES: u64 = MIB;
/// The merged points are handed over in pages of this size.
const PAGE_BYTES: usize = 256 << 10;
const HEAD_BYTES: usize = 25;

/// A record's id, and where it is in its run's memory.
type Entry = (PointId, Range<u32>);

pub struct Sorter {
    views: Vec<Arc<View>>,
    /// Where the runs go.
    folder: PathBuf,
    threads: u32,
    /// The threads' runs take half of the memory, and the buffers of the merge a quarter.
    run_bytes: usize,
    max_runs: usize,
    runs: AtomicUsize,
    points_read: AtomicU64,
    is_stopped: AtomicBool,
}

/// Why the points were not sorted.
enum Failure {
    /// Memory or disk is too short, and reading by id needs neither.
    NoRoom(String),
    Read(Error),
    Stopped,
}

impl Sorter {
    pub fn new(views: Vec<Arc<View>>, folder: &Path, memory_bytes: u64) -> Self {
        let memory_bytes = memory_bytes.min(MAX_MEMORY_BYTES);
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
        let threads = (memory_bytes / THREAD_BYTES).clamp(1, cores.min(MAX_THREADS));
        Self {
            views,
            folder: folder.into(),
            threads: threads as u32,
            run_bytes: (memory_bytes / 2 / threads) as usize,
            max_runs: (memory_bytes / 4) as usize / READ_BYTES,
            runs: AtomicUsize::new(0),
            points_read: AtomicU64::new(0),
            is_stopped: AtomicBool::new(false),
        }
    }

    /// Reads every point, and tells `progress` now and then how many it has. Gives the reason
    /// instead if there is too little memory or disk. Dropping the future stops the threads.
    pub async fn sort(self, mut progress: impl FnMut(u64)) -> Result<Result<Sorted, String>> {
        let sorter = StopOnDrop(Arc::new(self));
        let start = |part| {
            let sorter = sorter.0.clone();
            spawn_blocking(move || {
                sorter.sort_part(part).inspect_err(|_| sorter.is_stopped.store(true, Relaxed))
            })
        };
        let mut parts = futures::future::try_join_all((0..sorter.0.threads).map(start));
        let parts = loop {
            match tokio::time::timeout(std::time::Duration::from_millis(200), &mut parts).await {
                Ok(parts) => break parts?,
                Err(_) => progress(sorter.0.points_read.load(Relaxed)),
            }
        };
        let mut runs = Vec::new();
        for part in parts {
            match part {
                Ok(part) => runs.extend(part),
                Err(Failure::Read(error)) => return Err(error.into()),
                Err(Failure::NoRoom(cause)) => return Ok(Err(cause)),
                // Another part has failed, and says why.
                Err(Failure::Stopped) => {}
            }
        }
        Ok(Ok(Sorted { runs }))
    }

    fn sort_part(&self, part: u32) -> Result<Vec<Run>, Failure> {
        let (mut runs, mut file, mut failure) = (Vec::new(), None, None);
        let (mut records, mut entries) = (Vec::with_capacity(self.run_bytes), Vec::<Entry>::new());
        let mut push = |point: &Point| {
            let size_bytes = records.len() + (entries.len() + 1) * size_of::<Entry>();
            if !entries.is_empty() && size_bytes + HEAD_BYTES + point.size_bytes() > self.run_bytes
            {
                runs.push(self.spill(&mut file, &records, &mut entries)?);
                records.clear();
            }
            let start = records.len() as u32;
            encode(point, &mut records);
            entries.push((point.id, start..records.len() as u32));
            if entries.len().is_multiple_of(64) {
                self.points_read.fetch_add(64, Relaxed);
            }
            if self.is_stopped.load(Relaxed) { Err(Failure::Stopped) } else { Ok(()) }
        };
        let read = self.views.iter().try_for_each(|view| {
            view.for_each_point_in(part, self.threads, |point| {
                push(point).map_err(|cause| {
                    failure = Some(cause);
                    Error::unavailable("the sort has stopped")
                })
            })
        });
        read.map_err(|error| failure.unwrap_or(Failure::Read(error)))?;
        entries.sort_unstable_by_key(|entry| entry.0);
        runs.push(Run::InMemory { records, entries: entries.into_iter(), current: 0..0 });
        Ok(runs)
    }

    /// Appends a run to the thread's file, and empties `entries`.
    fn spill(
        &self,
        file: &mut Option<Arc<File>>,
        records: &[u8],
        entries: &mut Vec<Entry>,
    ) -> Result<Run, Failure> {
        if self.runs.fetch_add(1, Relaxed) >= self.max_runs {
            return Err(Failure::NoRoom("--memory is too small".into()));
        }
        entries.sort_unstable_by_key(|entry| entry.0);
        let mut write = || -> io::Result<Run> {
            let file = match file {
                Some(file) => file.clone(),
                None => file.insert(Arc::new(tempfile::tempfile_in(&self.folder)?)).clone(),
            };
            let start = (&*file).stream_position()?;
            let mut out = BufWriter::with_capacity(PAGE_BYTES, &*file);
            entries.iter().try_for_each(|(_, at)| out.write_all(slice(records, at)))?;
            out.into_inner()?;
            let section = Section { file, freed: start, offset: start };
            let (bytes, points) = (BufReader::with_capacity(READ_BYTES, section), entries.len());
            Ok(Run::OnDisk { bytes, points, head: [0; HEAD_BYTES] })
        };
        let run =
            write().map_err(|cause| Failure::NoRoom(format!("{}: {cause}", self.folder.display())));
        entries.clear();
        run
    }
}

struct StopOnDrop(Arc<Sorter>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Relaxed);
    }
}

/// All points, in sorted runs.
pub struct Sorted {
    runs: Vec<Run>,
}

impl Sorted {
    /// Another thread merges the next pages meanwhile.
    pub async fn for_each_page(self, mut each: impl FnMut(Vec<Point>) -> Result<()>) -> Result<()> {
        let (sender, mut pages) = mpsc::channel(2);
        let merging = spawn_blocking(move || self.merge(|page| sender.blocking_send(page).is_ok()));
        while let Some(page) = pages.recv().await {
            each(page)?;
        }
        merging.await?.context("cannot read the sorted points back")
    }

    /// Goes on while `send` says so.
    fn merge(mut self, mut send: impl FnMut(Vec<Point>) -> bool) -> io::Result<()> {
        let mut next = BinaryHeap::new();
        for (number, run) in self.runs.iter_mut().enumerate() {
            next.extend(run.advance()?.map(|id| Reverse((id, number))));
        }
        let (mut page, mut page_bytes) = (Vec::new(), 0);
        while let Some(mut lowest) = next.peek_mut() {
            let run = &mut self.runs[lowest.0.1];
            page.push(run.point()?);
            page_bytes += held_bytes(&page[page.len() - 1..]);
            match run.advance()? {
                Some(id) => lowest.0.0 = id,
                None => drop(PeekMut::pop(lowest)),
            }
            if page_bytes >= PAGE_BYTES {
                page_bytes = 0;
                if !send(std::mem::take(&mut page)) {
                    return Ok(());
                }
            }
        }
        send(page);
        Ok(())
    }
}

/// Points in id order. Only the head of the current one is held, since a payload may be large.
enum Run {
    InMemory { records: Vec<u8>, entries: std::vec::IntoIter<Entry>, current: Range<u32> },
    OnDisk { bytes: BufReader<Section>, points: usize, head: [u8; HEAD_BYTES] },
}

impl Run {
    /// Moves on to the next point, and gives its id.
    fn advance(&mut self) -> io::Result<Option<PointId>> {
        match self {
            Self::InMemory { entries, current, .. } => Ok(entries.next().map(|(id, at)| {
                *current = at;
                id
            })),
            Self::OnDisk { points: 0, .. } => Ok(None),
            Self::OnDisk { bytes, points, head } => {
                *points -= 1;
                bytes.read_exact(head)?;
                Ok(Some(id_in(head)))
            }
        }
    }

    /// Reads the current point. It is called once for each.
    fn point(&mut self) -> io::Result<Point> {
        match self {
            Self::InMemory { records, current, .. } => {
                let (mut record, mut head) = (slice(records, current), [0; HEAD_BYTES]);
                record.read_exact(&mut head)?;
                decode(&head, &mut record)
            }
            Self::OnDisk { bytes, head, .. } => decode(head, bytes),
        }
    }
}

/// One run of a file. What has been read gives its disk back, so the output can take it.
struct Section {
    file: Arc<File>,
    freed: u64,
    offset: u64,
}

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // The buffer may reach into the next run, but a further read shows that it had not.
        if self.offset - self.freed >= FREED_BYTES {
            let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            // A file system that cannot do this frees it all at the end.
            let _ = rustix::fs::fallocate(&*self.file, hole, self.freed, self.offset - self.freed);
            self.freed = self.offset;
        }
        let read = self.file.read_at(buffer, self.offset)?;
        self.offset += read as u64;
        Ok(read)
    }
}

fn slice<'a>(records: &'a [u8], at: &Range<u32>) -> &'a [u8] {
    &records[at.start as usize..at.end as usize]
}

fn encode(point: &Point, out: &mut Vec<u8>) {
    let (is_uuid, id) = match point.id {
        PointId::Number(number) => (0, u128::from(number).to_le_bytes()),
        PointId::Uuid(bytes) => (1, bytes),
    };
    out.push(is_uuid);
    out.extend(id);
    out.extend((point.vector.len() as u32).to_le_bytes());
    out.extend(point.payload.as_ref().map_or(0, |it| it.len() as u32 + 1).to_le_bytes());
    out.extend(&point.vector);
    out.extend(point.payload.as_deref().unwrap_or_default());
}

fn id_in(head: &[u8; HEAD_BYTES]) -> PointId {
    let [is_uuid, id @ .., _, _, _, _, _, _, _, _] = *head;
    match is_uuid {
        0 => PointId::Number(u128::from_le_bytes(id) as u64),
        _ => PointId::Uuid(id),
    }
}

fn decode(head: &[u8; HEAD_BYTES], rest: &mut impl Read) -> io::Result<Point> {
    let mut take = |size_bytes: usize| {
        let mut bytes = vec![0; size_bytes];
        rest.read_exact(&mut bytes).map(|()| bytes)
    };
    let [.., a, b, c, d, e, f, g, h] = *head;
    let vector = take(u32::from_le_bytes([a, b, c, d]) as usize)?;
    let payload_bytes = u32::from_le_bytes([e, f, g, h]);
    let payload = payload_bytes.checked_sub(1).map(|size| take(size as usize)).transpose()?;
    Ok(Point { id: id_in(head), vector, payload })
}

#[cfg(test)]
mod tests {
    use dvs_engine::{Partition, Settings};
    use dvs_shared::{Element, IndexOptions, Metric, Space};

    use super::*;

    fn point(number: u64) -> Point {
        let id = match number % 5 {
            0 => PointId::Uuid((u128::from(number) << 60).to_le_bytes()),
            _ => PointId::Number(number.wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        };
        let text = "x".repeat(if number % 1000 == 1 { 100_000 } else { number as usize % 6000 });
        let payload = (!number.is_multiple_of(3)).then(|| format!(r#"{{"t":"{text}"}}"#).into());
        Point { id, vector: (number as u32).to_le_bytes().into(), payload }
    }

    #[tokio::test]
    async fn points_come_in_id_order_from_memory_and_from_disk_or_the_lack_of_room_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let space = Space { dimension: 4, element: Element::U8, metric: Metric::L2 };
        let shard = |name: &str, numbers: Range<u64>| {
            let (path, options) = (folder.path().join(name), IndexOptions::default());
            let partition = Partition::create(path, space, options, Settings::default()).unwrap();
            partition.upsert(numbers.clone().skip(100).map(point).collect()).unwrap();
            partition.merge().unwrap();
            partition.upsert(numbers.take(200).map(point).collect()).unwrap();
            partition.view()
        };
        let views = vec![shard("a", 0..5000), shard("b", 5000..6001)];
        let mut expected: Vec<_> = (0..6001).map(point).collect();
        expected.sort_by_key(|point| point.id);
        let sort = async |folder: &Path, memory_bytes| {
            Sorter::new(views.clone(), folder, memory_bytes).sort(|_| ()).await.unwrap()
        };
        for (memory_bytes, least_runs) in [(u64::MAX, 1), (3 * MIB, 5)] {
            let sorted = sort(folder.path(), memory_bytes).await.unwrap();
            assert!(sorted.runs.len() >= least_runs);
            let mut found = Vec::new();
            let collect = |page| {
                found.extend(page);
                Ok(())
            };
            sorted.for_each_page(collect).await.unwrap();
            assert!(found == expected, "with {memory_bytes} bytes");
        }
        assert_eq!(sort(folder.path(), MIB / 2).await.err().unwrap(), "--memory is too small");
        let cause = sort(&folder.path().join("missing"), 6 * MIB).await.err().unwrap();
        assert!(cause.contains("missing"), "{cause}");
    }
}
