//! Routing over shards with two replicas, whose nodes answer as each test says.

use std::collections::HashSet;
use std::sync::OnceLock;

use dvs_cluster::{LeasedKey, Liveness, NodeRecord, Planner, Store};
use dvs_shared::service::{NodeLink, NodeServiceRequest, NodeServiceResponse, Replies};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{
    Answer, Candidate, Element, ErrorKind, Fields, Finding, Findings, Hit, Metric, SearchParams,
    SearchRequest, Selection, Space, Stage, Write,
};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(60);

async fn router(nodes: NodeLink) -> (Router, Vec<LeasedKey>) {
    router_of(1, nodes).await
}

async fn router_of(shards: u32, nodes: NodeLink) -> (Router, Vec<LeasedKey>) {
    let (catalog, mut registrations) =
        (Catalog::open(Store::in_memory()).await.unwrap(), Vec::new());
    for name in ["a", "b"] {
        let record = NodeRecord {
            address: name.into(),
            zone: None,
            folder_id: 0,
            stopping: false,
            ..NodeRecord::default()
        };
        let registration = LeasedKey::of_node(&catalog, name, &record);
        registration.term().wait_for(Option::is_some).await.unwrap();
        registrations.push(registration);
    }
    let made = catalog.update(|map, changes| {
        let space = Space { dimension: 1, element: Element::U8, metric: Metric::L2 };
        let mut config = CollectionConfig::new(space);
        (config.shards, config.replicas) = (shards, 2);
        let (liveness, mut random) = (Liveness::default(), StdRng::seed_from_u64(1));
        let mut record = Planner::new(map, &liveness, &mut random).place(config)?;
        record.loading = false;
        record.shards.iter_mut().for_each(|shard| shard.replicas[1].in_sync = true);
        changes.set_collection(map, "c", Some(&record));
        Ok(())
    });
    made.await.unwrap();
    (Router::new(catalog, Peers::in_process(nodes)), registrations)
}

/// Reads from any replica. Each call gets the next of `replies`, where `None` never comes.
/// Answers the outcome, and the replicas that were asked.
async fn read(replies: &[Option<Reply<u64>>]) -> (Result<u64>, Vec<ReplicaId>) {
    let (asked, replies) = (Arc::new(Mutex::new(Vec::new())), replies.to_vec());
    let log = asked.clone();
    let (router, _nodes) = router(NodeLink::in_process(move |_, request| {
        let NodeServiceRequest::Count { replica, .. } = request else { panic!("not a count") };
        let mut log = log.lock();
        let reply = replies[log.len()].clone();
        log.push(replica);
        async move {
            match reply {
                Some(reply) => Ok(NodeServiceResponse::Count(reply)),
                None => std::future::pending().await,
            }
        }
    }))
    .await;
    let route = router.route(&within(TIMEOUT), "c").await.unwrap();
    let call =
        |to: Attempt| async move { flatten(to.node.count(to.context, to.replica, None).await) };
    let outcome = timeout(TIMEOUT, route.on_any(0, 1, call)).await.unwrap();
    (outcome, asked.lock().clone())
}

#[tokio::test]
async fn a_read_that_hangs_or_fails_is_answered_by_the_other_replica() {
    let damaged = Refusal::Failed(Error::new(ErrorKind::Damaged, "a page"));
    for first in [None, Some(Err(damaged)), Some(Err(Refusal::misdirected("gone")))] {
        let (outcome, asked) = read(&[first, Some(Ok(7))]).await;
        assert_eq!((outcome, asked.len()), (Ok(7), 2));
        assert_ne!(asked[0], asked[1]);
    }
}

