//! Watches the disk under a node's data: how much room it has, and whether it still answers.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dvs_shared::{Error, ErrorKind, Result};
use parking_lot::Mutex;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// A disk that has not finished a small write in this long counts as hung.
const HANG_TIME: Duration = Duration::from_secs(10);

/// The log of deletes has one part in this many of the disk kept for it, up to a limit.
const DELETES_ONE_IN: u64 = 16;
const MAX_DELETES_BYTES: u64 = 64 << 20;

/// More than can be written between two probes. This near the reserve, writers measure the disk.
const NEAR_BYTES: u64 = 8 << 30;

/// Writers spend at most one part in this many of the time on measuring.
const MEASURING_ONE_IN: u32 = 20;

/// A count of the files is used again for this many times as long as it took, up to a limit.
const COUNTING_ONE_IN: u32 = 1000;
const MAX_COUNT_AGE: Duration = Duration::from_secs(60);

/// What the files under a quota took when they were last counted.
struct Count {
    used_bytes: u64,
    /// Of the file system at that time.
    free_blocks: u64,
    valid_until: Instant,
}

/// The size of the file system, or of the node's quota on it, and the room there.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// With less than this free, no points are added.
    pub reserve_bytes: u64,
}

/// The room that one open replica needs for a merge or a GC. It counts until it is dropped.
pub(crate) struct Reservation(Arc<AtomicU64>);

impl Reservation {
    pub fn set(&self, bytes: u64) {
        self.0.store(bytes, Ordering::Relaxed);
    }
}

pub(crate) struct DiskMonitor {
    folder: PathBuf,
    quota_bytes: Option<u64>,
    count: Mutex<Option<Count>>,
    usage: Mutex<Usage>,
    reservations: Mutex<Vec<Weak<AtomicU64>>>,
    /// When a writer may measure again. Whoever measures holds the lock.
    measure_after: Mutex<Instant>,
    probing_since: Mutex<Option<Instant>>,
}

impl DiskMonitor {
    /// Probes on a thread of its own, which a hung disk may keep. Only with `writes` does it write
    /// to `folder`. The disk counts as full once `folder` holds `quota_bytes`.
    pub fn start(folder: &Path, quota_bytes: Option<u64>, writes: bool) -> Result<Arc<Self>> {
        let monitor = Arc::new(Self {
            folder: folder.into(),
            quota_bytes,
            count: Mutex::default(),
            usage: Mutex::default(),
            reservations: Mutex::default(),
            measure_after: Instant::now().into(),
            probing_since: Mutex::default(),
        });
        let weak = Arc::downgrade(&monitor);
        let thread = std::thread::Builder::new().name("dvs-disk".into());
        thread.spawn(move || probe_forever(&weak, writes)).map_err(Error::unavailable)?;
        Ok(monitor)
    }

    pub fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    /// The reserve covers the largest of the reservations.
    pub fn reserve(&self) -> Reservation {
        let bytes = Arc::default();
        self.reservations.lock().push(Arc::downgrade(&bytes));
        Reservation(bytes)
    }

    pub fn has_room(&self) -> bool {
        let Usage { free_bytes, reserve_bytes, .. } = self.usage();
        free_bytes >= reserve_bytes
    }

    /// Refuses a write that adds points, while the rest of the room is kept for deletes and GC.
    pub fn check_room(&self) -> Result<()> {
        self.check_room_for(0, format_args!("is full"))
    }

    /// Refuses a build that would take some of the reserve.
    pub fn check_room_to_build(&self, bytes: u64) -> Result<()> {
        self.check_room_for(bytes, format_args!("has no room for a build of {bytes} bytes"))
    }

