//! What replication and backups rely on: epochs, the commit point, the retained log and snapshots.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use dvs_engine::{Partition, Snapshot};
use dvs_shared::{Entry, Epoch, ErrorKind, Position, SearchParams, Selection, Seq, Write};

use crate::fixture::{FOLDER, Mirrored, SPACE, contents, ids, log_all, open, points, search};
use crate::simulated_disk::{Crash, SimulatedDisk};

fn at(epoch: u64, seq: u64) -> Position {
    Position { epoch: Epoch(epoch), seq: Seq(seq) }
}

fn upsert(request: u128, numbers: Range<u64>) -> Write {
    Write::Upsert(points(request as u64, numbers))
}

fn append(partition: &Partition, epoch: u64, request: u128, numbers: Range<u64>) -> Position {
    log_all(partition, epoch, [(request, upsert(request, numbers))]).remove(0).unwrap()
}

/// The points that a read by id sees, and those that a search sees.
fn visible(partition: &Partition) -> (usize, usize) {
    let hits = search(partition, &[0.0; 8], SearchParams::top(1000)).unwrap();
    (contents(partition).unwrap().len(), hits.len())
}

fn log_after(partition: &Partition, mut after: Seq) -> Option<Vec<Entry>> {
    let mut all: Vec<Entry> = Vec::new();
    loop {
        let entries = partition.read_log(after, 500).unwrap()?;
        let Some(last) = entries.last() else { return Some(all) };
        after = last.position.seq;
        all.extend(entries);
    }
}

fn restored(snapshot: &Snapshot) -> Partition {
    let disk = SimulatedDisk::default();
    for (index, file) in snapshot.files().iter().enumerate() {
        let offsets = (0..file.size_bytes).step_by(19);
        let bytes = offsets.flat_map(|offset| snapshot.read(index, offset, 19).unwrap());
        disk.put(&Path::new(FOLDER).join(&file.name), bytes.collect());
    }
    open(&disk).unwrap()
}

#[test]
fn an_uncommitted_entry_reaches_searches_but_no_read_by_id_and_no_generation() {
    let mut replica = Mirrored::new();
    let first = append(&replica.partition, 1, 1, 0..10);
    append(&replica.partition, 1, 2, 10..15);
    assert_eq!(visible(&replica.partition), (0, 15));
    replica.partition.commit(first.seq).unwrap();
    for step in [Partition::merge, Partition::rebuild] {
        step(&replica.partition).unwrap();
        replica.crash(Crash::LoseAll);
        assert_eq!(visible(&replica.partition), (10, 15));
    }
    assert_eq!(
        replica.partition.truncate(Epoch(2), Seq(0)).unwrap_err().kind(),
        ErrorKind::Conflict
    );
    replica.partition.truncate(Epoch(2), first.seq).unwrap();
    assert_eq!(visible(&replica.partition), (10, 10));
    replica.crash(Crash::LoseAll);
    assert_eq!(visible(&replica.partition), (10, 10));
    assert_eq!(append(&replica.partition, 2, 2, 10..12), at(2, 2));
}

#[test]
fn taking_back_an_entry_brings_back_what_it_replaced_or_deleted() {
    let mut replica = Mirrored::indexed(100);
    replica.upsert(points(1, 95..105));
    let keep = replica.partition.log_state().last.seq;
    let writes =
        [(1, Write::Delete(Selection::Ids(ids(90..100)))), (2, Write::Upsert(points(2, [0, 101])))];
    assert!(log_all(&replica.partition, 1, writes).iter().all(Result::is_ok));
    assert_eq!(visible(&replica.partition), (105, 95));
    assert!(contents(&replica.partition).unwrap() == replica.map);
    replica.partition.truncate(Epoch(2), keep).unwrap();
    replica.check();
}

#[test]
fn a_crash_while_taking_entries_back_leaves_a_log_that_opens() {
    let replica = Mirrored::new();
    (1..=3).for_each(|request| _ = append(&replica.partition, 1, request, 0..20));
    replica.disk.set_hook(|disk, _| {
        for crash in (0..8).map(Crash::LoseSome).chain([Crash::LoseAll, Crash::Kill]) {
            let last = open(&disk.after(crash)).unwrap().log_state().last;
            assert!([at(1, 1), at(1, 3), at(2, 2)].contains(&last), "{last}");
        }
        Ok(())
    });
    replica.partition.truncate(Epoch(2), Seq(1)).unwrap();
    assert_eq!(append(&replica.partition, 2, 4, 0..5), at(2, 2));
}

#[test]
fn an_old_epoch_is_refused_also_after_a_restart() {
    let mut replica = Mirrored::new();
    replica.partition.fence(Epoch(5)).unwrap();
    replica.crash(Crash::LoseAll);
    let (partition, old) = (&replica.partition, Epoch(4));
    let refusals = [
        log_all(partition, old.0, [(1, upsert(1, 0..1))]).remove(0).unwrap_err(),
        partition.replicate(old, at(0, 0), Vec::new(), Seq(0)).unwrap_err(),
        partition.truncate(old, Seq(0)).unwrap_err(),
    ];
    assert!(refusals.iter().all(|refusal| refusal.kind() == ErrorKind::Conflict));
    assert_eq!(partition.log_state().epoch, Epoch(5));
}

