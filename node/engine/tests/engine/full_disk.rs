//! A disk that fills up in the log, in a merge, in a GC and in a rebuild.

use dvs_engine::Partition;
use dvs_shared::{ErrorKind, IndexOptions, Result};

use crate::fixture::{FOLDER, Mirrored, SPACE, ids, points};
use crate::simulated_disk::Crash;

/// Gives `operation` more and more room until it succeeds.
fn squeeze(mirrored: &mut Mirrored, operation: impl Fn(&Partition) -> Result<()>) {
    for (attempt, room_bytes) in (0..).map(|step| step * step * 50).enumerate() {
        mirrored.disk.set_room(Some(room_bytes));
        let Err(error) = operation(&mirrored.partition) else {
            assert!(attempt > 1, "it needed no room");
            return mirrored.disk.set_room(None);
        };
        assert_eq!(error.kind(), ErrorKind::OutOfSpace, "{error}");
        assert!(error.to_string().contains(FOLDER), "{error}");
        mirrored.check();
        let leaked_bytes = mirrored.disk.size_bytes() - mirrored.partition.info().bytes.total();
        assert!(leaked_bytes < 4096, "{leaked_bytes} bytes of the failed attempt are left");
    }
}

#[test]
fn a_full_disk_is_a_clear_error_while_reads_go_on_and_writes_resume() {
    let mut mirrored = Mirrored::indexed(600);
    mirrored.delete(ids(0..200));
    let added = points(1, 590..650);
    squeeze(&mut mirrored, |partition| partition.upsert(added.clone()));
    mirrored.map.extend(added.into_iter().map(|point| (point.id, point)));
    for operation in [Partition::merge, Partition::collect_garbage, Partition::rebuild] {
        squeeze(&mut mirrored, operation);
        mirrored.upsert(points(2, 700..703));
        mirrored.crash(Crash::LoseAll);
        mirrored.check();
    }
}

#[test]
fn a_partition_opens_on_a_full_disk() {
    let mut mirrored = Mirrored::indexed(100);
    mirrored.upsert(points(1, 90..110));
    mirrored.partition.close();
    mirrored.disk.set_room(Some(0));
    mirrored.partition = crate::fixture::open(&mirrored.disk).unwrap();
    mirrored.check();
}

#[test]
fn a_full_buffer_that_cannot_be_merged_refuses_writes_until_it_can() {
    let small_buffer = |settings: &mut dvs_engine::Settings| settings.buffer_bytes = Some(10_000);
    let mut mirrored = Mirrored::with(SPACE, IndexOptions::default(), small_buffer);
    mirrored.upsert(points(0, 0..50));
    mirrored.disk.set_room(Some(2000));
    let error = mirrored.partition.upsert(points(1, 50..51)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutOfSpace);
    assert!(error.to_string().starts_with("the buffer is full"), "{error}");
    mirrored.disk.set_room(None);
    mirrored.upsert(points(1, 50..51));
    assert_eq!(mirrored.partition.info().buffered_points, 1);
    mirrored.check();
}