    fn check_room_for(&self, bytes: u64, refusal: std::fmt::Arguments) -> Result<()> {
        let Usage { free_bytes, reserve_bytes, .. } = self.usage();
        if free_bytes.saturating_sub(bytes) < reserve_bytes + NEAR_BYTES
            && let Some(mut after) = self.measure_after.try_lock()
            && *after <= Instant::now()
        {
            // If this fails, the last figures stand.
            let _ = self.measure(&mut after);
        }
        let Usage { total_bytes, free_bytes, reserve_bytes } = self.usage();
        if total_bytes == 0 || free_bytes >= reserve_bytes.saturating_add(bytes) {
            return Ok(());
        }
        let cause = format_args!(
            "the disk of {} {refusal}: {free_bytes} bytes are free, and {reserve_bytes} are kept \
             for deletes and garbage collection",
            self.folder.display()
        );
        Err(Error::new(ErrorKind::OutOfSpace, cause))
    }

    pub fn check_responsive(&self) -> Result<()> {
        match self.probing_since.lock().map(|since| since.elapsed()) {
            Some(waited) if waited >= HANG_TIME => Err(Error::unavailable(format_args!(
                "the disk of {} hangs: a write has waited for {} s",
                self.folder.display(),
                waited.as_secs()
            ))),
            _ => Ok(()),
        }
    }

    fn measure(&self, next: &mut Instant) -> io::Result<()> {
        let (began, stats) = (Instant::now(), rustix::fs::statvfs(&self.folder)?);
        let mut total_bytes = stats.f_blocks.saturating_mul(stats.f_frsize);
        let mut free_bytes = stats.f_bavail.saturating_mul(stats.f_frsize);
        if let Some(quota_bytes) = self.quota_bytes {
            total_bytes = total_bytes.min(quota_bytes);
            free_bytes =
                free_bytes.min(quota_bytes.saturating_sub(self.count_files(stats.f_bfree)));
        }
        let mut upkeep_bytes = 0;
        self.reservations.lock().retain(|reservation| {
            let bytes = reservation.upgrade().map(|bytes| bytes.load(Ordering::Relaxed));
            upkeep_bytes = upkeep_bytes.max(bytes.unwrap_or(0));
            bytes.is_some()
        });
        let reserve_bytes = MAX_DELETES_BYTES.min(total_bytes / DELETES_ONE_IN) + upkeep_bytes;
        *self.usage.lock() = Usage { total_bytes, free_bytes, reserve_bytes };
        *next = began + PROBE_INTERVAL.min(began.elapsed() * MEASURING_ONE_IN);
        Ok(())
    }

    /// Counting takes long with many replicas, and is skipped while the file system shows no change.
    fn count_files(&self, free_blocks: u64) -> u64 {
        let (mut count, began) = (self.count.lock(), Instant::now());
        count.take_if(|it| it.free_blocks != free_blocks || it.valid_until <= began);
        let count_anew = || {
            let used_bytes = used_bytes(&self.folder);
            let valid_until = began + MAX_COUNT_AGE.min(began.elapsed() * COUNTING_ONE_IN);
            Count { used_bytes, free_blocks, valid_until }
        };
        count.get_or_insert_with(count_anew).used_bytes
    }

    fn probe(&self, writes: bool) -> io::Result<()> {
        self.measure(&mut self.measure_after.lock())?;
        if writes {
            let mut options = File::options();
            let file =
                options.write(true).create(true).truncate(false).open(self.folder.join("probe"))?;
            file.write_all_at(&[0], 0)?;
            file.sync_data()?;
        }
        Ok(())
    }
}

/// What the files under `folder` take on the disk. Those that go meanwhile do not count.
fn used_bytes(folder: &Path) -> u64 {
    const BLOCK_BYTES: u64 = 512;
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = entries.map(|entry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => used_bytes(&entry.path()),
        Ok(metadata) => metadata.blocks() * BLOCK_BYTES,
        Err(_) => 0,
    });
    sizes.sum()
}

fn probe_forever(monitor: &Weak<DiskMonitor>, writes: bool) {
    while let Some(monitor) = monitor.upgrade() {
        *monitor.probing_since.lock() = Some(Instant::now());
        // A disk that returns errors shows in the writes that meet them.
        let _ = monitor.probe(writes);
        *monitor.probing_since.lock() = None;
        drop(monitor);
        std::thread::sleep(PROBE_INTERVAL);
    }
}
