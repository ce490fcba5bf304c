//! Lets a command's writes wait for a merge that takes longer than a node holds a write back.

use std::time::Duration;

use dvs_shared::{Error, ErrorKind, Result};

/// A node waits 20 s for room before each refusal, so this is an hour.
const MOST_REFUSALS: u32 = 180;
const PAUSE: Duration = Duration::from_millis(10);

/// Repeats `write` while it is refused because the buffer is full and its merge is under way.
pub async fn patiently(write: impl AsyncFn() -> Result<()>) -> Result<()> {
    let is_merging = |error: &Error| {
        error.kind() == ErrorKind::Unavailable && error.to_string().contains("is being merged")
    };
    for _ in 1..MOST_REFUSALS {
        match write().await {
            Err(error) if is_merging(&error) => tokio::time::sleep(PAUSE).await,
            outcome => return outcome,
        }
    }
    write().await
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn a_write_waits_for_a_running_merge_but_not_for_a_failing_one() {
        let merging = Error::unavailable("shard 1: the buffer is full, and is being merged");
        let failing = Error::unavailable("the buffer is full, and merging it fails");
        for last in [Ok(()), Err(failing)] {
            let tries = Cell::new(0);
            let write = async || match tries.replace(tries.get() + 1) {
                0..3 => Err(merging.clone()),
                _ => last.clone(),
            };
            assert_eq!((patiently(write).await, tries.get()), (last, 4));
        }
    }
}
