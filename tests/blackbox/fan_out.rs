//! Searches over many shards, with a real node whose calls can be watched and held up.

#[path = "../../node/engine/tests/engine/distributions/shapes.rs"]
#[allow(dead_code, reason = "the engine's tests take every shape")]
mod shapes;

use std::sync::{Arc, Mutex};

use dvs_cluster::{Catalog, Layout, Peers, Store};
use dvs_coordinator::{ControllerSettings, Coordinator, DEFAULT_GRACE};
use dvs_node::{Node, NodeSettings, ShardSettings};
use dvs_shared::service::{NodeLink, NodeServiceRequest};
use dvs_shared::{
    Client, CollectionConfig, Element, Example, Fields, Filter, Hit, Metric, Point, PointId, Query,
    QueryRequest, Ranking, ScrollRequest, SearchParams, SearchRequest, SearchResponse, Selection,
    Source, Space, Stage,
};
use futures::future::BoxFuture;
use shapes::Shape;
use tarpc::RequestName;
use tarpc::client::stub::Stub;

use crate::binary::Scratch;

const POINTS: usize = 7200;
const SHARDS: u32 = 8;

#[derive(Default)]
struct Watch {
    /// The names of the calls for several shards, and of the searches.
    calls: Vec<String>,
    /// Runs before the next second phase.
    between: Option<BoxFuture<'static, ()>>,
}

struct Rig {
    client: Client,
    watch: Arc<Mutex<Watch>>,
    points: Vec<Point>,
    queries: Vec<Vec<f32>>,
    space: Space,
    _running: (Coordinator, Node, Scratch),
}

impl Rig {
    async fn start(shape: Shape, metric: Metric) -> Self {
        let dir = Scratch::new();
        let layout = Layout::Many(dir.path(""));
        let catalog = Catalog::open(Store::embedded(layout.clone(), "n").unwrap()).await.unwrap();
        let settings = NodeSettings::new("n", layout, ShardSettings::default());
        let node = Node::start(catalog.clone(), settings, "here").await.unwrap();
        let (link, watch) = (node.link(), Arc::<Mutex<Watch>>::default());
        let seen = watch.clone();
        let watched = NodeLink::in_process(move |context, request: NodeServiceRequest| {
            let (link, mut seen) = (link.clone(), seen.lock().unwrap());
            let name = request.name().trim_start_matches("NodeService.");
            if name.ends_with("_shards") || name == "search" {
                seen.calls.push(name.into());
            }
            let is_second = matches!(&request, NodeServiceRequest::SearchShards { parts, .. }
                if matches!(parts[0].1.stage, Stage::Rerank { .. }));
            let between = seen.between.take_if(|_| is_second);
            async move {
                futures::future::OptionFuture::from(between).await;
                Ok(link.call(context, request).await.unwrap())
            }
        });
        let controller = ControllerSettings { grace: DEFAULT_GRACE, split_points: None };
        let coordinator =
            Coordinator::start(catalog, Peers::in_process(watched), "here", controller);
        let (rows, queries) = shape.draw(POINTS, 60);
        let space = Space { dimension: rows[0].len(), element: Element::F32, metric };
        let point = |(row, id): (&Vec<f32>, u64)| Point {
            id: id.into(),
            vector: Element::F32.narrow(row).unwrap(),
            payload: Some(format!(r#"{{"n":{id}}}"#).into_bytes()),
        };
        let points = rows.iter().zip(0..).map(point).collect();
        let client = coordinator.client();
        Self { client, watch, points, queries, space, _running: (coordinator, node, dir) }
    }

    fn config(&self, shards: u32) -> CollectionConfig {
        let mut config = CollectionConfig::new(self.space);
        config.shards = shards;
        config
    }

    /// The points after the first `built` are upserted.
    async fn load(&self, name: &str, shards: u32, built: usize) {
        let source = Source::Points { memory_bytes: None };
        let mut load = self.client.load(name, self.config(shards), source).await.unwrap();
        load.push(self.points[..built].to_vec()).await.unwrap();
        load.finish(|_| ()).await.unwrap();
        if built < POINTS {
            self.client.upsert(name, self.points[built..].to_vec()).await.unwrap();
        }
    }

    async fn search(
        &self,
        name: &str,
        params: SearchParams,
        filter: &Option<Filter>,
    ) -> SearchResponse {
        let mut request = SearchRequest::new(self.queries.clone(), params);
        request.filter.clone_from(filter);
        self.client.search(name, request).await.unwrap()
    }

    /// The recall, and the pages that were read or found in the cache.
    async fn measure(
        &self,
        name: &str,
        params: SearchParams,
        filter: &Option<Filter>,
    ) -> (f32, u64) {
        let SearchResponse { hits, cost, .. } = self.search(name, params, filter).await;
        let truths = self.search(name, params.with_exact(true), filter).await.hits;
        (recall(&hits, &truths), cost.graph_pages + cost.vector_pages + cost.cache_hits)
    }

    fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.watch.lock().unwrap().calls)
    }
}

/// Each answer must have as many hits as its truth, in order and all different.
fn recall(found: &[Vec<Hit>], truths: &[Vec<Hit>]) -> f32 {
    let right = |(hits, truth): (&Vec<Hit>, &Vec<Hit>)| {
        let ids: std::collections::HashSet<_> = hits.iter().map(|hit| hit.id).collect();
        assert_eq!([hits.len(), ids.len()], [truth.len(); 2]);
        assert!(hits.is_sorted_by(|a, b| a.order(b).is_lt()));
        hits.iter().filter(|hit| hit.distance <= truth[truth.len() - 1].distance).count()
    };
    found.iter().zip(truths).map(right).sum::<usize>() as f32 / truths.concat().len() as f32
}

