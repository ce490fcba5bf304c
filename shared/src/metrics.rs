//! The process's Prometheus metrics. Events are counted as they happen, and the state of the
//! replicas is read at each scrape.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::{PartitionInfo, SearchCost};

/// The media type of what [`render`] gives.
pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The state of one replica.
#[derive(Clone, Debug)]
pub struct ReplicaMetrics {
    /// Its collection's name.
    pub collection: String,
    /// Its shard's number.
    pub shard: u32,
    /// Names the copy.
    pub replica: String,
    /// It orders the shard's writes.
    pub primary: bool,
    /// Its counts and sizes.
    pub info: PartitionInfo,
    /// The recall@10 that its index measured at its default effort.
    pub recall: Option<f32>,
    /// Log entries by which it trails its primary. A node knows this of its primaries only, and
    /// gives the lag of their slowest backup.
    pub lag: u64,
}

type Label = (&'static str, &'static str);

struct Events {
    registry: Registry,
    http_seconds: Family<[Label; 1], Histogram>,
    http_responses: Family<[(&'static str, String); 2], Counter>,
    grpc_seconds: Family<[Label; 1], Histogram>,
    grpc_responses: Family<[(&'static str, String); 2], Counter>,
    call_seconds: Family<[(&'static str, String); 1], Histogram>,
    query_pages: Family<[Label; 1], Histogram>,
    queries: Family<[Label; 1], Counter>,
    pages_read: Family<[Label; 2], Counter>,
    cache_hits: Family<[Label; 1], Counter>,
    cache_bytes: Family<[Label; 1], Gauge>,
    cache_limit_bytes: Family<[Label; 1], Gauge>,
}

static EVENTS: LazyLock<Events> = LazyLock::new(|| {
    let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(1e-4, 2.0, 20));
    let pages: fn() -> Histogram = || Histogram::new(exponential_buckets(1.0, 2.0, 16));
    let mut registry = Registry::with_prefix("dvs");
    macro_rules! registered {
        ($name:literal, $help:literal, $family:expr) => {{
            let family = $family;
            registry.register($name, $help, Family::clone(&family));
            family
        }};
    }
    Events {
        http_seconds: registered!(
            "http_request_seconds",
            "Time to answer an HTTP request",
            Family::new_with_constructor(seconds)
        ),
        http_responses: registered!("http_responses", "HTTP answers", Family::default()),
        grpc_seconds: registered!(
            "grpc_request_seconds",
            "Time to answer a gRPC request",
            Family::new_with_constructor(seconds)
        ),
        grpc_responses: registered!("grpc_responses", "gRPC answers", Family::default()),
        call_seconds: registered!(
            "call_seconds",
            "Time to answer a call of a service",
            Family::new_with_constructor(seconds)
        ),
        query_pages: registered!(
            "query_pages",
            "4 KiB device reads of one query",
            Family::new_with_constructor(pages)
        ),
        queries: registered!("queries", "Queries answered", Family::default()),
        pages_read: registered!("pages_read", "4 KiB device reads of queries", Family::default()),
        cache_hits: registered!(
            "cache_hits",
            "4 KiB graph and vector pages found in the cache",
            Family::default()
        ),
        cache_bytes: registered!("cache_bytes", "RAM that the page cache holds", Family::default()),
        cache_limit_bytes: registered!(
            "cache_limit_bytes",
            "RAM that the page cache may hold",
            Family::default()
        ),
        registry,
    }
});

/// Counts an HTTP request. `route` is a pattern, never a user's text.
pub fn observe_http(route: &'static str, status: u16, took: Duration) {
    EVENTS.http_seconds.get_or_create(&[("route", route)]).observe(took.as_secs_f64());
    let labels = [("route", route.to_owned()), ("status", status.to_string())];
    EVENTS.http_responses.get_or_create(&labels).inc();
}

/// Counts a gRPC request, which ended with this status code.
pub fn observe_grpc(method: &'static str, code: i32, took: Duration) {
    EVENTS.grpc_seconds.get_or_create(&[("method", method)]).observe(took.as_secs_f64());
    let labels = [("method", method.to_owned()), ("code", code.to_string())];
    EVENTS.grpc_responses.get_or_create(&labels).inc();
}

/// Takes the seconds that a service of this process needs for a kind of call. A call that supersedes
/// another goes by that one's name, which operators' alerts select.
pub(crate) fn call_timer(call: &str) -> Histogram {
    let call = match call {
        "CoordinatorService.query" => "CoordinatorService.search",
        call => call.strip_suffix("_records").unwrap_or(call),
    };
    EVENTS.call_seconds.get_or_create(&[("call", call.to_owned())]).clone()
}

/// Counts `queries` that took `cost` together. `role` is `node` or `coordinator`.
pub fn observe_queries(role: &'static str, queries: usize, cost: &SearchCost) {
    let (events, label) = (&*EVENTS, ("role", role));
    let mean_pages = (cost.graph_pages + cost.vector_pages) as f64 / queries as f64;
    let histogram = events.query_pages.get_or_create(&[label]).clone();
    (0..queries).for_each(|_| histogram.observe(mean_pages));
    events.queries.get_or_create(&[label]).inc_by(queries as u64);
    events.cache_hits.get_or_create(&[label]).inc_by(cost.cache_hits);
    for (component, pages) in [("graph", cost.graph_pages), ("vectors", cost.vector_pages)] {
        events.pages_read.get_or_create(&[label, ("component", component)]).inc_by(pages);
    }
}

/// Notes what the page cache of this process's node holds, and may hold.
pub fn observe_cache(held_bytes: u64, limit_bytes: u64) {
    for (family, bytes) in
        [(&EVENTS.cache_bytes, held_bytes), (&EVENTS.cache_limit_bytes, limit_bytes)]
    {
        family.get_or_create(&[("role", "node")]).set(bytes.try_into().unwrap_or(i64::MAX));
    }
}

/// All metrics, in the OpenMetrics text format.
pub fn render(replicas: &[ReplicaMetrics]) -> String {
    let mut text = String::new();
    encode_registry(&mut text, &EVENTS.registry)
        .and_then(|()| encode_registry(&mut text, &replica_registry(replicas)))
        .and_then(|()| encode_eof(&mut text))
        .expect("writing to a string cannot fail");
    text
}

type Labels = Vec<(&'static str, String)>;

/// A metric's name, its help text, and its value for a replica.
type Figure = (&'static str, &'static str, fn(&ReplicaMetrics) -> u64);

fn replica_registry(replicas: &[ReplicaMetrics]) -> Registry {
    let mut registry = Registry::with_prefix("dvs");
    let gauges: [Figure; 8] = [
        ("points", "Live points", |r| r.info.points),
        ("buffer_points", "Points not merged yet", |r| r.info.buffered_points),
        ("buffer_bytes", "Size of the writes not merged yet", |r| r.info.buffer_bytes),
        ("garbage_points", "Deleted points that still take room", |r| r.info.garbage_points),
        ("ram_bytes", "RAM of the index, its cached pages and the buffer", |r| r.info.ram_bytes),
        ("replica_primary", "1 for a primary", |r| r.primary.into()),
        ("replica_lag_entries", "Log entries not replicated yet", |r| r.lag),
        ("upkeep_failing", "1 while merges, GC or rebuilds fail", |r| {
            r.info.error.is_some().into()
        }),
    ];
    for (name, help, value) in gauges {
        let family = Family::<Labels, Gauge>::default();
        replicas.iter().for_each(|r| _ = family.get_or_create(&labels(r)).set(value(r) as i64));
        registry.register(name, help, family);
    }
    let counters: [Figure; 3] = [
        ("merges", "Merges that have ended", |r| r.info.upkeep.merges),
        ("garbage_collections", "GC runs that have ended", |r| r.info.upkeep.collections),
        ("builds", "Bulk loads and rebuilds that have ended", |r| r.info.upkeep.builds),
    ];
    for (name, help, value) in counters {
        let family = Family::<Labels, Counter>::default();
        replicas.iter().for_each(|r| _ = family.get_or_create(&labels(r)).inc_by(value(r)));
        registry.register(name, help, family);
    }
    let recalls = Family::<Labels, Gauge<f32, AtomicU32>>::default();
    for (replica, recall) in replicas.iter().filter_map(|r| Some((r, r.recall?))) {
        recalls.get_or_create(&labels(replica)).set(recall);
    }
    registry.register("recall", "Recall@10 of a default search, as the index measured it", recalls);
    let disk = Family::<Labels, Gauge>::default();
    for replica in replicas {
        let crate::ComponentBytes { vectors, graph, codes, ids, payloads, log, other } =
            replica.info.bytes;
        let names = ["vectors", "graph", "codes", "ids", "payloads", "log", "other"];
        for (name, bytes) in
            names.into_iter().zip([vectors, graph, codes, ids, payloads, log, other])
        {
            let mut labels = labels(replica);
            labels.push(("component", name.to_owned()));
            disk.get_or_create(&labels).set(bytes as i64);
        }
    }
    registry.register("disk_bytes", "Bytes on disk", disk);
    registry
}

fn labels(replica: &ReplicaMetrics) -> Labels {
    // Nothing needs escaping: a name has no quote, backslash or line break.
    vec![
        ("collection", replica.collection.clone()),
        ("shard", replica.shard.to_string()),
        ("replica", replica.replica.clone()),
    ]
}
