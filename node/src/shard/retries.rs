//! When to try again what has failed, and when to stop trying.

use std::time::Duration;

use dvs_shared::Error;
use tokio::time::Instant;

/// A task that has failed this often in a row waits until something asks for it anew.
pub(super) const MAX_ATTEMPTS: u32 = 5;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The pause after so many failures in a row.
pub(super) fn back_off(failures: u32) -> Duration {
    FIRST_PAUSE.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1))).min(LONGEST_PAUSE)
}

/// A run of failures.
#[derive(Clone)]
pub(super) struct Failures {
    pub count: u32,
    pub error: Error,
    pub at: Instant,
}

impl Failures {
    pub fn after(earlier: Option<&Self>, error: Error, at: Instant) -> Self {
        Self { count: earlier.map_or(0, |earlier| earlier.count).saturating_add(1), error, at }
    }

    pub fn gave_up(&self) -> bool {
        self.count >= MAX_ATTEMPTS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit() {
        let pauses_ms = [1, 2, 3, 7, u32::MAX].map(|failures| back_off(failures).as_millis());
        assert_eq!(pauses_ms, [100, 200, 400, 5000, 5000]);
    }
}
