//! Searches over many shards, while nodes are of two releases and while one dies.

use dvs_shared::{Client, Fields, SearchParams, SearchRequest};

use super::rig::{NAME, Plan, Rig, Site};
use super::traffic::{config, load, vector};
use crate::binary::Build::{Current, Released};
use crate::process::eventually;

const POINTS: u64 = 4200;

async fn assert_answers(client: &Client) {
    let request = |params| {
        let mut request = SearchRequest::new((POINTS..POINTS + 40).map(vector).collect(), params);
        request.fields = Fields::ALL;
        request
    };
    let top = SearchParams::top(10);
    let found = client.search(NAME, request(top)).await.unwrap();
    let truths = client.search(NAME, request(top.with_exact(true))).await.unwrap().hits;
    let mut right = 0;
    for (hits, truth) in found.hits.iter().zip(&truths) {
        assert!(hits.len() == 10 && hits.iter().all(|hit| found.point(hit.id).is_some()));
        right += hits.iter().filter(|hit| truth.contains(hit)).count();
    }
    assert!(right >= 380, "{right} of 400");
}

#[tokio::test(flavor = "multi_thread")]
async fn many_shards_answer_beside_the_release_after_the_upgrade_and_while_a_node_dies() {
    let mut site = Site::new(Plan { coordinator_flags: "--grace 600", ..Plan::of(2) });
    site.dir.using(Released);
    let etcd = site.start_etcd(0);
    let mut rig = Rig::on(site, vec![etcd]).await;
    load(&rig.client, config(6, 2), POINTS).await;
    rig.settled().await;

    rig.site.dir.using(Current);
    let (_coordinator, client) = rig.site.start_coordinator(1).await;
    for name in ["n0", "n1"] {
        assert_answers(&client).await;
        assert_eq!(client.count(NAME, None).await, Ok(POINTS));
        assert!(rig.node(name).terminate().await.success());
        rig.start_node(name).await;
        rig.settled().await;
        assert_answers(&rig.client).await;
    }

    assert!(rig.coordinators[0].terminate().await.success());
    rig.client = client.clone();
    eventually("the cluster is upgraded", async || client.upgrade().await.ok()).await;
    rig.settled().await;
    assert_answers(&client).await;
    let searches = async {
        for _ in 0..5 {
            assert_answers(&client).await;
        }
    };
    // The first search is under way by then.
    tokio::join!(biased; searches, async { rig.node("n0").kill() });
}
