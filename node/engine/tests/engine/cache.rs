//! The page cache, on real files.

use dvs_engine::{
    Answer, IndexOptions, PageCache, Partition, Point, Search, SearchParams, Settings, Space,
};
use rand::prelude::*;

use crate::fixture::{SPACE, index_tags, point, points, random_vector, with_tag};

/// Long enough for many records to lie on two pages.
const DIMENSION: usize = 200;

fn indexed(folder: &tempfile::TempDir, cache: &PageCache) -> Partition {
    let mut settings = Settings::default();
    settings.cache = Some(cache.clone());
    let space = Space { dimension: DIMENSION, ..SPACE };
    let partition = Partition::create(folder, space, IndexOptions::default(), settings).unwrap();
    index_tags(&partition);
    let mut random = StdRng::seed_from_u64(1);
    let widen =
        |it: Point| Point { vector: point(0, &random_vector(&mut random, DIMENSION)).vector, ..it };
    let mut loader = partition.load().unwrap();
    loader.push(&points(0, 0..3000).into_iter().map(widen).collect::<Vec<_>>()).unwrap();
    loader.finish().unwrap();
    partition
}

/// The answers without their costs, and the pages that were read and that were found in the cache.
fn ask(partition: &Partition) -> (Vec<Answer>, u64, u64) {
    let mut random = StdRng::seed_from_u64(2);
    let (mut answers, mut read, mut cached) = (Vec::new(), 0, 0);
    for filter in [None, Some(with_tag(1))] {
        let queries = (0..60).map(|_| random_vector(&mut random, DIMENSION)).collect();
        let search = Search::new(queries, SearchParams::top(10));
        let search = Search { filter, with_payload: true, with_vector: true, ..search };
        answers.extend(partition.search(search).unwrap());
    }
    for cost in answers.iter_mut().map(|answer| std::mem::take(&mut answer.cost)) {
        (read, cached) = (read + cost.graph_pages + cost.vector_pages, cached + cost.cache_hits);
    }
    (answers, read, cached)
}

#[test]
fn answers_do_not_depend_on_the_cache_and_each_page_counts_as_a_read_or_a_hit() {
    let (folder, cache) = (tempfile::tempdir().unwrap(), PageCache::new(0));
    let partition = indexed(&folder, &cache);
    let (expected, pages, cached) = ask(&partition);
    assert_eq!(cached, 0);
    let (bare_bytes, mut reads) = (partition.info().ram_bytes, Vec::new());
    for size_bytes in [1 << 30, 1 << 30, 1 << 20, 5000, 0] {
        cache.resize(size_bytes);
        let (answers, read, cached) = ask(&partition);
        assert!(answers == expected, "with {size_bytes} bytes");
        assert_eq!(read + cached, pages);
        assert!(cache.held_bytes() <= size_bytes);
        assert_eq!(partition.info().ram_bytes, bare_bytes + cache.held_bytes());
        reads.push(read);
    }
    assert!(
        reads[0] > 0 && reads[1] == 0 && reads[1..].is_sorted() && reads[4] == pages,
        "{reads:?}"
    );
}

#[test]
fn streaming_reads_bypass_it_and_a_partition_takes_only_its_own_pages_out() {
    let cache = PageCache::new(1 << 30);
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [first, second] = folders.each_ref().map(|folder| indexed(folder, &cache));
    first.verify().unwrap();
    first.view().digest().unwrap();
    let exact = SearchParams::top(10).with_exact(true);
    first.search(Search::new(vec![vec![0.0; DIMENSION]], exact)).unwrap();
    assert_eq!(cache.held_bytes(), 0);

    ask(&second);
    let kept_bytes = cache.held_bytes();
    let steps: [&dyn Fn(); 2] =
        [&|| first.reset_cache(None).unwrap(), &|| first.rebuild().unwrap()];
    for step in steps {
        assert!(ask(&first).1 > 0 && cache.held_bytes() > kept_bytes);
        step();
        assert_eq!(cache.held_bytes(), kept_bytes);
    }
    assert_eq!(ask(&second).1, 0);
}
