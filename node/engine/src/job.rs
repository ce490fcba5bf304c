//! The limits of a long job, and its line to whoever started it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dvs_shared::{Error, Progress, Result, Space};

/// What a build or a step of upkeep may use, and where it reports.
#[derive(Clone)]
pub(crate) struct JobContext {
    pub memory_bytes: u64,
    /// What one sort holds in memory before it uses a scratch file.
    pub sort_bytes: u64,
    /// The uncompressed vectors of one segment.
    pub segment_bytes: u64,
    pub progress: Arc<dyn Fn(Progress) + Send + Sync>,
    pub cancel: Arc<AtomicBool>,
}

impl Default for JobContext {
    fn default() -> Self {
        Self {
            memory_bytes: u64::MAX,
            sort_bytes: 0,
            segment_bytes: 512 << 20,
            progress: Arc::new(|_| {}),
            cancel: Arc::default(),
        }
    }
}

impl JobContext {
    /// The slots of a full segment. Writing and GC must agree on it.
    pub fn full_segment_slots(&self, space: Space) -> u64 {
        (self.segment_bytes / space.vector_bytes().max(32) as u64).max(1)
    }

    /// A part of the job that runs from one share of the whole to another.
    pub fn phase(&self, name: &'static str, from: f32, to: f32) -> Phase<'_> {
        Phase { job: self, name, from, to }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Phase<'a> {
    job: &'a JobContext,
    name: &'static str,
    from: f32,
    to: f32,
}

impl Phase<'_> {
    pub fn memory_bytes(&self) -> u64 {
        self.job.memory_bytes
    }

    /// The stretch of it that these of `total` items take.
    pub fn part(self, items: Range<usize>, total: usize) -> Self {
        Self {
            from: self.fraction(items.start, total),
            to: self.fraction(items.end, total),
            ..self
        }
    }

    fn fraction(&self, done: usize, total: usize) -> f32 {
        self.from + (self.to - self.from) * done as f32 / total.max(1) as f32
    }

    /// Reports progress, and fails if the job was cancelled.
    pub fn reached(&self, done: usize, total: usize) -> Result<()> {
        if self.job.cancel.load(Ordering::Relaxed) {
            return Err(Error::unavailable(format_args!("cancelled while {}", self.name)));
        }
        let fraction = self.fraction(done, total);
        (self.job.progress)(Progress { phase: self.name.to_owned(), fraction });
        Ok(())
    }
}