#[test]
fn a_late_retry_does_not_overwrite_a_newer_write() {
    let mut replica = Mirrored::new();
    let twice = log_all(&replica.partition, 1, [(1, upsert(1, 0..1)), (1, upsert(1, 0..1))]);
    assert_eq!(twice, [Ok(at(1, 1)), Ok(at(1, 1))]);
    let newer = append(&replica.partition, 1, 2, 0..1);
    replica.partition.commit(newer.seq).unwrap();
    for step in [Partition::verify, Partition::merge] {
        step(&replica.partition).unwrap();
        replica.crash(Crash::Kill);
        assert_eq!(append(&replica.partition, 2, 1, 0..1), at(1, 1));
        assert_eq!(replica.partition.get(0).unwrap(), points(2, 0..1).pop());
    }
}

#[test]
fn a_backup_skips_repeats_refuses_gaps_and_gives_up_a_lost_primarys_entries() {
    let [primary, backup] = [Mirrored::new().partition, Mirrored::new().partition];
    for partition in [&primary, &backup] {
        append(partition, 1, 1, 0..10);
    }
    append(&backup, 1, 9, 50..60);
    append(&primary, 2, 2, 5..20);
    append(&primary, 2, 3, 20..30);
    let log = log_after(&primary, Seq(0)).unwrap();
    let send = |previous, entries: &[Entry]| {
        backup.replicate(Epoch(2), previous, entries.to_vec(), Seq(3))
    };

    assert_eq!(send(at(2, 2), &log[2..]).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(send(at(1, 1), &log[2..]).unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(send(at(1, 1), &[]).unwrap(), at(1, 1));
    assert_eq!(backup.log_state().committed, at(1, 1));
    assert_eq!(send(at(0, 0), &log).unwrap(), at(2, 3));
    assert_eq!(send(at(1, 1), &log[1..2]).unwrap(), at(2, 2));

    primary.commit(Seq(3)).unwrap();
    backup.merge().unwrap();
    assert_eq!(backup.view().digest().unwrap(), primary.view().digest().unwrap());
    let epochs = [0, 1, 2, 3, 4].map(|seq| primary.epoch_at(Seq(seq)).map(|epoch| epoch.0));
    assert_eq!(epochs, [Some(0), Some(1), Some(2), Some(2), None]);
}

#[test]
fn merged_entries_stay_readable_only_while_they_are_wanted() {
    let mut replica = Mirrored::new();
    replica.partition.retain_log(Some(Seq(1)));
    for round in 0..3 {
        replica.upsert(points(round, 0..20));
        replica.partition.merge().unwrap();
    }
    assert!(log_after(&replica.partition, Seq(0)).is_none());
    replica.crash(Crash::LoseAll);
    assert_eq!(log_after(&replica.partition, Seq(1)).unwrap().len(), 2);
    replica.partition.maintain().unwrap();
    assert!(log_after(&replica.partition, Seq(2)).is_none());
    assert_eq!(replica.partition.log_state().start, at(0, 3));
}

#[test]
fn a_snapshot_is_a_new_copy_of_the_committed_points_and_can_catch_up() {
    let mut primary = Mirrored::indexed(300);
    primary.delete(ids(0..100));
    primary.upsert(points(1, 290..310));
    let uncommitted = append(&primary.partition, 1, 1, 400..410);
    let (snapshot, digest) =
        (primary.partition.snapshot().unwrap(), primary.partition.view().digest());
    primary.partition.commit(uncommitted.seq).unwrap();
    primary.upsert(points(2, 100..150));
    primary.partition.merge().unwrap();
    primary.partition.rebuild().unwrap();

    let copy = restored(&snapshot);
    copy.verify().unwrap();
    assert_eq!((copy.view().digest(), copy.log_state().last), (digest, snapshot.position()));
    let missed = log_after(&primary.partition, snapshot.position().seq).unwrap();
    copy.replicate(Epoch(1), snapshot.position(), missed, Seq(u64::MAX)).unwrap();
    assert_eq!(copy.view().digest(), primary.partition.view().digest());
}

#[test]
fn a_snapshots_descriptors_and_heads_give_the_bytes_that_it_reads() {
    let directory = tempfile::tempdir().unwrap();
    let partition =
        Partition::create(directory.path(), SPACE, Default::default(), Default::default()).unwrap();
    partition.upsert(points(1, 0..50)).unwrap();
    partition.merge().unwrap();
    partition.upsert(points(2, 50..60)).unwrap();
    let snapshot = partition.snapshot().unwrap();
    partition.upsert(points(3, 60..70)).unwrap();
    partition.merge().unwrap();
    for (index, file) in snapshot.files().iter().enumerate() {
        let (head, descriptor) = snapshot.source(index).unwrap();
        let mut bytes = vec![0; file.size_bytes as usize];
        assert_eq!(descriptor.is_none(), file.name == "manifest");
        if let Some(descriptor) = descriptor {
            File::from(descriptor).read_exact_at(&mut bytes, 0).unwrap();
        }
        bytes[..head.len()].copy_from_slice(head);
        assert_eq!(bytes, snapshot.read(index, 0, usize::MAX).unwrap(), "{}", file.name);
    }
}
