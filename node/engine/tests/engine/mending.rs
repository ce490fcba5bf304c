//! Rebuilding a damaged partition with points from a second one.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use dvs_engine::{
    Element, ErrorKind, IndexOptions, Metric, Partition, Point, PointId, Settings, Space,
};
use tempfile::TempDir;

const POINTS: u64 = 4000;

fn point(id: u64, version: u64) -> Point {
    let mixed = (id + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(version as u32 + 7);
    let payload = format!(r#"{{"n":{mixed}}}"#).into_bytes();
    Point { id: id.into(), vector: mixed.to_le_bytes().to_vec(), payload: Some(payload) }
}

fn loaded() -> (Partition, TempDir) {
    let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let space = Space { dimension: 8, element: Element::U8, metric: Metric::L2 };
    let partition =
        Partition::create(&folder, space, IndexOptions::default(), Settings::default()).unwrap();
    let mut loader = partition.load().unwrap();
    loader.push(&(0..POINTS).map(|id| point(id, 0)).collect::<Vec<_>>()).unwrap();
    loader.finish().unwrap();
    (partition, folder)
}

/// Damages the newest file of its kind.
fn damage(folder: &TempDir, extension: &str, page: u64) {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let path =
        paths.filter(|path| path.extension().is_some_and(|it| it == extension)).max().unwrap();
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(b"damage", page * 4096 + 100).unwrap();
}

#[test]
fn mending_takes_unreadable_points_from_a_peer_and_replays_the_writes_made_meanwhile() {
    let ((own, folder), (peer, _folder)) = (loaded(), loaded());
    for (extension, page) in [("vectors", 2), ("payloads", 5), ("graph", 1)] {
        damage(&folder, extension, page);
    }
    let mut asked = 0;
    let fetch = |_, ids: &[PointId]| {
        asked += ids.len() as u64;
        let PointId::Number(last) = ids[ids.len() - 1] else { panic!("all ids are numbers") };
        for partition in [&own, &peer] {
            partition.upsert(vec![point(last, 1)])?;
            partition.delete(vec![ids[0]])?;
        }
        Ok(peer.view().salvage_ids(ids.to_vec()).points)
    };
    own.mend(fetch).unwrap();
    assert!((1..POINTS / 4).contains(&asked), "it asked for {asked} points");
    own.verify().unwrap();
    assert_eq!(own.view().digest(), peer.view().digest());
}

#[test]
fn a_run_is_read_around_its_damage_and_mended() {
    let ((own, folder), (peer, _folder)) = (loaded(), loaded());
    for partition in [&own, &peer] {
        partition.upsert((POINTS - 500..POINTS + 500).map(|id| point(id, 1)).collect()).unwrap();
        partition.flush().unwrap();
    }
    damage(&folder, "ids", 1);
    damage(&folder, "payloads", 2);
    let page = own.view().salvage_page(None, usize::MAX);
    assert_eq!(
        ((page.points.len() + page.unreadable.len()) as u64, page.unidentified),
        (POINTS + 500, 0)
    );
    assert!(page.unreadable.first().is_some_and(|&id| id >= (POINTS - 500).into()));
    own.mend(|_, ids| peer.view().get(ids, true, true)).unwrap();
    own.verify().unwrap();
    assert_eq!(own.view().digest(), peer.view().digest());
}

#[test]
fn mending_changes_nothing_while_a_point_cannot_be_had() {
    let (partition, folder) = loaded();
    damage(&folder, "vectors", 2);
    let before = partition.view().salvage_page(None, usize::MAX);
    let error = partition.mend(|_, _| Ok(Vec::new())).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Damaged);
    assert!(error.to_string().contains(&format!("point {} ", before.unreadable[0])), "{error}");
    let after = partition.view().salvage_page(None, usize::MAX);
    assert!((&after.points, &after.unreadable) == (&before.points, &before.unreadable));

    partition.delete(before.unreadable).unwrap();
    partition.mend(|_, _| panic!("deleted points are not needed")).unwrap();
    partition.verify().unwrap();
    assert!(partition.view().salvage_page(None, usize::MAX).points == before.points);
}

#[test]
fn points_without_a_readable_id_are_counted_and_never_given_up() {
    let (partition, folder) = loaded();
    damage(&folder, "vectors", 2);
    damage(&folder, "ids", 1);
    let page = partition.view().salvage_page(None, usize::MAX);
    assert!(page.unidentified > 0);
    assert_eq!((page.points.len() + page.unreadable.len()) as u64 + page.unidentified, POINTS);
    let all = partition.view().salvage_ids((0..POINTS).map(PointId::from).collect());
    assert_eq!((all.points.len() + all.unreadable.len()) as u64, POINTS);

    let sound = loaded();
    let error = partition.mend(|_, ids| sound.0.view().get(ids, true, true)).unwrap_err();
    assert!(error.to_string().contains("nor the ids"), "{error}");
}
