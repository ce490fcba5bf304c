//! The cache of checked pages of graphs, vectors, payloads and payload indexes, still compressed.
//!
//! A node's partitions share one [`PageCache`]. A partition that has none to share, or that was
//! given a size of its own, uses a pool of its own. Streaming reads never come here.

mod frames;
mod pool;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{FileKind, PageNo};
use crate::memory::Memory;
pub(super) use frames::Pin;
use pool::{FRAME_BYTES, PageTable, Pool};

/// One cache, under one budget, for all the partitions that are opened with a clone of it.
#[derive(Clone)]
pub struct PageCache(Arc<Shared>);

struct Shared {
    pool: Pool,
    budget: Mutex<Budget>,
}

#[derive(Default)]
struct Budget {
    size_bytes: u64,
    /// The part that partitions have as pools of their own.
    lent_bytes: u64,
    /// Of all its partitions together.
    needs: Needs,
}

/// What a partition's live index needs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Needs {
    /// The RAM that it takes without a cache.
    pub index_bytes: u64,
    /// The size of its cache if none was chosen and none is shared.
    pub cache_bytes: u64,
}

impl PageCache {
    /// An empty cache of up to `size_bytes`, and at most 2 TiB. It takes its memory as it fills.
    pub fn new(size_bytes: u64) -> Self {
        let cache = Self(Arc::new(Shared { pool: Pool::new(true), budget: Mutex::default() }));
        cache.resize(size_bytes);
        cache
    }

    /// Changes the budget. Pages beyond it go at once, and their memory returns to the system.
    pub fn resize(&self, size_bytes: u64) {
        let mut budget = self.0.budget.lock();
        budget.size_bytes = size_bytes;
        self.0.pool.resize(size_bytes.saturating_sub(budget.lent_bytes));
    }

    /// The budget that memory allows now beside its partitions' indexes and `build_bytes`. It is no
    /// less than their own caches would be.
    #[doc(hidden)]
    pub fn spare_bytes(&self, build_bytes: u64) -> u64 {
        let Needs { index_bytes, cache_bytes } = self.0.budget.lock().needs;
        let reserved_bytes = build_bytes.saturating_add(index_bytes);
        Memory::now().spare_bytes(reserved_bytes, self.held_bytes()).max(cache_bytes)
    }

    /// The budget.
    pub fn size_bytes(&self) -> u64 {
        self.0.budget.lock().size_bytes
    }

    /// What it holds now, with all that is set aside for partitions that have a size of their own.
    pub fn held_bytes(&self) -> u64 {
        let lent_bytes = self.0.budget.lock().lent_bytes;
        lent_bytes + self.0.pool.held_bytes()
    }

    /// Sets `own` to `wanted_bytes`, or to as much of that as the budget has left.
    fn lend(&self, own: &Pool, wanted_bytes: u64) {
        let mut budget = self.0.budget.lock();
        let others_bytes = budget.lent_bytes - own.limit_bytes();
        own.resize(wanted_bytes.min(budget.size_bytes.saturating_sub(others_bytes)));
        budget.lent_bytes = others_bytes + own.limit_bytes();
        self.0.pool.resize(budget.size_bytes.saturating_sub(budget.lent_bytes));
    }
}

/// One partition's part in the cache.
pub(crate) struct PartitionCache {
    own: Pool,
    shared: Option<PageCache>,
    uses_own: AtomicBool,
    sizes: Mutex<Sizes>,
    tables: Mutex<Vec<Weak<PageTable>>>,
    held: Arc<AtomicU64>,
}

#[derive(Default)]
struct Sizes {
    chosen_bytes: Option<u64>,
    needs: Needs,
}

impl PartitionCache {
    pub fn new(shared: Option<PageCache>) -> Self {
        let (uses_own, sizes, tables, held) = Default::default();
        Self { own: Pool::new(false), shared, uses_own, sizes, tables, held }
    }

    /// Removes the partition's pages. With a size, it has a pool of its own from now on.
    pub fn reset(&self, size_bytes: Option<u64>) {
        let mut sizes = self.sizes.lock();
        sizes.chosen_bytes = size_bytes;
        self.uses_own.store(size_bytes.is_some(), Relaxed);
        let tables: Vec<_> = self.tables.lock().iter().filter_map(Weak::upgrade).collect();
        tables.iter().for_each(|table| self.remove(table));
        self.apply(&sizes);
    }

    pub fn set_needs(&self, needs: Needs) {
        let mut sizes = self.sizes.lock();
        let old = std::mem::replace(&mut sizes.needs, needs);
        let Some(shared) = &self.shared else { return self.apply(&sizes) };
        let all = &mut shared.0.budget.lock().needs;
        all.index_bytes = all.index_bytes - old.index_bytes + needs.index_bytes;
        all.cache_bytes = all.cache_bytes - old.cache_bytes + needs.cache_bytes;
    }

    pub fn held_bytes(&self) -> u64 {
        self.held.load(Relaxed) * FRAME_BYTES
    }

    fn apply(&self, sizes: &Sizes) {
        match &self.shared {
            Some(shared) => shared.lend(&self.own, sizes.chosen_bytes.unwrap_or(0)),
            None => self.own.resize(sizes.chosen_bytes.unwrap_or(sizes.needs.cache_bytes)),
        }
    }

    fn remove(&self, table: &PageTable) {
        self.own.remove(table);
        self.shared.iter().for_each(|shared| shared.0.pool.remove(table));
    }

    #[inline]
    fn pool(&self) -> &Pool {
        match &self.shared {
            Some(shared) if !self.uses_own.load(Relaxed) => &shared.0.pool,
            _ => &self.own,
        }
    }
}

impl Drop for PartitionCache {
    fn drop(&mut self) {
        self.set_needs(Needs::default());
        self.shared.iter().for_each(|shared| shared.lend(&self.own, 0));
    }
}

/// One open file's part in the cache. Its pages go when it is dropped.
pub(super) struct FileCache {
    partition: Arc<PartitionCache>,
    table: Arc<PageTable>,
}

impl FileCache {
    /// The pages of a kind of file that searches do not read are never kept.
    pub fn new(partition: &Arc<PartitionCache>, kind: FileKind, pages: u32) -> Self {
        use FileKind::{Graph, PayloadIndex, Payloads, Postings, Vectors};
        let pages = if matches!(kind, Graph | Vectors | Payloads | PayloadIndex | Postings) {
            pages
        } else {
            0
        };
        let table = Arc::new(PageTable::new(pages, kind == Graph, partition.held.clone()));
        let mut tables = partition.tables.lock();
        tables.retain(|table| table.strong_count() > 0);
        tables.push(Arc::downgrade(&table));
        Self { partition: partition.clone(), table }
    }

    /// The RAM that it takes even with no page in the cache.
    pub fn ram_bytes(&self) -> usize {
        self.table.ram_bytes()
    }

    /// Has `pin` hold the page if it is in the cache, and nothing otherwise.
    #[inline]
    pub fn get<'p>(&self, page: PageNo, pin: &'p mut Pin) -> Option<&'p [u8]> {
        pin.release();
        self.partition.pool().get(&self.table, page, pin);
        pin.page()
    }

    /// Tells of checked pages, from `first` on, that had to be read.
    #[inline]
    pub fn offer(&self, first: PageNo, pages: &[u8]) {
        for (bytes, page) in pages.as_chunks().0.iter().zip(first.0..) {
            self.partition.pool().offer(&self.table, PageNo(page), bytes);
        }
    }
}

impl Drop for FileCache {
    fn drop(&mut self) {
        self.partition.remove(&self.table);
    }
}

#[cfg(test)]
mod tests;
