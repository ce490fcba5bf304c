//! What replicas cost while nothing calls them. The servers run in this process, so that their work
//! can be counted.

use std::num::NonZeroU64;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dvs_cluster::{Catalog, Layout, LeasedKey, Liveness, NodeRecord, Peers, Planner, Store};
use dvs_coordinator::{ControllerSettings, Coordinator, DEFAULT_GRACE, DEFAULT_SPLIT_POINTS};
use dvs_node::{Node, NodeSettings, ShardSettings};
use dvs_shared::service::{
    NodeHealth, NodeLink, NodeServiceRequest, NodeServiceResponse, ReplicaReport,
};
use dvs_shared::{CollectionConfig, Element, Metric, PartitionInfo, Point, Space};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::binary::Scratch;
use crate::process::{PATIENCE, eventually};

const CONTROLLER: ControllerSettings = ControllerSettings {
    grace: DEFAULT_GRACE,
    split_points: NonZeroU64::new(DEFAULT_SPLIT_POINTS),
};

fn config(shards: u32) -> CollectionConfig {
    let space = Space { dimension: 1, element: Element::U8, metric: Metric::L2 };
    let mut config = CollectionConfig::new(space);
    config.shards = shards;
    config
}

/// Allocations stand for work. A slow machine cannot fail this: it only has to wait longer for the
/// first quiet period.
#[test]
fn an_idle_server_allocates_less_than_once_a_second_for_each_shard() {
    const SHARDS: u32 = 300;
    let dir = Scratch::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (node, coordinator) = runtime.block_on(async {
        let layout = Layout::Many(dir.path("data"));
        let catalog = Catalog::open(Store::embedded(layout.clone(), "n").unwrap()).await.unwrap();
        let settings = NodeSettings::new("n", layout, ShardSettings::default());
        let node = Node::start(catalog.clone(), settings, "n:1").await.unwrap();
        let peers = Peers::in_process(node.link());
        let coordinator = Coordinator::start(catalog, peers, "c:1", CONTROLLER);
        let point = |id: u64| Point { id: id.into(), vector: vec![id as u8], payload: None };
        coordinator.client().create("c", config(SHARDS)).await.unwrap();
        coordinator.client().upsert("c", (0..10).map(point).collect()).await.unwrap();
        (node, coordinator)
    });
    // It is longer than the interval of any poll.
    let period =
        || runtime.block_on(async { tokio::time::sleep(Duration::from_millis(1200)).await });
    let (deadline, mut counts) = (Instant::now() + PATIENCE, Vec::new());
    while counts.last().is_none_or(|count| *count >= u64::from(SHARDS)) {
        assert!(Instant::now() < deadline, "no period was quiet: {counts:?}");
        counts.push(allocation_counter::measure(period).count_total);
    }
    runtime.block_on(async move {
        assert_eq!(coordinator.client().count("c", None).await, Ok(10));
        tokio::join!(coordinator.stop(), node.stop());
    });
}

/// A node that holds every replica of the map, and notes what it is asked.
#[derive(Default)]
struct MockNode {
    problems: Vec<String>,
    polls_since_report: u32,
    /// How often it has told of a problem, and how often it had when it was next asked to report.
    complaints: u32,
    reported_after: Option<u32>,
}

impl MockNode {
    fn answer(&mut self, catalog: &Catalog, request: &NodeServiceRequest) -> NodeServiceResponse {
        if matches!(request, NodeServiceRequest::Health { .. }) {
            self.polls_since_report += 1;
            self.complaints += u32::from(!self.problems.is_empty());
            let health = NodeHealth { problems: self.problems.clone(), ..NodeHealth::default() };
            return NodeServiceResponse::Health(Ok(health));
        }
        self.polls_since_report = 0;
        self.reported_after = self.reported_after.or(Some(self.complaints).filter(|it| *it > 0));
        let map = catalog.map();
        let replicas = map.collections.values().flat_map(|collection| collection.replicas());
        let reports = replicas.map(|replica| ReplicaReport {
            replica: replica.id,
            log: None,
            info: Some(PartitionInfo::default()),
            work: None,
            error: None,
            rebuild_is_due: false,
            recall: None,
            cached_bytes: 0,
        });
        NodeServiceResponse::Report(Ok(reports.collect()))
    }
}

#[tokio::test]
async fn the_controller_asks_a_node_with_many_replicas_only_for_its_health_until_that_changes() {
    let catalog = Catalog::open(Store::in_memory()).await.unwrap();
    let registration = LeasedKey::of_node(&catalog, "n", &NodeRecord::default());
    registration.term().wait_for(Option::is_some).await.unwrap();
    for (seed, name) in (0..).zip(["a", "b", "c"]) {
        let made = catalog.update(|map, changes| {
            let (liveness, mut random) = (Liveness::default(), StdRng::seed_from_u64(seed));
            let mut record = Planner::new(map, &liveness, &mut random).place(config(1000))?;
            record.loading = false;
            changes.set_collection(map, name, Some(&record));
            Ok(())
        });
        made.await.unwrap();
    }
    let node = Arc::new(Mutex::new(MockNode::default()));
    let (answering, its_catalog) = (node.clone(), catalog.clone());
    let link = NodeLink::in_process(move |_, request| {
        std::future::ready(Ok(answering.lock().unwrap().answer(&its_catalog, &request)))
    });
    let _coordinator = Coordinator::start(catalog, Peers::in_process(link), "c:1", CONTROLLER);

    let is_quiet = async || (node.lock().unwrap().polls_since_report >= 3).then_some(());
    eventually("only the health is polled", is_quiet).await;
    node.lock().unwrap().problems.push("the disk hangs".into());
    let reported = eventually("it reports again", async || node.lock().unwrap().reported_after);
    // The poll that found the problem, and at most the one that goes with the report.
    assert!(reported.await <= 2);
}
