//! Watches the disk under a node's data: how much room it has, and whether it still answers.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dvs_shared::{Error, ErrorKind, Result};
use parking_lot::Mutex;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// A disk that has not finished a small write in this long counts as hung.
const HANG_TIME: Duration = Duration::from_secs(10);

/// The room that is kept for deletes.
const MAX_RESERVE_BYTES: u64 = 64 << 20;

/// The file system's size, and the room on it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// With less than this free, no points are added.
    pub reserve_bytes: u64,
}

pub(crate) struct DiskMonitor {
    folder: PathBuf,
    usage: Mutex<Usage>,
    probing_since: Mutex<Option<Instant>>,
}

impl DiskMonitor {
    /// Probes on a thread of its own, which a hung disk may keep. Only with `writes` does it write
    /// to `folder`.
    pub fn start(folder: &Path, writes: bool) -> Result<Arc<Self>> {
        let (usage, probing_since) = Default::default();
        let monitor = Arc::new(Self { folder: folder.into(), usage, probing_since });
        let weak = Arc::downgrade(&monitor);
        let thread = std::thread::Builder::new().name("dvs-disk".into());
        thread.spawn(move || probe_forever(&weak, writes)).map_err(Error::unavailable)?;
        Ok(monitor)
    }

    pub fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    pub fn has_room(&self) -> bool {
        let Usage { free_bytes, reserve_bytes, .. } = self.usage();
        free_bytes >= reserve_bytes
    }

    /// Refuses a write that adds points, while the rest of the room is kept for deletes and GC.
    pub fn check_room(&self) -> Result<()> {
        if self.has_room() {
            return Ok(());
        }
        let Usage { free_bytes, reserve_bytes, .. } = self.usage();
        let cause = format_args!(
            "the disk of {} is full: {free_bytes} bytes are free, and {reserve_bytes} are kept for \
             deletes and garbage collection",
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

    fn probe(&self, writes: bool) -> io::Result<()> {
        let stats = rustix::fs::statvfs(&self.folder)?;
        let total_bytes = stats.f_blocks * stats.f_frsize;
        let reserve_bytes = MAX_RESERVE_BYTES.min(total_bytes / 16);
        let free_bytes = stats.f_bavail * stats.f_frsize;
        *self.usage.lock() = Usage { total_bytes, free_bytes, reserve_bytes };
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
