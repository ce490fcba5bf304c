//! Points with several vectors, or none, against a plain map.

use std::collections::BTreeMap;
use std::ops::Range;

use dvs_engine::{MaintenanceTask, Partition};
use dvs_shared::{
    CollectionConfig, Datatype, Distance, Element, Example, Filter, Hit, Leaf, NamedVector, Point,
    PointId, Record, SearchParams, Selection, ShardQuery, SparseConfig, SparseVector, Target,
    Vector, VectorConfig, VectorEdit, VectorKind, Write,
};
use rand::prelude::*;

use crate::crashes::crashes_during;
use crate::fixture::{FOLDER, contents, id, ids, log_all, open, random_vector, set_tag, settings};
use crate::simulated_disk::{Crash, SimulatedDisk};
use crate::stored::{keep_if_asked, kept};

const NAMES: [&str; 4] = ["words", "first", "rows", "second"];

type Records = BTreeMap<PointId, Record>;

fn config() -> CollectionConfig {
    let dense = |dimension, distance| VectorConfig::new(dimension, Datatype::F32, distance);
    let kinds = [
        VectorKind::Sparse(SparseConfig::default()),
        VectorKind::Dense(dense(8, Distance::Cosine)),
        VectorKind::Multi(dense(4, Distance::Dot)),
        VectorKind::Dense(dense(5, Distance::Manhattan)),
    ];
    CollectionConfig::of_vectors(
        NAMES.into_iter().zip(kinds).map(|it| NamedVector::new(it.0, it.1)).collect(),
    )
}

/// Few different weights, so that many scores tie.
fn words(random: &mut StdRng) -> SparseVector {
    let entries: BTreeMap<u32, f32> = (0..random.random_range(0..5))
        .map(|_| (random.random_range(0..12), random.random_range(1..3u8).into()))
        .collect();
    SparseVector::new(entries.into_iter().collect()).unwrap()
}

