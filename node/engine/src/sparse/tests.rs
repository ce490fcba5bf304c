use std::sync::Arc;

use dvs_shared::{Part, SparseVector};
use rand::prelude::*;
use roaring::RoaringBitmap;

use super::{Postings, PostingsWriter, search};
use crate::io::{Disk, FileKind, Folder};
use crate::slot::Slot;
use crate::top_k::TopSlots;

const FIRST: Slot = Slot(1000);

/// Low indices are common, and most high ones come once.
fn vector(random: &mut StdRng, weight: fn(&mut StdRng) -> f32) -> SparseVector {
    let indices = (0..random.random_range(0..24)).map(|_| random.random_range(0.0..22f64).exp());
    let indices: RoaringBitmap = indices.map(|index| index as u32).collect();
    SparseVector::new(indices.iter().map(|index| (index, weight(random))).collect()).unwrap()
}

#[test]
fn the_best_rows_and_the_frequencies_are_those_of_a_plain_scan() {
    let weights: [fn(&mut StdRng) -> f32; 3] =
        [|_| 1.0, |it| f32::from(it.random_range(1..9u8)) / 4.0, |it| it.random_range(-1.0..2.0)];
    for (seed, weight) in (0..).zip(weights) {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        let rows: Vec<_> = (0..20_000).map(|_| vector(&mut random, weight)).collect();
        let (mut writer, id) =
            (PostingsWriter::new(&folder, 5 << 20), folder.allocate(FileKind::Postings));
        for (row, vector) in (0..).zip(&rows) {
            let mut extras = Vec::new();
            Part { position: 3, is_sparse: true, bytes: &vector.to_stored() }.write(&mut extras);
            writer.push(row, &extras).unwrap();
        }
        writer.finish(&folder, id).unwrap();
        let postings = Postings::open(&folder, id, rows.len() as u32).unwrap();
        let count: usize = rows.iter().map(|row| row.entries().len()).sum();
        assert_eq!(postings.verify(|_, _, _| 1), Ok(count as u64));

        let allowed: RoaringBitmap = (0..30_000).filter(|_| random.random_bool(0.8)).collect();
        let live = || (FIRST.0..).zip(&rows).filter(|(slot, _)| allowed.contains(*slot));
        for (query, k) in rows.iter().take(40).zip([1, 10, 300].into_iter().cycle()) {
            let (mut found, mut expected) = (TopSlots::new(k), TopSlots::new(k));
            search((FIRST, &postings), (3, query), |it| allowed.contains(it.0), &mut found)
                .unwrap();
            let scores = live().filter_map(|(slot, row)| Some((Slot(slot), row.dot(query)?)));
            scores.for_each(|(slot, score)| expected.offer(slot, score));
            assert_eq!(found.finish(), expected.finish());

            let indices: Vec<u32> = query.entries().iter().map(|it| it.0).step_by(4).collect();
            let counted = postings.frequencies(3, &indices, Some((&allowed, FIRST.0))).unwrap();
            let has = |row: &SparseVector, index| row.entries().iter().any(|it| it.0 == index);
            let expected =
                indices.iter().map(|&it| live().filter(|row| has(row.1, it)).count() as u64);
            assert_eq!(counted, expected.enumerate().collect::<Vec<_>>());
            assert_eq!(postings.frequencies(2, &indices, None), Ok(Vec::new()));
        }
    }
}
