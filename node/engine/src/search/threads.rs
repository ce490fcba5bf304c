//! The search threads. Each owns a ring, and works on one query while the others wait for reads.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crossbeam_channel::{Receiver, Sender};
use dvs_shared::{Error, Result};

use super::Job;
use super::query::{Lane, QUERY_PAGES, Scratch};
use crate::io::Ring;

/// The queries that one thread interleaves.
const LANES: usize = 16;
const MOST_READS_HELD: usize = 24;
const MOST_TURNS_HELD: usize = 6;
const MOST_THREADS: usize = 1024;

/// The threads that search a node's partitions. They end when the last clone is dropped.
#[derive(Clone)]
pub struct SearchThreads {
    jobs: Sender<Job>,
}

impl SearchThreads {
    /// Starts from 1 to 1,024 threads. One for each core is best.
    pub fn new(threads: usize) -> Result<Self> {
        if !(1..=MOST_THREADS).contains(&threads) {
            return Err(Error::invalid(format_args!(
                "{threads} search threads are not from 1 to {MOST_THREADS}"
            )));
        }
        let (jobs, queue) = crossbeam_channel::unbounded();
        for _ in 0..threads {
            let queue = queue.clone();
            let thread =
                std::thread::Builder::new().name("dvs-search".into()).spawn(move || run(&queue));
            thread.map_err(|cause| {
                Error::unavailable(format_args!("cannot start a search thread: {cause}"))
            })?;
        }
        Ok(Self { jobs })
    }

    /// The queue has no bound of its own: the caller admits queries.
    pub(crate) fn submit(&self, job: Job) {
        if let Err(refused) = self.jobs.send(job) {
            (refused.0.done)(Err(Error::unavailable("the search threads have stopped")));
        }
    }
}

fn run(queue: &Receiver<Job>) {
    // The ring's memory is taken at the first query, so a process that never searches has none.
    while let Ok(job) = queue.recv() {
        let mut lanes: Vec<Lane> = (0..LANES).map(|lane| Lane::new(lane * QUERY_PAGES)).collect();
        let mut ring = match Ring::new(lanes.len() * QUERY_PAGES) {
            Ok(ring) => ring,
            Err(error) => {
                (job.done)(Err(error));
                continue;
            }
        };
        lanes[0].admit(job);
        if let Err(error) = serve(queue, &mut ring, &mut lanes) {
            tracing::error!(%error, "a search thread is starting again with a new ring");
            drop(ring);
            lanes.into_iter().for_each(|lane| lane.abandon(error.clone()));
        }
    }
}

/// Returns when the queue has closed, or the ring has failed.
fn serve(queue: &Receiver<Job>, ring: &mut Ring, lanes: &mut [Lane]) -> Result<()> {
    let (mut scratch, mut turns_held) = (Scratch::default(), 0);
    loop {
        let mut worked = false;
        for lane in lanes.iter_mut() {
            if lane.is_ready(ring) {
                worked = true;
                if catch_unwind(AssertUnwindSafe(|| lane.advance(ring, &mut scratch))).is_err() {
                    lane.fail(Error::unavailable("the search failed on an internal error"));
                }
            }
        }
        // One new query a turn, so that a thread does not take what an idle one could.
        let all_idle = lanes.iter().all(Lane::is_idle);
        if let Some(lane) = lanes.iter_mut().find(|lane| lane.is_idle()) {
            match if all_idle { queue.recv().ok() } else { queue.try_recv().ok() } {
                Some(job) => lane.admit(job),
                None if all_idle => return Ok(()),
                None => {}
            }
            worked |= !lane.is_idle();
        }
        // Submitting has a high fixed cost, so reads are gathered while there is other work.
        turns_held += 1;
        if !worked || turns_held == MOST_TURNS_HELD || ring.unsubmitted() >= MOST_READS_HELD {
            ring.turn(!worked)?;
            turns_held = 0;
        }
    }
}