#[tokio::test]
async fn a_bad_request_is_not_repeated_and_an_overload_is_not_waited_out() {
    let (bad, overloaded) = (Error::invalid("k"), Error::overloaded("queries"));
    let (outcome, asked) = read(&[Some(Err(bad.clone().into()))]).await;
    assert_eq!((outcome, asked.len()), (Err(bad), 1));
    let (outcome, asked) = read(&vec![Some(Err(overloaded.clone().into())); 2]).await;
    assert_eq!((outcome, asked.len()), (Err(overloaded), 2));
}

#[tokio::test]
async fn reads_of_one_affinity_keep_to_one_replica_unless_it_is_much_busier_or_suspected() {
    let (router, _nodes) = router(NodeLink::in_process(|_, _| std::future::pending())).await;
    let (route, map) = (router.route(&within(TIMEOUT), "c").await.unwrap(), router.catalog.map());
    let first = |affinity| {
        let (route, collection) =
            (Route { affinity: Some(affinity), ..route.clone() }, &route.collection);
        route.rank(&map, collection, &collection.shards[0])[0].node.clone()
    };
    let on_a = (0..1000).filter(|&affinity| first(affinity) == "a").count();
    assert!((400..600).contains(&on_a), "{on_a}");

    let preferred = first(7);
    let busy = router.loads.begin(&preferred, AFFINITY_SLACK - 1);
    assert!((0..50).all(|_| first(7) == preferred));
    let busier = router.loads.begin(&preferred, 2);
    assert_ne!(first(7), preferred);
    drop((busy, busier));
    router.loads.suspect(&preferred);
    assert_ne!(first(7), preferred);
}

#[tokio::test]
async fn every_retry_of_a_write_carries_the_same_request_id() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let (router, _nodes) = router(NodeLink::in_process(move |_, call| {
        let NodeServiceRequest::Write { request, .. } = call else { panic!("not a write") };
        let mut log = log.lock();
        log.push(request);
        let reply = if log.len() < 3 { Err(Refusal::misdirected("not yet")) } else { Ok(()) };
        async move { Ok(NodeServiceResponse::Write(reply)) }
    }))
    .await;
    let route = router.route(&within(TIMEOUT), "c").await.unwrap();
    crate::write::write(route, Write::Delete(Selection::Ids(vec![1.into()]))).await.unwrap();
    let seen = seen.lock();
    assert_eq!(*seen, [seen[0]; 3]);
}

/// Fetches from 40 shards. `answer` gets a request's number and how many replicas it is for, and
/// gives their replies unless it hangs. Answers the replicas of each request.
async fn fetch(
    answer: fn(usize, usize) -> Option<Replies<Vec<dvs_shared::Point>>>,
) -> Vec<Vec<ReplicaId>> {
    let asked = Arc::new(Mutex::new(Vec::new()));
    let log = asked.clone();
    let nodes = NodeLink::in_process(move |_, request| {
        let mut log = log.lock();
        let response = match request {
            NodeServiceRequest::Fetch { replica, .. } => {
                log.push(vec![replica]);
                Some(NodeServiceResponse::Fetch(Ok(Vec::new())))
            }
            NodeServiceRequest::FetchShards { parts, .. } => {
                log.push(parts.iter().map(|part| part.0).collect());
                answer(log.len() - 1, parts.len()).map(NodeServiceResponse::FetchShards)
            }
            _ => panic!("not a fetch"),
        };
        async move {
            match response {
                Some(response) => Ok(response),
                None => std::future::pending().await,
            }
        }
    });
    let (router, _nodes) = router_of(40, nodes).await;
    let route = router.route(&within(TIMEOUT), "c").await.unwrap();
    let fetched = crate::search::fetch(&route, (0..2000).map(Into::into).collect(), Fields::ALL);
    timeout(TIMEOUT, fetched).await.unwrap().unwrap();
    assert_eq!(["a", "b"].map(|node| router.loads.read(node).1), [0, 0]);
    asked.lock().clone()
}