fn records(random: &mut StdRng, numbers: Range<u64>) -> Vec<Record> {
    let record = |number| {
        let mut floats = |count| Element::F32.narrow(&random_vector(random, count)).unwrap();
        let [first, rows, second] = [8, 12, 5].map(&mut floats);
        let vectors = [
            Vector::Sparse(words(random)),
            Vector::Dense(first),
            Vector::Multi(rows),
            Vector::Dense(second),
        ];
        let payload = format!(r#"{{"tag":{}}}"#, random.random_range(0..4)).into_bytes();
        let some = NAMES.into_iter().zip(vectors).filter(|_| random.random_bool(0.6));
        some.fold(Record::new(id(number)).with_payload(payload), |it, (name, vector)| {
            it.with_named_vector(name, vector)
        })
    };
    numbers.map(record).collect()
}

fn stored(partition: &Partition) -> Records {
    let (schema, points) = (config().schema(), contents(partition).unwrap());
    points.into_iter().map(|(id, point)| (id, schema.unpack(point).unwrap())).collect()
}

fn best(partition: &Partition, position: u8, target: Target, params: SearchParams) -> Vec<Hit> {
    let leaf = Leaf::Vector { position, target, params, among: None, idf: false };
    partition.answer(ShardQuery { filter: None, leaf }).unwrap().hits
}

fn check(partition: &Partition, expected: &Records, random: &mut StdRng) {
    assert!(stored(partition) == *expected, "the points differ");
    let (view, schema, mut streamed) = (partition.view(), config().schema(), Records::new());
    let add = |point: &Point| {
        assert!(streamed.insert(point.id, schema.unpack(point.clone())?).is_none());
        Ok(())
    };
    view.for_each_point(add).unwrap();
    assert!(streamed == *expected && view.count(None) == Ok(expected.len() as u64));
    for name in NAMES {
        let json =
            format!(r#"{{"must":[{{"has_vector":"{name}"}},{{"key":"tag","range":{{"lt":2}}}}]}}"#);
        let is_low = |it: &Record| it.payload().is_some_and(|it| it < &br#"{"tag":2}"#[..]);
        let count =
            expected.values().filter(|it| it.named_vector(name).is_some() && is_low(it)).count();
        assert_eq!(
            view.count(Some(&Filter::from_json(&json).unwrap())),
            Ok(count as u64),
            "{name}"
        );
    }

    let query = words(random);
    let having = || {
        expected.values().filter_map(|record| match record.named_vector("words")? {
            Vector::Sparse(vector) => Some((record.id(), vector)),
            _ => None,
        })
    };
    let hits = having().filter_map(|(id, it)| Some(Hit { id, distance: -it.dot(&query)? }));
    let mut hits: Vec<_> = hits.collect();
    hits.sort_by(Hit::order);
    hits.truncate(7);
    assert_eq!(
        best(partition, 0, Target::Nearest(Example::Sparse(query)), SearchParams::top(7)),
        hits
    );
    let leaf = Leaf::Frequencies { position: 0, indices: (0..12).collect() };
    let count = |index| having().filter(|it| it.1.entries().iter().any(|it| it.0 == index)).count();
    let counts = [having().count()].into_iter().chain((0..12).map(count)).map(|it| it as u64);
    let answer = partition.answer(ShardQuery { filter: None, leaf }).unwrap();
    assert_eq!(answer.frequencies, counts.collect::<Vec<_>>());
}

fn upsert(partition: &Partition, expected: &mut Records, records: Vec<Record>) {
    partition.upsert_records(records.clone()).unwrap();
    expected.extend(records.into_iter().map(|record| (record.id(), record)));
}

/// Its load has some ids twice, with other vectors.
fn loaded(disk: &SimulatedDisk, random: &mut StdRng) -> (Partition, Records) {
    let partition = Partition::create_for(FOLDER, &config(), settings(disk)).unwrap();
    let (all, schema) =
        ([records(random, 0..300), records(random, 100..200)].concat(), config().schema());
    let points: Vec<_> = all.iter().map(|record| schema.pack(record.clone()).unwrap()).collect();
    let mut loader = partition.load().unwrap();
    loader.push_stored(&points, &[]).unwrap();
    loader.finish().unwrap();
    (partition, all.into_iter().map(|record| (record.id(), record)).collect())
}

#[test]
fn random_writes_upkeep_and_restarts_leave_what_a_map_holds() {
    for seed in 0..3 {
        let (mut disk, random) = (SimulatedDisk::default(), &mut StdRng::seed_from_u64(seed));
        let (mut partition, mut expected) = loaded(&disk, random);
        for step in 0..90 {
            let first = random.random_range(0..400);
            let present: Vec<_> =
                ids(first..first + 30).into_iter().filter(|it| expected.contains_key(it)).collect();
            let mut rebuilt = |keep: &dyn Fn(&str) -> bool, payload: Option<&[u8]>| {
                for id in &present {
                    let old = expected[id].clone();
                    let bare =
                        Record::new(*id).with_payload(payload.or(old.payload()).unwrap().to_vec());
                    let kept = old.vectors().filter(|(name, _)| keep(name));
                    expected.insert(
                        *id,
                        kept.fold(bare, |it, (name, vector)| {
                            it.with_named_vector(name, vector.clone())
                        }),
                    );
                }
            };
            match random.random_range(0..14) {
                0..4 => upsert(&partition, &mut expected, records(random, first..first + 40)),
                4 => {
                    partition.delete(present.clone()).unwrap();
                    expected.retain(|id, _| !present.contains(id));
                }
                5 => {
                    rebuilt(&|_| true, Some(br#"{"tag":1}"#));
                    set_tag(&partition, present, 1).unwrap();
                }
                6 => {
                    let position = random.random_range(0..NAMES.len());
                    rebuilt(&|name| name != NAMES[position], None);
                    let write = Write::EditVectors(
                        Selection::Ids(present),
                        VectorEdit::Delete(vec![position as u8]),
                    );
                    partition
                        .commit(log_all(&partition, 0, [(step, write)]).remove(0).unwrap().seq)
                        .unwrap();
                }
                7..10 => partition
                    .flush()
                    .and_then(|()| partition.do_if_due(MaintenanceTask::Join))
                    .unwrap(),
                10 => partition.merge().and_then(|()| partition.maintain()).unwrap(),
                11 => partition.collect_garbage().unwrap(),
                12 => partition.rebuild().unwrap(),
                _ => {
                    disk = disk.after(Crash::LoseAll);
                    partition = open(&disk).unwrap();
                    partition.commit(partition.log_state().last.seq).unwrap();
                }
            }
            check(&partition, &expected, random);
        }
        partition.merge().and_then(|()| partition.collect_garbage()).unwrap();
        partition.verify().unwrap();
        assert_eq!(partition.info().bytes.total(), disk.size_bytes(), "debris is left");
        assert!(partition.info().bytes.log < 100, "the log is not trimmed");
    }
}

#[test]
fn a_snapshot_carries_every_column_and_the_kept_one_opens_whole() {
    let (disk, random) = (SimulatedDisk::default(), &mut StdRng::seed_from_u64(4));
    let mut settings = settings(&disk);
    settings.segment_bytes = 1 << 20;
    let partition = Partition::create_for(FOLDER, &config(), settings).unwrap();
    let mut expected = Records::new();
    // The first is so large that some postings take several blocks.
    for numbers in [0..2400, 2390..2420, 2410..2430] {
        partition.flush().unwrap();
        upsert(&partition, &mut expected, records(random, numbers));
    }
    keep_if_asked("format-2-columns", &partition.snapshot().unwrap());
    let partition = open(&kept("format-2-columns")).unwrap();
    assert!(partition.suits(&config()));
    for _ in 0..2 {
        partition.verify().unwrap();
        check(&partition, &expected, random);
        partition.merge().unwrap();
    }
}

#[test]
fn a_crash_between_the_flushes_of_two_columns_loses_nothing() {
    let (disk, random) = (SimulatedDisk::default(), &mut StdRng::seed_from_u64(1));
    let (partition, mut expected) = loaded(&disk, random);
    upsert(&partition, &mut expected, records(random, 280..320));
    let digest = partition.view().digest().unwrap();
    let [during, after] = crashes_during(&disk, || partition.flush().unwrap());
    for (moment, disk) in during.into_iter().step_by(5).chain(after) {
        let partition = open(&disk).unwrap();
        check(&partition, &expected, random);
        partition.flush().unwrap();
        assert_eq!(partition.view().digest(), Ok(digest), "{moment}");
    }
}

#[test]
fn damage_to_any_columns_files_is_found_and_mended_from_whole_points() {
    let (disk, random) = (SimulatedDisk::default(), &mut StdRng::seed_from_u64(2));
    let (partition, expected) = loaded(&disk, random);
    let sound = contents(&partition).unwrap();
    let kinds = ["extras", "postings", "vectors"];
    let files = disk
        .files()
        .into_iter()
        .filter(|(it, _)| kinds.iter().any(|kind| it.extension().unwrap_or_default() == *kind));
    let files: Vec<_> = files.collect();
    assert!(files.len() >= 9);
    for (path, mut bytes) in files {
        let disk = disk.after(Crash::Kill);
        bytes[4096 + 100] ^= 1;
        disk.put(&path, bytes);
        let partition = open(&disk).unwrap();
        assert!(partition.verify().is_err(), "{path:?}");
        let readable = partition.view().salvage_page(None, 1000);
        assert_eq!(readable.points.len() + readable.unreadable.len(), sound.len());
        assert!(readable.points.iter().all(|point| sound[&point.id] == *point));
        partition.mend(|_, ids| Ok(ids.iter().map(|id| sound[id].clone()).collect())).unwrap();
        partition.verify().unwrap();
        check(&partition, &expected, random);
    }
}

#[test]
fn a_search_around_seeds_finds_what_a_scan_finds() {
    const DIMENSION: usize = 24;
    for distance in [Distance::Manhattan, Distance::L2, Distance::Cosine, Distance::Dot] {
        let (disk, random) = (SimulatedDisk::default(), &mut StdRng::seed_from_u64(3));
        let config = CollectionConfig::of(VectorConfig::new(DIMENSION, Datatype::F32, distance));
        let mut settings = settings(&disk);
        settings.segment_bytes = 1 << 30;
        let partition = Partition::create_for(FOLDER, &config, settings).unwrap();
        // With heavy tails, the Manhattan and the Euclidean distance disagree most.
        let mut values = || -> Vec<f32> {
            random_vector(random, DIMENSION).iter().map(|it| (1.4 * it).tan()).collect()
        };
        let record =
            |id: u64| Record::new(id.into()).with_vector(Element::F32.narrow(&values()).unwrap());
        partition.upsert_records((0..12_000).map(record).collect()).unwrap();
        partition.merge().unwrap();
        let mut examples = |count| (0..count).map(|_| Example::Dense(values())).collect::<Vec<_>>();
        let mut found = [0; 3];
        for _ in 0..10 {
            let targets = [
                Target::Nearest(examples(1).remove(0)),
                Target::BestScore { positive: examples(3), negative: examples(2) },
                Target::SumScores { positive: examples(3), negative: examples(1) },
            ];
            for (found, target) in found.iter_mut().zip(targets) {
                let exact =
                    best(&partition, 0, target.clone(), SearchParams::top(10).with_exact(true));
                let hits = best(&partition, 0, target, SearchParams::top(10));
                *found += hits.iter().filter(|hit| exact.contains(hit)).count();
            }
        }
        assert!(found.iter().all(|count| *count >= 95), "{distance:?}: {found:?} of 100");
    }
}
