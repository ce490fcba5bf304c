//! The actors, on a real partition whose graph files can be made to fail.

use std::any::Any;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use dvs_engine::{Access, Disk, File, FileSystem};
use dvs_shared::{
    Element, ErrorKind, Filter, IndexOptions, Metric, PayloadEdit, Point, PointId, Search,
    SearchParams, Selection, Space, Write,
};
use parking_lot::Mutex;

use super::maintenance::MAX_ATTEMPTS;
use super::*;
use crate::ShardSettings;
use crate::disk::DiskMonitor;

const SPACE: Space = Space { dimension: 2, element: Element::F32, metric: Metric::L2 };

#[derive(Clone, Copy, Default)]
enum Fault {
    #[default]
    None,
    FullDisk,
    Panic,
}

#[derive(Default)]
struct FaultyFiles {
    /// The extension of the files that cannot be made, and what happens instead.
    fault: Mutex<(&'static str, Fault)>,
    failed: AtomicU32,
}

impl FileSystem for FaultyFiles {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let (extension, fault) = *self.fault.lock();
        let is_hit = access == Access::Create && path.extension() == Some(extension.as_ref());
        let fault = if is_hit { fault } else { Fault::None };
        self.failed.fetch_add(!matches!(fault, Fault::None) as u32, Ordering::SeqCst);
        match fault {
            Fault::None => Disk.open(path, access),
            Fault::FullDisk => Err(io::ErrorKind::StorageFull.into()),
            Fault::Panic => panic!("a fault in a writer"),
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        Disk.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        Disk.remove(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        Disk.create_dir(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        Disk.list(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        Disk.sync_dir(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Disk.lock(path)
    }

    fn free_bytes(&self, path: &Path) -> io::Result<u64> {
        Disk.free_bytes(path)
    }
}

/// A shard whose buffer holds about 280 points.
struct Rig {
    shard: Arc<Shard>,
    supervisor: ShardSupervisor,
    engine: Settings,
    files: Arc<FaultyFiles>,
    folder: tempfile::TempDir,
}

impl Rig {
    async fn new() -> Self {
        let (folder, files) = (tempfile::tempdir().unwrap(), Arc::<FaultyFiles>::default());
        let settings = ShardSettings {
            buffer_bytes: Some(100_000),
            foreground: true,
            ..ShardSettings::default()
        };
        let (mut engine, path) = (settings.start_threads().unwrap(), folder.path());
        engine.file_system = files.clone();
        Partition::create(path, SPACE, IndexOptions::default(), engine.clone()).unwrap().close();
        let upkeep = SharedUpkeep::new(DiskMonitor::start(path, None, false).unwrap(), None);
        let supervisor = ShardSupervisor::start(upkeep).await.unwrap();
        let shard = Shard::open(&supervisor, &engine, path, None).await.unwrap();
        Self { shard, supervisor, engine, files, folder }
    }

    fn count(&self, filter: Option<Filter>) -> u64 {
        self.shard.partition.view().count(filter.as_ref()).unwrap()
    }

    async fn write_as(&self, request: Option<RequestId>, write: Write) -> Result<()> {
        let mut rest = self.take_step(request, write.into()).await?;
        while let Some(step) = rest {
            rest = self.take_step(request, step).await?;
        }
        Ok(())
    }

    /// Logs and commits one step of a write, and gives the next.
    async fn take_step(&self, request: Option<RequestId>, mut step: Step) -> Result<Option<Step>> {
        step.prepare(&self.shard.partition.latest_view())?;
        let Logged { position, rest } = self.shard.append(Epoch(1), request, step).await?;
        self.shard.commit(position.seq).await?;
        Ok(rest.map(Step::Next))
    }

    /// Point `id` lies at (id, 0), and its payload says whether it is odd.
    async fn upsert(&self, ids: Range<u64>) -> Result<()> {
        let point = |id: u64| Point {
            id: id.into(),
            vector: SPACE.element.narrow(&[id as f32, 0.0]).unwrap(),
            payload: Some(format!(r#"{{"odd":{}}}"#, id % 2 == 1).into_bytes()),
        };
        self.write_as(None, Write::Upsert(ids.map(point).collect())).await
    }

    async fn nearest(&self, x: f32) -> Result<PointId> {
        let answers = self
            .shard
            .searches
            .search(Search::new(vec![vec![x, 0.0]], SearchParams::top(1)))
            .await?;
        Ok(answers[0].hits[0].id)
    }

    async fn reopen(&mut self) {
        self.shard.close().await;
        self.shard =
            Shard::open(&self.supervisor, &self.engine, self.folder.path(), None).await.unwrap();
    }
}

fn odd() -> Filter {
    Filter::from_json(r#"{"must":[{"key":"odd","match":{"value":true}}]}"#).unwrap()
}

#[tokio::test]
async fn merges_and_collections_start_by_themselves_and_keep_the_buffer_bounded() {
    let mut rig = Rig::new().await;
    rig.engine.segment_bytes = 4 << 10;
    rig.reopen().await;
    for round in 0..40 {
        let first = round % 20 * 50;
        rig.upsert(first..first + 50).await.unwrap();
        assert!(rig.shard.maintenance.info().buffer_bytes < 120_000);
        assert_eq!(rig.nearest(first as f32).await.unwrap(), first.into());
    }
    // With full segments, and too few changes for a build, the garbage is left to GC.
    rig.shard.maintenance.run(MaintenanceTask::Rebuild).await.unwrap();
    rig.upsert(0..200).await.unwrap();
    rig.shard.maintenance.settle().await.unwrap();
    let info = rig.shard.maintenance.info();
    assert!(info.upkeep.merges > 5 && info.upkeep.collections > 0 && !info.busy, "{info:?}");
    rig.shard.maintenance.compact().await.unwrap();
    rig.reopen().await;
    let info = rig.shard.maintenance.info();
    assert_eq!((info.points, info.buffered_points, info.garbage_points), (1000, 0, 0));
}

#[tokio::test]
async fn what_writes_leave_in_the_buffer_is_merged_once_they_pause() {
    let mut rig = Rig::new().await;
    rig.engine.buffer_bytes = None;
    rig.reopen().await;
    rig.upsert(0..100).await.unwrap();
    rig.shard.maintenance.compact().await.unwrap();
    rig.upsert(100..400).await.unwrap();
    let deadline = Instant::now() + Duration::from_secs(120);
    while rig.shard.maintenance.info().busy && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(
        (rig.shard.maintenance.info().points, rig.shard.maintenance.info().buffered_points),
        (400, 0)
    );
}

#[tokio::test]
async fn a_flush_that_always_fails_is_given_up_and_shown_while_the_old_index_serves() {
    for (fault, words) in [(Fault::FullDisk, ".vectors"), (Fault::Panic, "a fault in a writer")] {
        let mut rig = Rig::new().await;
        rig.upsert(0..100).await.unwrap();
        rig.shard.maintenance.compact().await.unwrap();
        *rig.files.fault.lock() = ("vectors", fault);
        rig.upsert(100..400).await.unwrap();

        assert!(rig.shard.maintenance.settle().await.unwrap_err().to_string().contains(words));
        let shown = rig.shard.maintenance.info().error.unwrap();
        assert!(
            shown.contains(words) && shown.contains(&format!("attempt {MAX_ATTEMPTS}")),
            "{shown}"
        );
        let attempts = rig.files.failed.load(Ordering::SeqCst);
        tokio::time::sleep(Duration::from_millis(500)).await;
        assert_eq!(rig.files.failed.load(Ordering::SeqCst), attempts);
        assert_eq!(rig.nearest(5.0).await.unwrap(), 5.into());
        let refusal = rig.upsert(400..401).await.unwrap_err().to_string();
        assert!(refusal.contains("the buffer is full") && refusal.contains(words), "{refusal}");

        *rig.files.fault.lock() = Default::default();
        rig.upsert(400..401).await.unwrap();
        rig.shard.maintenance.settle().await.unwrap();
        assert_eq!(rig.shard.maintenance.info().error, None);
        rig.reopen().await;
        assert_eq!(rig.count(None), 401);
    }
}

#[tokio::test]
async fn a_consolidation_that_always_fails_is_shown_and_holds_up_no_write() {
    let rig = Rig::new().await;
    rig.upsert(0..100).await.unwrap();
    rig.shard.maintenance.compact().await.unwrap();
    *rig.files.fault.lock() = ("graph", Fault::FullDisk);
    for first in (100..2000).step_by(100) {
        rig.upsert(first..first + 100).await.unwrap();
    }
    let error = rig.shard.maintenance.settle().await.unwrap_err().to_string();
    assert!(error.contains("consolidation") && error.contains(".graph"), "{error}");
    assert_eq!(rig.count(Some(odd())), 1000);
    *rig.files.fault.lock() = Default::default();
    rig.shard.maintenance.compact().await.unwrap();
    assert_eq!((rig.count(None), rig.shard.maintenance.info().error), (2000, None));
}

#[tokio::test]
async fn a_write_that_finds_no_room_in_time_is_refused_as_an_overload() {
    let rig = Rig::new().await;
    let point = |id: u64| Point { id: id.into(), vector: vec![0; 8], payload: None };
    // Nothing commits these, so no merge can make room.
    rig.shard.append(Epoch(1), None, Write::Upsert((0..1000).map(point).collect())).await.unwrap();
    let (shard, now) = (&rig.shard, Instant::now());
    assert_eq!(shard.keep_waiting(now), Ok(()));
    assert_eq!(
        shard.keep_waiting(now - MAX_WAIT_FOR_ROOM).unwrap_err().kind(),
        ErrorKind::Overloaded
    );
}

#[tokio::test]
async fn a_failed_rebuild_is_shown_until_one_succeeds() {
    let rig = Rig::new().await;
    rig.upsert(0..100).await.unwrap();
    *rig.files.fault.lock() = ("graph", Fault::FullDisk);
    assert_eq!(
        rig.shard.maintenance.run(MaintenanceTask::Rebuild).await.unwrap_err().kind(),
        ErrorKind::OutOfSpace
    );
    assert!(rig.shard.maintenance.info().error.is_some());
    *rig.files.fault.lock() = Default::default();
    rig.shard.maintenance.cancel_rebuild();
    rig.shard.maintenance.run(MaintenanceTask::Rebuild).await.unwrap();
    assert_eq!(rig.shard.maintenance.info().error, None);
}

#[tokio::test]
async fn a_rebuild_waits_for_the_build_permit_and_can_be_cancelled_meanwhile() {
    let rig = Rig::new().await;
    rig.upsert(0..100).await.unwrap();
    let maintenance = &rig.shard.maintenance;
    let permit = rig.supervisor.upkeep.build_permit.acquire().await.unwrap();
    let mut rebuild = std::pin::pin!(maintenance.run(MaintenanceTask::Rebuild));
    assert!(timeout(WAITING_TICK, &mut rebuild).await.is_err());
    maintenance.run(MaintenanceTask::Consolidate).await.unwrap();
    maintenance.cancel_rebuild();
    assert!(rebuild.await.is_err() && maintenance.info().upkeep.builds == 0);
    drop(permit);
    maintenance.run(MaintenanceTask::Rebuild).await.unwrap();
    assert_eq!(maintenance.info().upkeep.builds, 1);
}

#[tokio::test]
async fn a_search_waits_for_a_killed_search_actor_to_be_restarted() {
    let rig = Rig::new().await;
    rig.upsert(0..10).await.unwrap();
    for _ in 0..3 {
        rig.shard.searches.actor.actor().unwrap().kill_and_wait(None).await.unwrap();
        assert_eq!(rig.nearest(3.0).await.unwrap(), 3.into());
    }
}

#[tokio::test]
async fn a_killed_shard_actor_is_restarted_with_all_its_children() {
    let rig = Rig::new().await;
    rig.upsert(0..10).await.unwrap();
    let search_actor = rig.shard.searches.actor.actor().unwrap();
    rig.shard.actor.actor().unwrap().kill_and_wait(None).await.unwrap();
    search_actor.wait(None).await.unwrap();
    rig.upsert(10..20).await.unwrap();
    rig.shard.maintenance.compact().await.unwrap();
    assert_eq!(rig.nearest(15.0).await.unwrap(), 15.into());
}

#[tokio::test]
async fn searches_beyond_the_limit_are_refused_and_later_ones_admitted() {
    let rig = Rig::new().await;
    rig.upsert(0..1).await.unwrap();
    let largest = Search::new(vec![vec![0.0; 2]; dvs_engine::MAX_QUERIES], SearchParams::top(1));
    let search = || rig.shard.searches.search(largest.clone());
    let (a, b, c, d, e) = tokio::join!(search(), search(), search(), search(), search());
    let refusals: Vec<_> = [a, b, c, d, e].into_iter().filter_map(Result::err).collect();
    assert!(
        matches!(&refusals[..], [one] if one.to_string().contains("overloaded")),
        "{refusals:?}"
    );
    search().await.unwrap();
}

#[tokio::test]
async fn a_delete_by_filter_spares_later_points_also_when_retried_or_replayed() {
    let mut rig = Rig::new().await;
    rig.upsert(0..100).await.unwrap();
    rig.shard.maintenance.compact().await.unwrap();
    rig.upsert(100..110).await.unwrap();
    for _ in 0..2 {
        rig.write_as(Some(RequestId(7)), Write::Delete(Selection::Filter(odd()))).await.unwrap();
        rig.upsert(201..202).await.unwrap();
        rig.reopen().await;
    }
    assert_eq!(rig.count(Some(odd())), 1);
    assert_eq!(rig.count(None), 56);
}

#[tokio::test]
async fn concurrent_payload_edits_all_take_effect_and_a_bad_write_fails_alone() {
    let rig = Rig::new().await;
    rig.upsert(0..2).await.unwrap();
    let set = |id: u64, key: &str| {
        let edit = PayloadEdit::Set { values: format!(r#"{{"{key}":1}}"#), under: None };
        rig.write_as(None, Write::EditPayloads(Selection::Ids(vec![1.into(), id.into()]), edit))
    };
    let short = Write::Upsert(vec![Point { id: 5.into(), vector: vec![0; 4], payload: None }]);
    let (a, missing, short, b, good) = tokio::join!(
        set(0, "a"),
        set(9, "x"),
        rig.write_as(None, short),
        set(0, "b"),
        rig.upsert(2..3)
    );
    assert_eq!((a, b, good), (Ok(()), Ok(()), Ok(())));
    assert_eq!(missing.unwrap_err(), Error::not_found("there is no point with id 9"));
    assert_eq!(short.unwrap_err().kind(), ErrorKind::Invalid);
    let payload = rig.shard.partition.get(1).unwrap().unwrap().payload.unwrap();
    let payload = String::from_utf8(payload).unwrap();
    assert_eq!(
        ["odd", "\"a\"", "\"b\"", "\"x\""].map(|key| payload.contains(key)),
        [true, true, true, false]
    );
}

#[tokio::test]
async fn an_edit_in_steps_heeds_the_writes_between_them() {
    let (rig, request) = (Rig::new().await, Some(RequestId(7)));
    rig.upsert(0..1000).await.unwrap();
    let seen = PayloadEdit::Set { values: r#"{"seen":1}"#.into(), under: None };
    let write = Write::EditPayloads(Selection::Filter(odd()), seen);
    let mut rest = rig.take_step(request, write.clone().into()).await.unwrap();
    rest = rig.take_step(request, rest.unwrap()).await.unwrap();

    let only = |id: u64| Selection::Ids(vec![id.into()]);
    rig.write_as(None, Write::Delete(only(901))).await.unwrap();
    rig.write_as(None, Write::EditPayloads(only(903), PayloadEdit::Clear)).await.unwrap();
    while let Some(step) = rest {
        rest = rig.take_step(request, step).await.unwrap();
    }
    rig.upsert(1..2).await.unwrap();
    rig.write_as(request, write).await.unwrap();

    let seen = Filter::from_json(r#"{"must":[{"key":"seen","match":{"value":1}}]}"#).unwrap();
    assert_eq!((rig.count(Some(seen)), rig.count(None)), (497, 999));
    assert_eq!(rig.shard.partition.get(903).unwrap().unwrap().payload, None);
}

#[tokio::test]
async fn a_delete_in_steps_does_not_follow_new_points_beyond_the_highest_id() {
    let rig = Rig::new().await;
    rig.upsert(0..5000).await.unwrap();
    let all = Write::Delete(Selection::Filter(Filter::from_json("{}").unwrap()));
    let second = rig.take_step(None, all.into()).await.unwrap().unwrap();
    let mut rest = rig.take_step(None, second).await.unwrap();
    rig.upsert(5000..5010).await.unwrap();
    while let Some(step) = rest {
        rest = rig.take_step(None, step).await.unwrap();
    }
    assert_eq!(rig.count(None), 10);
}

#[tokio::test]
async fn an_edit_that_changes_nothing_pauses_too_and_logs_only_its_end() {
    let rig = Rig::new().await;
    rig.upsert(0..1000).await.unwrap();
    let same = PayloadEdit::Set { values: r#"{"odd":true}"#.into(), under: None };
    let mut rest = Some(Write::EditPayloads(Selection::Filter(odd()), same).into());
    let (before, mut steps) = (rig.shard.partition.log_state().last.seq, 0);
    while let Some(step) = rest {
        rest = rig.take_step(None, step).await.unwrap();
        steps += 1;
    }
    assert!(steps > 5, "{steps}");
    assert_eq!(rig.shard.partition.log_state().last.seq, before.next());
}

#[tokio::test]
async fn a_closed_shard_refuses_searches_and_writes() {
    let rig = Rig::new().await;
    rig.upsert(0..1).await.unwrap();
    rig.shard.close().await;
    let errors = [
        rig.nearest(0.0).await.err(),
        rig.upsert(1..2).await.err(),
        rig.shard.maintenance.compact().await.err(),
    ];
    assert_eq!(errors.map(|error| error.unwrap().kind()), [ErrorKind::Unavailable; 3]);
}
