//! The long jobs that run on a partition: where they compute, their progress, and cancelling them.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use dvs_shared::{Error, Progress, Result, Upkeep};
use parking_lot::Mutex;
use rayon::ThreadPool;

use super::settings::{PoolFor, Settings};
use crate::job::JobContext;

/// The most that one sort holds in memory.
const MAX_SORT_BYTES: u64 = 512 << 20;

/// The kinds of upkeep.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaintenanceTask {
    Flush,
    Join,
    Consolidate,
    Gc,
    Index,
    Rebuild,
}

impl MaintenanceTask {
    /// In the order in which to try them.
    pub const ALL: [Self; 6] =
        [Self::Flush, Self::Join, Self::Consolidate, Self::Gc, Self::Index, Self::Rebuild];

    /// One such task, as the public counts have it.
    pub(super) fn upkeep(self, bytes: u64) -> Upkeep {
        let none = Upkeep::default();
        match self {
            Self::Flush | Self::Join | Self::Consolidate => {
                Upkeep { merges: 1, merge_bytes: bytes, ..none }
            }
            Self::Gc => Upkeep { collections: 1, gc_bytes: bytes, ..none },
            Self::Index => Upkeep { build_bytes: bytes, ..none },
            Self::Rebuild => Upkeep { builds: 1, build_bytes: bytes, ..none },
        }
    }
}

impl fmt::Display for MaintenanceTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Flush => "flush",
            Self::Join => "join of runs",
            Self::Consolidate => "consolidation",
            Self::Index => "payload indexing",
            Self::Gc => "garbage collection",
            Self::Rebuild => "build",
        })
    }
}

pub(super) struct Jobs {
    pool: Option<Arc<ThreadPool>>,
    pool_for: Option<Arc<PoolFor>>,
    /// The limits that each job starts from.
    pub limits: JobContext,
    /// Oldest first.
    running: Mutex<Vec<Weak<Job>>>,
    all_cancelled: AtomicBool,
}

/// A job counts as running while this lives.
pub(super) struct Job {
    pub task: MaintenanceTask,
    pub started: Instant,
    pool: Option<Arc<ThreadPool>>,
    pub context: JobContext,
    progress: Arc<Mutex<Progress>>,
}

impl Jobs {
    pub fn new(settings: &Settings) -> Self {
        let limits = JobContext {
            memory_bytes: settings.memory_budget_bytes(),
            segment_bytes: settings.segment_bytes.max(1),
            ..JobContext::default()
        };
        let (running, all_cancelled) = Default::default();
        Self {
            pool: settings.pool.clone(),
            pool_for: settings.pool_for.clone(),
            limits,
            running,
            all_cancelled,
        }
    }

    pub fn start(&self, task: MaintenanceTask, memory_bytes: Option<u64>) -> Result<Arc<Job>> {
        let progress =
            Arc::new(Mutex::new(Progress { phase: "reading points".into(), fraction: 0.0 }));
        let shown = progress.clone();
        let memory_bytes = memory_bytes.unwrap_or(self.limits.memory_bytes);
        let context = JobContext {
            memory_bytes,
            sort_bytes: (memory_bytes / 8).min(MAX_SORT_BYTES),
            progress: Arc::new(move |now| *shown.lock() = now),
            cancel: Arc::default(),
            ..self.limits.clone()
        };
        let pool = self.pool_for.as_ref().map(|pool_for| pool_for(task)).transpose()?;
        let pool = pool.or_else(|| self.pool.clone());
        let mut running = self.running.lock();
        context.cancel.store(self.all_cancelled(), Ordering::Relaxed);
        let job = Arc::new(Job { task, started: Instant::now(), pool, context, progress });
        running.retain(|job| job.strong_count() > 0);
        running.push(Arc::downgrade(&job));
        job.check().map(|()| job)
    }

    /// That of the oldest running job.
    pub fn progress(&self) -> Option<Progress> {
        self.running.lock().iter().find_map(Weak::upgrade).map(|job| job.progress.lock().clone())
    }

    pub fn cancel(&self, which: impl Fn(MaintenanceTask) -> bool) {
        for job in self.running.lock().iter().filter_map(Weak::upgrade) {
            job.context.cancel.fetch_or(which(job.task), Ordering::Relaxed);
        }
    }

    /// Also cancels those that start later.
    pub fn cancel_all(&self) {
        self.all_cancelled.store(true, Ordering::Relaxed);
        self.cancel(|_| true);
    }

    pub fn all_cancelled(&self) -> bool {
        self.all_cancelled.load(Ordering::Relaxed)
    }
}

impl Job {
    /// Runs heavy work on the pool. It must take no lock that a writer waits for, since the
    /// pool's threads may have a low priority.
    pub fn compute<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.check()?;
        match &self.pool {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    /// Fails if the job was cancelled.
    pub fn check(&self) -> Result<()> {
        if self.context.cancel.load(Ordering::Relaxed) {
            return Err(Error::unavailable(format_args!("the {} was cancelled", self.task)));
        }
        Ok(())
    }
}
