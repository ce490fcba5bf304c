//! Strict mode's limits on operations a minute, as token buckets.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use parking_lot::Mutex;

use super::{Access, ApiError, ApiResult};

/// A bucket holds this much time's worth, so one that was left alone as long is like a new one.
const PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Rates(Mutex<HashMap<(String, Access), Bucket>>);

struct Bucket {
    /// The part of it that was empty at that time.
    used: f64,
    at: Instant,
}

impl Rates {
    pub fn spend(&self, key: (&str, Access), operations: usize, per_minute: u64) -> ApiResult<()> {
        self.spend_at(Instant::now(), key, operations as f64 / per_minute as f64).map_err(|wait| {
            let kind = if key.1 == Access::Read { "reads" } else { "writes" };
            let message = format_args!("strict mode allows {per_minute} {kind} a minute");
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, message).retry_after(wait)
        })
    }

    /// Takes a `share` of the bucket, or says how long it is until that is there.
    fn spend_at(
        &self,
        now: Instant,
        (name, access): (&str, Access),
        share: f64,
    ) -> Result<(), Duration> {
        let (mut buckets, key) = (self.0.lock(), (name.to_owned(), access));
        if !buckets.contains_key(&key) {
            buckets.retain(|_, bucket| now - bucket.at < PERIOD);
        }
        let bucket = buckets.entry(key).or_insert(Bucket { used: 0.0, at: now });
        let used = (bucket.used - (now - bucket.at).div_duration_f64(PERIOD)).max(0.0) + share;
        // The shares of a whole bucket may add up to a little more.
        if used > 1.0 + 1e-9 {
            return Err(PERIOD.mul_f64((used - 1.0).min(1.0)));
        }
        *bucket = Bucket { used, at: now };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_refills_over_a_minute_and_is_forgotten_once_it_is_full() {
        let (rates, start) = (Rates::default(), Instant::now());
        let spend = |name, seconds| {
            rates.spend_at(start + Duration::from_secs(seconds), (name, Access::Read), 0.25)
        };
        assert_eq!([0; 4].map(|seconds| spend("a", seconds)), [Ok(()); 4]);
        assert_eq!(spend("a", 0), Err(Duration::from_secs(15)));
        assert_eq!([spend("b", 0), spend("a", 15)], [Ok(()); 2]);
        assert!(spend("a", 16).is_err());
        assert_eq!(spend("c", 80), Ok(()));
        assert_eq!(rates.0.lock().len(), 1);
    }
}