#[tokio::test]
async fn a_node_gets_one_request_for_its_shards_and_each_of_them_fails_over_by_itself() {
    let asked = fetch(|request, parts| {
        let mut replies = vec![Ok(Vec::new()); parts];
        if request == 0 {
            replies[3] = Err(Refusal::misdirected("gone"));
        }
        Some(Ok(replies))
    })
    .await;
    let [first, second, again] = &asked[..] else { panic!("{asked:?}") };
    assert_eq!((first.len() + second.len(), again.len()), (40, 1));
    assert!(first.len() > 10 && second.len() > 10 && !first.contains(&again[0]), "{asked:?}");
}

#[tokio::test]
async fn the_shards_of_a_request_that_hangs_are_asked_of_their_other_replicas() {
    let asked =
        fetch(|request, parts| (request > 0).then(|| Ok(vec![Ok(Vec::new()); parts]))).await;
    let answered: HashSet<_> = asked[1..].iter().flatten().collect();
    assert!(answered.len() == 40 && asked[0].iter().all(|it| !answered.contains(it)), "{asked:?}");
}

#[tokio::test]
async fn a_request_whose_answer_is_too_large_is_made_for_each_shard() {
    let asked = fetch(|_, _| Some(Err(Error::invalid("too large").into()))).await;
    assert_eq!(asked.iter().filter(|replicas| replicas.len() == 1).count(), 40);
}

/// What a replica of `shard` finds. Its one point has the shard's number as its id and distance.
fn findings(shard: usize, replica: ReplicaId, stage: &Stage) -> Findings {
    let (mut finding, distance) = (Finding::default(), shard as f32);
    match stage {
        Stage::Shortlist => finding.candidates.push(Candidate {
            slot: 0,
            estimate: distance,
            spread: 0.01,
            is_untypical: false,
            is_marginal: false,
            must_be_read: false,
        }),
        Stage::Rerank { generation, .. } if *generation != replica.0 => {
            return Findings { generation: replica.0, ..Findings::default() };
        }
        _ => {
            let hits = vec![Hit { id: (shard as u64).into(), distance }];
            (finding.answer, finding.picked) = (Answer { hits, ..Answer::default() }, vec![0]);
        }
    }
    Findings { generation: replica.0, list: 32.0, queries: vec![finding] }
}

#[tokio::test]
async fn a_replica_that_is_lost_between_the_phases_costs_a_search_of_its_shard_alone() {
    let shards = Arc::new(OnceLock::<Vec<ShardRecord>>::new());
    let (lost, searched) = (OnceLock::new(), Arc::new(Mutex::new(Vec::new())));
    let (records, log) = (shards.clone(), searched.clone());
    let nodes = NodeLink::in_process(move |_, request| {
        let NodeServiceRequest::SearchShards { parts, .. } = request else { panic!("not a stage") };
        let replies = parts.iter().map(|(replica, part)| {
            let shard = records.get().unwrap().iter().position(|it| it.replica(*replica).is_some());
            match (shard.unwrap(), &part.stage) {
                _ if lost.get() == Some(replica) => return Err(Refusal::misdirected("gone")),
                (1, Stage::Shortlist) => drop(lost.set(*replica)),
                (shard, Stage::Within(_)) => log.lock().push(shard),
                _ => {}
            }
            Ok(findings(shard.unwrap(), *replica, &part.stage))
        });
        std::future::ready(Ok(NodeServiceResponse::SearchShards(Ok(replies.collect()))))
    });
    let (router, _nodes) = router_of(8, nodes).await;
    let route = router.route(&within(TIMEOUT), "c").await.unwrap();
    shards.get_or_init(|| route.collection.shards.clone());
    let request = SearchRequest::new(vec![vec![0.0]], SearchParams::top(3));
    let found = crate::search::search(route, request).await.unwrap();
    assert!(
        found.hits[0].iter().map(|hit| hit.id).eq([0, 1, 2].map(dvs_shared::PointId::Number)),
        "{found:?}"
    );
    assert_eq!(*searched.lock(), [1]);
}
