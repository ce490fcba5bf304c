//! Routing over one shard with two replicas, whose nodes answer as each test says.

use dvs_cluster::{LeasedKey, Liveness, NodeRecord, Planner, Store};
use dvs_shared::service::{NodeLink, NodeServiceRequest, NodeServiceResponse};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{Element, ErrorKind, Metric, Selection, Space, Write};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(60);

async fn router(nodes: NodeLink) -> (Router, Vec<LeasedKey>) {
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
        config.replicas = 2;
        let (liveness, mut random) = (Liveness::default(), StdRng::seed_from_u64(1));
        let mut record = Planner::new(map, &liveness, &mut random).place(config)?;
        record.loading = false;
        record.shards[0].replicas[1].in_sync = true;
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
