//! Keeps the size of a server's page cache in step with its indexes and the memory that is free.

use std::sync::Arc;
use std::time::Duration;

use dvs_engine::PageCache;
use dvs_shared::metrics::observe_cache;
use tokio::time::sleep;

use crate::reconciler::Reconciler;
use crate::{ShardSettings, blocking};

const INTERVAL: Duration = Duration::from_secs(1);

/// A smaller size than this has probably lost its unit.
const LEAST_LIKELY_BYTES: u64 = 4096;

/// A server's cache, at the size that suits it before any index is open.
pub(crate) fn start_cache(settings: &ShardSettings, build_bytes: u64) -> PageCache {
    if let Some(bytes @ 1..=LEAST_LIKELY_BYTES) = settings.cache_bytes {
        tracing::warn!("--cache is {bytes} bytes, which holds no page; give a unit, as in 8GiB");
    }
    let cache = PageCache::new(0);
    fit(&cache, settings.cache_bytes, build_bytes);
    cache
}

pub(crate) async fn size_cache(reconciler: Arc<Reconciler>) {
    let context = &reconciler.context;
    let Some(cache) = &context.engine.cache else { return std::future::pending().await };
    let chosen_bytes = context.settings.shards.cache_bytes;
    let (build_bytes, mut has_warned) = (context.engine.memory_budget_bytes(), false);
    loop {
        let cache = cache.clone();
        // Giving back gigabytes takes a while, and holds the cache's lock.
        let fitted = blocking::spawn(move || fit(&cache, chosen_bytes, build_bytes)).await;
        if let (Ok(size_bytes), Some(chosen_bytes), false) = (fitted, chosen_bytes, has_warned)
            && size_bytes < chosen_bytes
        {
            tracing::warn!(
                chosen_bytes,
                size_bytes,
                "--cache is more than the memory that is free, so the cache keeps to that"
            );
            has_warned = true;
        }
        sleep(INTERVAL).await;
    }
}

/// Gives the new size. One that was chosen may take the room of builds, but still gives way before
/// the kernel would end the process.
fn fit(cache: &PageCache, chosen_bytes: Option<u64>, build_bytes: u64) -> u64 {
    let size_bytes = match chosen_bytes {
        Some(chosen_bytes) => cache.spare_bytes(0).min(chosen_bytes),
        None => cache.spare_bytes(build_bytes),
    };
    cache.resize(size_bytes);
    observe_cache(cache.held_bytes(), size_bytes);
    size_bytes
}
