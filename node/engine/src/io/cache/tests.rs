use std::ops::Range;

use rand::prelude::*;

use super::*;
use crate::io::PAGE_BYTES;

/// A file whose pages are filled with its `mark` and their number.
struct File {
    cache: FileCache,
    mark: u32,
}

impl File {
    fn new(partition: &Arc<PartitionCache>, kind: FileKind, mark: u32) -> Self {
        Self { cache: FileCache::new(partition, kind, 100_000), mark }
    }

    fn page(&self, number: u32) -> Vec<u8> {
        [self.mark, number].map(u32::to_le_bytes).as_flattened().repeat(PAGE_BYTES / 8)
    }

    /// Reads a page as a search does, and tells whether it was a hit.
    fn read(&self, number: u32, pin: &mut Pin) -> bool {
        let found = self.cache.get(PageNo(number), pin);
        match found {
            Some(page) => assert!(page == self.page(number), "page {number} of {}", self.mark),
            None => self.cache.offer(PageNo(number), &self.page(number)),
        }
        found.is_some()
    }

    fn hits(&self, pages: Range<u32>) -> usize {
        pages.filter(|&number| self.read(number, &mut Pin::default())).count()
    }
}

fn partition_of(shared: &PageCache) -> Arc<PartitionCache> {
    Arc::new(PartitionCache::new(Some(shared.clone())))
}

#[test]
fn pages_are_kept_at_first_touch_until_the_budget_is_spent_and_a_dropped_file_frees_its_room() {
    let shared = PageCache::new(20_000 * FRAME_BYTES);
    let [first, second] = [(); 2].map(|()| partition_of(&shared));
    let (old, new) =
        (File::new(&first, FileKind::Vectors, 1), File::new(&second, FileKind::Payloads, 2));
    assert_eq!([old.hits(0..19_000), old.hits(0..19_000)], [0, 19_000]);
    assert_eq!(new.hits(0..5000), 0);
    let held = || {
        [first.held_bytes(), second.held_bytes(), shared.held_bytes()].map(|it| it / FRAME_BYTES)
    };
    assert_eq!(held(), [19_000, 1000, 20_000]);
    drop(old);
    assert_eq!(held(), [0, 1000, 1000]);
    assert_eq!([new.hits(0..20_000), new.hits(0..20_000)], [1000, 20_000]);
}

#[test]
fn pages_that_are_read_once_push_out_none_that_are_in_use() {
    for scanned in [FileKind::Vectors, FileKind::Graph] {
        let partition = partition_of(&PageCache::new(1000 * FRAME_BYTES));
        let (hot, cold) =
            (File::new(&partition, FileKind::Graph, 1), File::new(&partition, scanned, 2));
        assert_eq!([hot.hits(0..800), hot.hits(0..800)], [0, 800]);
        assert_eq!(cold.hits(0..50_000), 0);
        assert_eq!(hot.hits(0..800), 800, "after a scan of {scanned:?}");
    }
}

#[test]
fn a_full_cache_takes_up_a_new_working_set() {
    let partition = partition_of(&PageCache::new(1000 * FRAME_BYTES));
    let file = File::new(&partition, FileKind::Vectors, 1);
    for first in [0, 5000, 10_000] {
        let hits: Vec<_> = (0..8).map(|_| file.hits(first..first + 800)).collect();
        assert_eq!((hits[0], hits[7]), (0, 800), "{hits:?}");
    }
}

#[test]
fn a_pinned_page_outlives_eviction_a_reset_and_its_cache() {
    let shared = PageCache::new(4 * FRAME_BYTES);
    let (partition, mut pin) = (partition_of(&shared), Pin::default());
    let file = File::new(&partition, FileKind::Graph, 1);
    assert!(!file.read(7, &mut pin) && file.read(7, &mut pin));
    file.hits(100..200);
    partition.reset(None);
    assert_eq!((partition.held_bytes(), file.hits(7..8)), (0, 0));
    file.hits(100..200);
    shared.resize(0);
    let expected = file.page(7);
    drop((file, partition, shared));
    assert!(pin.page() == Some(&expected));
}

#[test]
fn a_size_of_its_own_comes_out_of_the_shared_budget_and_goes_back() {
    let shared = PageCache::new(100 * FRAME_BYTES);
    let partitions = [(); 2].map(|()| partition_of(&shared));
    let files = [0, 1].map(|it| File::new(&partitions[it], FileKind::Vectors, it as u32));
    let filled = |it: usize| {
        files[it].hits(0..1000);
        partitions[it].held_bytes() / FRAME_BYTES
    };
    assert_eq!(filled(1), 100);
    partitions[0].reset(Some(30 * FRAME_BYTES));
    assert_eq!([filled(0), filled(1)], [30, 70]);
    partitions[0].reset(Some(u64::MAX));
    assert_eq!([filled(0), filled(1)], [100, 0]);
    partitions[0].reset(None);
    assert_eq!([filled(1), filled(0)], [100, 0]);
}

#[test]
fn the_default_of_a_server_is_never_less_than_those_of_its_open_partitions() {
    let shared = PageCache::new(0);
    let [first, second] = [(); 2].map(|()| partition_of(&shared));
    let needs = |cache_bytes| Needs { index_bytes: 1 << 60, cache_bytes };
    for (partition, cache_bytes) in [(&first, 1), (&second, 20), (&first, 300)] {
        partition.set_needs(needs(cache_bytes));
    }
    assert_eq!(shared.spare_bytes(0), 320);
    drop(first);
    assert_eq!(shared.spare_bytes(0), 20);
}

#[test]
fn threads_get_the_right_pages_while_the_cache_is_resized_reset_and_loses_files() {
    let shared = PageCache::new(64 * FRAME_BYTES);
    let partition = partition_of(&shared);
    let files = [FileKind::Graph, FileKind::Vectors].map(|it| File::new(&partition, it, it as u32));
    let work = |seed: u32| {
        let (mut random, mut hits) = (StdRng::seed_from_u64(seed.into()), 0);
        let mut pins: [(Pin, Vec<u8>); 4] = Default::default();
        for step in 0..50_000 {
            let frames = random.random_range(0..150);
            match random.random_range(0..2000) {
                0 => shared.resize(frames * FRAME_BYTES),
                1 => partition.reset(random.random_bool(0.3).then_some(frames * FRAME_BYTES)),
                2 => _ = File::new(&partition, FileKind::Graph, 10 + seed).hits(0..40),
                _ => {}
            }
            let (pin, expected) = &mut pins[step % 4];
            assert!(pin.page().is_none_or(|page| page == expected));
            let (file, number) = (files.choose(&mut random).unwrap(), random.random_range(0..60));
            hits += usize::from(file.read(number, pin));
            *expected = file.page(number);
        }
        hits
    };
    std::thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|seed| scope.spawn(move || work(seed)));
        assert!(threads.into_iter().all(|thread| thread.join().unwrap() > 1000));
    });
    partition.reset(None);
    shared.resize(200 * FRAME_BYTES);
    assert_eq!([files[1].hits(0..200), files[1].hits(0..200)], [0, 200], "no frame was lost");
    assert_eq!(partition.held_bytes(), shared.held_bytes());
}
