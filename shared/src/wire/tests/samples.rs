//! The values whose bytes are stored for version 1, in the order of their lines.
//!
//! They have every variant, and every optional field both present and absent. Neighbouring fields
//! of one type differ, so that a swap shows. A field of a later version takes its default here.

use std::time::Duration;

use crate::service::*;
use crate::*;

const REPLICA: ReplicaId = ReplicaId(0x0123_4567_89ab_cdef);
const BOTH: [bool; 2] = [true, false];

fn name() -> String {
    "книги".into()
}

fn ids() -> Vec<PointId> {
    vec![
        7.into(),
        300.into(),
        70_000.into(),
        u64::MAX.into(),
        PointId::Uuid(*b"0123456789abcde\xff"),
    ]
}

fn points() -> Vec<Point> {
    vec![
        Point { id: ids()[1], vector: vec![0, 251, 255], payload: Some(br#"{"a":1}"#.into()) },
        Point { id: ids()[4], vector: Vec::new(), payload: None },
    ]
}

fn filter() -> Filter {
    r#"{"must": {"has_id": [1]}}"#.parse().unwrap()
}

fn path() -> PayloadPath {
    r#"a[].b[2]."c.d""#.parse().unwrap()
}

fn fields(vector: bool) -> Fields {
    Fields { vector, payload: !vector }
}

fn error() -> Error {
    Error::conflict("why")
}

fn progress() -> Progress {
    Progress { phase: "linking".into(), fraction: 0.25 }
}

fn piece() -> Piece {
    Piece::new("000001.graph".into(), 4096, vec![1, 2, 255])
}

fn position(epoch: u64) -> Position {
    Position { epoch: Epoch(epoch), seq: Seq(epoch * 100) }
}

fn log_state() -> LogState {
    LogState { epoch: Epoch(4), start: position(1), committed: position(2), last: position(3) }
}

fn stamp() -> Stamp {
    Stamp { clock: 99, elapsed: Duration::new(5, 600), disk_is_full: false }
}

fn configs() -> [CollectionConfig; 4] {
    let config = |element, metric| CollectionConfig::new(Space { dimension: 768, element, metric });
    let kinds = [PayloadType::Keyword, PayloadType::Integer, PayloadType::Float, PayloadType::Bool];
    let full = CollectionConfig {
        index: IndexOptions { degree: Some(64), code_bytes: Some(32), codecs: Codecs::Paper },
        shards: 4,
        replicas: 3,
        min_in_sync: 2,
        vector_name: Some("text".into()),
        payload_indexes: kinds.map(|kind| PayloadIndex { field: path(), kind }).into(),
        ..config(Element::F32, Metric::Dot)
    };
    [
        full,
        config(Element::F16, Metric::L2),
        config(Element::U8, Metric::Cosine),
        config(Element::I8, Metric::L2),
    ]
}

fn queries() -> Vec<Vec<f32>> {
    vec![vec![1.5, -0.0, 1e16], Vec::new()]
}

fn params(full: bool) -> SearchParams {
    let params = SearchParams::top(10);
    if !full {
        return params;
    }
    params.with_list(400).with_exact(true).with_shards(3).with_techniques(Rerank::Paper, false)
}

fn hits() -> Vec<Hit> {
    vec![Hit { id: ids()[0], distance: -2.5 }, Hit { id: ids()[4], distance: 0.125 }]
}

fn cost() -> SearchCost {
    SearchCost { graph_pages: 1, vector_pages: 2, cache_hits: 3, codes_scored: 4000 }
}

fn page(full: bool) -> ScrollPage {
    ScrollPage { points: points(), next: full.then_some(9.into()) }
}

fn partition_info(full: bool) -> PartitionInfo {
    PartitionInfo {
        points: 1,
        buffered_points: 2,
        garbage_points: 3,
        buffer_bytes: 4,
        bytes: ComponentBytes {
            vectors: 5,
            graph: 6,
            codes: 7,
            ids: 8,
            payloads: 9,
            log: 10,
            other: 11,
        },
        ram_bytes: 12,
        layout: "layout".into(),
        rebuild_would_pay: full,
        busy: !full,
        progress: full.then(progress),
        error: full.then(|| "failed".into()),
        upkeep: Upkeep {
            merges: 13,
            collections: 14,
            builds: 15,
            log_bytes: 16,
            merge_bytes: 17,
            gc_bytes: 18,
            build_bytes: 19,
        },
    }
}

pub(super) fn cluster_status(full: bool) -> ClusterStatus {
    let text = |text: &str| full.then(|| text.to_owned());
    let replica = |flag| ReplicaStatus {
        id: "id".into(),
        node: "node".into(),
        primary: flag == 0,
        in_sync: flag == 1,
        leaving: flag == 2,
        seq: full.then_some(5),
        points: full.then_some(6),
        recall: None,
        work: full.then(progress),
        error: text("failed"),
    };
    let node = NodeStatus {
        name: "node".into(),
        alive: full,
        address: text("node:7001"),
        zone: text("zone"),
        draining: !full,
        replicas: 300,
        ..NodeStatus::default()
    };
    let collection = CollectionStatus {
        name: name(),
        replicas: 3,
        loading: full,
        rebuild: full.then(|| RebuildStatus::new(2, RebuildState::Running, progress())),
        shards: vec![ShardStatus { epoch: 4, replicas: (0..3).map(replica).collect() }],
        reshard: None,
    };
    ClusterStatus {
        healthy: full,
        settled: !full,
        controller: text("coordinator:7000"),
        nodes: vec![node],
        collections: vec![collection],
        ..ClusterStatus::default()
    }
}

fn load() -> LoadId {
    LoadId { name: name(), collection: CollectionId(1 << 40) }
}

fn snapshot() -> SnapshotId {
    SnapshotId { node: "node".into(), replica: REPLICA, number: 3 }
}

pub(super) fn coordinator_requests() -> Vec<CoordinatorServiceRequest> {
    use CoordinatorServiceRequest as Call;
    let mut calls = vec![
        Call::Collections {},
        Call::Describe { name: name() },
        Call::DropCollection { name: name() },
        Call::Aliases {},
        Call::ChangeAliases {
            changes: vec![
                AliasChange::Set { alias: "a".into(), collection: name() },
                AliasChange::Remove("b".into()),
                AliasChange::Rename { from: "c".into(), to: "d".into() },
            ],
        },
        Call::FinishLoad { load: load() },
        Call::AbortLoad { load: load() },
        Call::Upsert { name: name(), points: points() },
        Call::Delete { name: name(), selection: Selection::Ids(ids()) },
        Call::Delete { name: name(), selection: Selection::Filter(filter()) },
        Call::Get { name: name(), ids: ids(), fields: fields(true) },
        Call::Info { name: name() },
        Call::Compact { name: name() },
        Call::Verify { name: name() },
        Call::StartRebuild { name: name(), shards_at_once: 2 },
        Call::RebuildStatus { name: name() },
        Call::CancelRebuild { name: name() },
        Call::OpenSnapshot { name: name(), shard: 1000, any_format: false },
        Call::ReadSnapshot { snapshot: snapshot(), piece: 4 },
        Call::Status {},
        Call::SetDraining { node: "node".into(), draining: true },
    ];
    let changes = [
        ConfigChange::AddPayloadIndex(PayloadIndex { field: path(), kind: PayloadType::Float }),
        ConfigChange::DropPayloadIndex(path()),
        ConfigChange::Replication { replicas: Some(3), min_in_sync: None },
        ConfigChange::Replication { replicas: None, min_in_sync: Some(2) },
    ];
    calls.extend(changes.map(|change| Call::Configure { name: name(), change }));
    let sources = [
        Source::Points { memory_bytes: Some(1 << 33) },
        Source::Points { memory_bytes: None },
        Source::Snapshots,
    ];
    let loads = configs().into_iter().zip(sources.into_iter().cycle());
    calls.extend(loads.map(|(config, source)| Call::BeginLoad { name: name(), config, source }));
    let batches = [
        LoadBatch::Points(points()),
        LoadBatch::Shard(1, ShardBatch::Points(points())),
        LoadBatch::Shard(2, ShardBatch::Graph(vec![(points().remove(0), vec![1, 300, 70_000])])),
        LoadBatch::Shard(3, ShardBatch::Piece(piece())),
        LoadBatch::KeepAlive,
    ];
    calls.extend(batches.map(|batch| Call::PushLoad { load: load(), batch, number: None }));
    let edits = [
        PayloadEdit::Set { values: "{}".into(), under: Some(path()) },
        PayloadEdit::Set { values: "{}".into(), under: None },
        PayloadEdit::Overwrite("{}".into()),
        PayloadEdit::DeleteKeys(vec![path()]),
        PayloadEdit::Clear,
    ];
    calls.extend(edits.map(|edit| Call::EditPayloads {
        name: name(),
        selection: Selection::Ids(ids()),
        edit,
    }));
    for full in BOTH {
        let (filter, fields) = (full.then(filter), fields(full));
        let mut search = SearchRequest::new(queries(), params(full));
        (search.filter, search.fields, search.allow_partial) = (filter.clone(), fields, full);
        let mut scroll = ScrollRequest::new(500, fields);
        (scroll.from, scroll.filter) = (full.then_some(9.into()), filter.clone());
        calls.extend([
            Call::Search { name: name(), search },
            Call::Scroll { name: name(), scroll },
            Call::Count { name: name(), filter },
            Call::ResetCache { name: name(), cache_bytes: full.then_some(1 << 20) },
        ]);
    }
    calls
}

/// The outer error is that of a server that did not run the call.
pub(super) fn coordinator_answers() -> Vec<Result<CoordinatorServiceResponse>> {
    use CoordinatorServiceResponse as Call;
    let [config, ..] = configs();
    let response = SearchResponse {
        hits: vec![hits(), Vec::new()],
        points: points(),
        missing_shards: vec![1, 300],
        cost: cost(),
    };
    let mut calls = vec![
        Call::Collections(Ok(vec![name(), "b".into()])),
        Call::Describe(Ok(Collection::new(name(), config.clone()))),
        Call::Configure(Ok(())),
        Call::DropCollection(Ok(true)),
        Call::Aliases(Ok([("a".into(), name()), ("b".into(), "c".into())].into())),
        Call::ChangeAliases(Ok(())),
        Call::BeginLoad(Ok(load())),
        Call::PushLoad(Ok(())),
        Call::AbortLoad(Ok(())),
        Call::Upsert(Ok(())),
        Call::Delete(Ok(())),
        Call::EditPayloads(Ok(())),
        Call::Search(Ok(response)),
        Call::Get(Ok(points())),
        Call::Count(Ok(70_000)),
        Call::Info(Ok(CollectionInfo::new(name(), config, BOTH.map(partition_info).into()))),
        Call::Compact(Ok(())),
        Call::Verify(Ok(Verified { points: 1000, shards: 2, replicas: 6 })),
        Call::ResetCache(Ok(())),
        Call::StartRebuild(Ok(2)),
        Call::RebuildStatus(Ok(None)),
        Call::CancelRebuild(Ok(false)),
        Call::OpenSnapshot(Ok((snapshot(), 1 << 33))),
        Call::SetDraining(Ok("node".into())),
    ];
    for full in BOTH {
        calls.extend([
            Call::FinishLoad(Ok(full.then(progress))),
            Call::Scroll(Ok(page(full))),
            Call::ReadSnapshot(Ok(full.then(piece))),
            Call::Status(Ok(cluster_status(full))),
        ]);
    }
    let states = [
        RebuildState::Running,
        RebuildState::Done,
        RebuildState::Cancelled,
        RebuildState::Failed(error()),
    ];
    calls.extend(
        states.map(|state| Call::RebuildStatus(Ok(Some(RebuildStatus::new(2, state, progress()))))),
    );
    let kinds = [
        ErrorKind::Invalid,
        ErrorKind::NotFound,
        ErrorKind::Conflict,
        ErrorKind::Unavailable,
        ErrorKind::OutOfSpace,
        ErrorKind::Damaged,
        ErrorKind::Overloaded,
    ];
    calls.extend(kinds.map(|kind| Call::Upsert(Err(Error::new(kind, "why")))));
    calls.into_iter().map(Ok).chain([Err(error())]).collect()
}

pub(super) fn node_requests() -> Vec<NodeServiceRequest> {
    use NodeServiceRequest as Call;
    let (replica, request, epoch) = (REPLICA, RequestId(u128::MAX - 1), Epoch(4));
    let entries = vec![
        Entry { position: position(3), request: Some(request), change: Change::Upsert(points()) },
        Entry { position: position(4), request: None, change: Change::Delete(ids()) },
    ];
    let append = Append { epoch, previous: position(2), entries, committed: Seq(150) };
    let mut calls = vec![
        Call::Fetch { replica, ids: ids(), fields: fields(true) },
        Call::Info { replica },
        Call::Get { replica, ids: ids(), fields: fields(false) },
        Call::OpenSnapshot { replica, any_format: false },
        Call::ReadSnapshot { replica, snapshot: 3, piece: 4 },
        Call::CompareReplicas { replica },
        Call::Compact { replica },
        Call::Verify { replica },
        Call::BeginLoad { replica, source: Source::Snapshots },
        Call::FinishLoad { replica },
        Call::Append { replica, append },
        Call::Digest { replica, epoch, committed: Seq(150) },
        Call::Report { revision: 1000 },
        Call::Report { revision: -1 },
    ];
    let writes = [
        Write::Upsert(points()),
        Write::Delete(Selection::Ids(ids())),
        Write::EditPayloads(Selection::Filter(filter()), PayloadEdit::Clear),
    ];
    calls.extend(writes.map(|write| Call::Write { replica, request, write }));
    for full in BOTH {
        let (filter, with_payload, with_vector) = (|| full.then(filter), full, !full);
        let search = Search {
            queries: queries(),
            params: params(full),
            filter: filter(),
            with_payload,
            with_vector,
        };
        let first = full.then_some(9.into());
        let scroll = Scroll { first, limit: 500, filter: filter(), with_payload, with_vector };
        let lease = full.then(|| (stamp(), Duration::from_millis(1500)));
        let beat = Heartbeat { epoch, committed: Seq(150), lease, retain: full.then_some(Seq(90)) };
        calls.extend([
            Call::Search { replica, search },
            Call::Scroll { replica, scroll },
            Call::Count { replica, filter: filter() },
            Call::ResetCache { replica, cache_bytes: full.then_some(1 << 20) },
            Call::PushLoad {
                replica,
                batch: full.then(|| ShardBatch::Piece(piece())),
                number: None,
            },
            Call::Heartbeat { replica, beat },
            Call::Align { replica, epoch, keep: full.then_some(Seq(150)) },
        ]);
    }
    calls
}

pub(super) fn node_answers() -> Vec<Result<NodeServiceResponse>> {
    use NodeServiceResponse as Call;
    let report = |full: bool| ReplicaReport {
        replica: REPLICA,
        rebuild_is_due: false,
        recall: None,
        cached_bytes: 0,
        log: full.then(log_state),
        info: full.then(|| partition_info(false)),
        work: full.then(progress),
        error: full.then(error),
    };
    let mut calls = vec![
        Call::Search(Ok(vec![Answer { hits: hits(), points: points(), cost: cost() }])),
        Call::Fetch(Ok(points())),
        Call::Info(Ok(ReplicaInfo { partition: partition_info(true), recall: None })),
        Call::Write(Ok(())),
        Call::Write(Err(Refusal::Misdirected(error()))),
        Call::Write(Err(Refusal::Failed(error()))),
        Call::Get(Ok(points())),
        Call::Count(Ok(70_000)),
        Call::OpenSnapshot(Ok((3, 1 << 33))),
        Call::CompareReplicas(Ok(1000)),
        Call::Compact(Ok(())),
        Call::Verify(Ok(())),
        Call::ResetCache(Ok(())),
        Call::BeginLoad(Ok(())),
        Call::PushLoad(Ok(())),
        Call::Heartbeat(Ok(stamp())),
        Call::Align(Ok(log_state())),
        Call::Append(Ok(position(4))),
        Call::Digest(Ok(Digest { position: position(4), points: 1000, hash: u64::MAX })),
        Call::Report(Ok(BOTH.map(report).into())),
    ];
    for full in BOTH {
        calls.extend([
            Call::Scroll(Ok(page(full))),
            Call::ReadSnapshot(Ok(full.then(piece))),
            Call::FinishLoad(Ok(full.then(progress))),
        ]);
    }
    calls.into_iter().map(Ok).collect()
}

/// The name of each sample's line, such as `node.request.Write.2` for the second write.
pub(super) fn line_names(prefix: &str, samples: &[impl std::fmt::Debug]) -> Vec<String> {
    let call = |sample| {
        let text = format!("{sample:?}");
        text.trim_start_matches("Ok(").split(['(', ' ']).next().unwrap().to_owned()
    };
    let calls: Vec<_> = samples.iter().map(call).collect();
    let name = |(at, call): (usize, &String)| {
        format!("{prefix}.{call}.{}", calls[..=at].iter().filter(|other| *other == call).count())
    };
    calls.iter().enumerate().map(name).collect()
}
