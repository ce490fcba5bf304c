//! Lets a command's writes wait for a merge that takes longer than a node holds a write back.

use std::time::{Duration, Instant};

use dvs_shared::{ErrorKind, Result};

const PATIENCE: Duration = Duration::from_secs(3600);
const PAUSE: Duration = Duration::from_millis(100);

/// Repeats `write` while it is refused as an overload, for up to an hour.
pub async fn patiently(write: impl AsyncFn() -> Result<()>) -> Result<()> {
    let started = Instant::now();
    loop {
        match write().await {
            Err(error) if error.kind() == ErrorKind::Overloaded && started.elapsed() < PATIENCE => {
                tokio::time::sleep(PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use dvs_shared::Error;

    use super::*;

    #[tokio::test]
    async fn a_write_waits_out_an_overload_but_no_other_failure() {
        for last in [Ok(()), Err(Error::unavailable("the buffer is full, and merging it fails"))] {
            let tries = Cell::new(0);
            let write = async || match tries.replace(tries.get() + 1) {
                0..3 => Err(Error::overloaded("the buffer is full")),
                _ => last.clone(),
            };
            assert_eq!((patiently(write).await, tries.get()), (last, 4));
        }
    }
}
