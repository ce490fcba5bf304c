//! Paces the copies of one node, so that they leave the disk and the network to queries.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

pub(crate) struct Throttle {
    bytes_per_second: u64,
    free_at: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), free_at: Instant::now().into() }
    }

    /// Waits until the bytes before these have had their time.
    pub async fn admit(&self, size_bytes: u64) {
        let cost = Duration::from_secs_f64(size_bytes as f64 / self.bytes_per_second as f64);
        let turn = {
            let mut free_at = self.free_at.lock();
            let turn = Instant::now().max(*free_at);
            *free_at = turn + cost;
            turn
        };
        if turn > Instant::now() {
            sleep_until(turn).await;
        }
    }
}
