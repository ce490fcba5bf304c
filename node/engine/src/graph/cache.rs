//! An LRU cache of compressed neighbour lists.
//!
//! It keeps them by the page: the lists on one page are of near points, and are wanted together,
//! and an entry for each 50-byte list would spend half of the cache on its own links.

use std::sync::atomic::{AtomicBool, Ordering};

use lru::LruCache;
use parking_lot::Mutex;

use crate::io::{PAGE_BYTES, PageNo};

/// Separate locks, so that search threads seldom meet.
const STRIPES: usize = 8;

/// A page, its node in the LRU list and its share of the hash table.
const ENTRY_BYTES: u64 = PAGE_BYTES as u64 + 80;

#[derive(Default)]
struct Stripe {
    capacity: usize,
    pages: Option<LruCache<PageNo, Box<[u8]>>>,
}

#[derive(Default)]
pub(crate) struct PageCache {
    stripes: [Mutex<Stripe>; STRIPES],
    is_sized: AtomicBool,
}

impl PageCache {
    /// Whether it has been given a size.
    pub fn is_sized(&self) -> bool {
        self.is_sized.load(Ordering::Relaxed)
    }

    /// Empties the cache, and sets its size.
    pub fn reset(&self, size_bytes: u64) {
        self.is_sized.store(true, Ordering::Relaxed);
        let pages = (size_bytes / ENTRY_BYTES) as usize;
        for (i, stripe) in self.stripes.iter().enumerate() {
            let capacity = (pages + i) / STRIPES;
            *stripe.lock() = Stripe { capacity, pages: (capacity > 0).then(LruCache::unbounded) };
        }
    }

    pub fn ram_bytes(&self) -> u64 {
        let held = |stripe: &Mutex<Stripe>| stripe.lock().pages.as_ref().map_or(0, LruCache::len);
        self.stripes.iter().map(held).sum::<usize>() as u64 * ENTRY_BYTES
    }

    /// Copies a page to `out`, if it is here.
    pub fn get(&self, number: PageNo, out: &mut [u8]) -> bool {
        let mut stripe = self.stripes[number.0 as usize % STRIPES].lock();
        let page = stripe.pages.as_mut().and_then(|pages| pages.get(&number));
        page.map(|page| out.copy_from_slice(page)).is_some()
    }

    /// Keeps a checked page.
    pub fn put(&self, number: PageNo, page: &[u8]) {
        let Stripe { capacity, pages: Some(pages) } =
            &mut *self.stripes[number.0 as usize % STRIPES].lock()
        else {
            return;
        };
        if pages.contains(&number) {
            return;
        }
        if pages.len() < *capacity {
            pages.put(number, page.into());
            if let Some(full) =
                std::num::NonZero::new(*capacity).filter(|full| full.get() == pages.len())
            {
                pages.resize(full);
            }
        } else if let Some(oldest) =
            pages.iter_mut().next_back().map(|(_, page)| std::mem::take(page))
        {
            // A full cache reuses the oldest entry's node and, here, its memory.
            let mut memory = oldest;
            memory.copy_from_slice(page);
            pages.push(number, memory);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_page_goes_first() {
        let (cache, mut out) = (PageCache::default(), [0; PAGE_BYTES]);
        cache.reset(2 * STRIPES as u64 * ENTRY_BYTES);
        let number = |i: u8| PageNo(u32::from(i) * STRIPES as u32);
        (0..2).for_each(|i| cache.put(number(i), &[i; PAGE_BYTES]));
        assert!(cache.get(number(0), &mut out));
        cache.put(number(2), &[2; PAGE_BYTES]);
        assert_eq!([0, 1, 2].map(|i| cache.get(number(i), &mut out)), [true, false, true]);
        assert_eq!((out, cache.ram_bytes()), ([2; PAGE_BYTES], 2 * ENTRY_BYTES));
    }
}