fn filter(condition: serde_json::Value) -> Option<Filter> {
    Some(Filter::from_json(&serde_json::json!({"must": [condition]}).to_string()).unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn many_shards_find_as_much_as_one_and_read_little_more() {
    let rig = Rig::start(Shape::Sorted, Metric::L2).await;
    rig.load("one", 1, POINTS).await;
    rig.load("many", SHARDS, POINTS).await;
    let top = SearchParams::top;
    let below = |n: usize| filter(serde_json::json!({"key": "n", "range": {"lt": n}}));
    let in_one_shard = (0..POINTS as u64).filter(|&id| rig.config(SHARDS).shard_of(id.into()) == 3);
    let in_one_shard = filter(serde_json::json!({"has_id": in_one_shard.collect::<Vec<_>>()}));
    for (params, filter, least_recall, most_times) in [
        (top(10), None, 0.97, 2.0),
        (top(1), None, 0.95, 2.5),
        (top(10).with_recall(0.9), None, 0.88, 2.0),
        (top(10).with_list(200), None, 0.99, 2.0),
        (top(1000), None, 0.98, 2.0),
        (top(10), below(POINTS / 10), 0.97, 2.0),
        (top(600), below(300), 1.0, 2.0),
        (top(10), in_one_shard, 0.97, 3.0),
    ] {
        let (recall, pages) = rig.measure("many", params, &filter).await;
        let (_, least_pages) = rig.measure("one", params, &filter).await;
        println!("{params:?}: recall {recall}, {pages} pages against {least_pages}");
        assert!(recall >= least_recall && pages as f32 <= most_times * least_pages as f32);
    }

    let nearest = Query::nearest("", Example::Dense(rig.queries[0].clone()), 10);
    let mut fused = Query::new(Ranking::Dbsf, 10);
    fused.prefetch = vec![nearest];
    let cost = rig.client.query("many", vec![QueryRequest::new(fused)]).await.unwrap().cost;
    assert!(cost.vector_pages + cost.cache_hits <= 25, "{cost:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn recall_holds_over_many_shards_where_the_codes_are_blunt() {
    for (shape, metric, built) in [
        (Shape::TightGroups, Metric::L2, POINTS),
        (Shape::SpreadLengths, Metric::Dot, POINTS),
        (Shape::SecondModel, Metric::Cosine, POINTS * 3 / 4),
    ] {
        let rig = Rig::start(shape, metric).await;
        rig.load("c", SHARDS, built).await;
        for stage in ["as loaded", "compacted"] {
            let (recall, _) = rig.measure("c", SearchParams::top(10), &None).await;
            assert!(recall >= 0.95, "{shape:?}, {stage}: {recall}");
            rig.client.compact("c").await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn lone_queries_of_few_shards_take_one_phase_and_keep_their_recall_in_tight_groups() {
    let rig = Rig::start(Shape::TightGroups, Metric::L2).await;
    rig.load("c", 4, POINTS).await;
    rig.watch.lock().unwrap().between = Some(Box::pin(async { panic!("a second phase") }));
    let mut found = Vec::new();
    for query in &rig.queries {
        let request = SearchRequest::new(vec![query.clone()], SearchParams::top(10));
        found.extend(rig.client.search("c", request).await.unwrap().hits);
    }
    let truths = rig.search("c", SearchParams::top(10).with_exact(true), &None).await.hits;
    assert!(recall(&found, &truths) >= 0.95, "{}", recall(&found, &truths));
}

#[tokio::test(flavor = "multi_thread")]
async fn upkeep_between_the_phases_costs_no_hit_and_a_node_gets_one_call_for_all_its_shards() {
    let rig = Rig::start(Shape::TwoDimensions, Metric::L2).await;
    rig.load("c", SHARDS, POINTS).await;
    let (client, exact) = (rig.client.clone(), SearchParams::top(10).with_exact(true));
    // Collecting these gives the points that stay other slots.
    let deleted: Vec<_> = (0..POINTS as u64).step_by(4).map(PointId::from).collect();
    rig.watch.lock().unwrap().between = Some(Box::pin(async move {
        client.delete("c", Selection::Ids(deleted)).await.unwrap();
        client.compact("c").await.unwrap();
    }));
    let found = rig.search("c", SearchParams::top(10), &None).await.hits;
    assert!(rig.watch.lock().unwrap().between.is_none());
    let recall = recall(&found, &rig.search("c", exact, &None).await.hits);
    assert!(recall >= 0.98, "{recall}");

    rig.take_calls();
    let mut request = SearchRequest::new(rig.queries.clone(), exact);
    request.fields = Fields::ALL;
    let found = rig.client.search("c", request).await.unwrap();
    let ids = found.points.iter().map(|point| point.id).collect();
    assert_eq!(rig.client.get("c", ids, Fields::ALL).await, Ok(found.points));
    assert_eq!(rig.client.count("c", None).await, Ok(POINTS as u64 * 3 / 4));
    let page = rig.client.scroll("c", ScrollRequest::new(3, Fields::NONE)).await.unwrap();
    assert!(page.points.iter().map(|point| point.id).eq([1, 2, 3].map(PointId::Number)));
    rig.client.query("c", vec![QueryRequest::new(Query::new(Ranking::Sample, 5))]).await.unwrap();
    let calls = ["search", "fetch", "get", "count", "scroll", "query"];
    assert_eq!(rig.take_calls(), calls.map(|call| format!("{call}_shards")));
}
