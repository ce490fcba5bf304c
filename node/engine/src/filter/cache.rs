//! A least-recently-used cache that is bounded in bytes.

use std::borrow::Borrow;
use std::hash::Hash;

use lru::LruCache;

/// Charged for each entry beyond its stated size, so that tiny ones are bounded too.
const ENTRY_BYTES: usize = 512;

pub(super) struct Cache<K: Hash + Eq, V> {
    entries: LruCache<K, (V, usize)>,
    size_bytes: usize,
    limit_bytes: usize,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    pub fn new(limit_bytes: usize) -> Self {
        Self { entries: LruCache::unbounded(), size_bytes: 0, limit_bytes }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(key).map(|(value, _)| value)
    }

    /// The newest entry stays even if it alone is over the limit: on a huge shard, a repeated
    /// filter must still be cheap.
    pub fn insert(&mut self, key: K, value: V, size_bytes: usize) {
        let size_bytes = size_bytes + ENTRY_BYTES;
        self.size_bytes += size_bytes;
        if let Some((_, replaced_bytes)) = self.entries.put(key, (value, size_bytes)) {
            self.size_bytes -= replaced_bytes;
        }
        while self.size_bytes > self.limit_bytes && self.entries.len() > 1 {
            self.size_bytes -= self.entries.pop_lru().map_or(0, |(_, (_, bytes))| bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_entry_makes_room() {
        let mut cache = Cache::new(2 * (ENTRY_BYTES + 10));
        cache.insert(1, 'a', 10);
        cache.insert(2, 'b', 10);
        cache.insert(1, 'c', 10);
        cache.insert(3, 'd', 10);
        assert_eq!([1, 2, 3].map(|key| cache.get(&key).copied()), [Some('c'), None, Some('d')]);
        assert_eq!(cache.size_bytes(), 2 * (ENTRY_BYTES + 10));
    }
}
