//! Deletes and edits that select many times what a replicated shard's buffer holds.

use dvs_shared::service::{NodeLink, NodeServiceClient};
use dvs_shared::transport::{Role, flatten, within};
use dvs_shared::{Fields, Filter, Point, RequestId, Security, Selection, Write};

use super::rig::{NAME, Plan, Rig};
use super::traffic::{Traffic, config, load, point};
use crate::process::{PATIENCE, eventually};
use crate::selections::{having, set};

/// The buffer holds about 160 points, or 4,000 deletes.
const PLAN: Plan = Plan { node_flags: "--buffer 64KiB", ..Plan::of(2) };

fn everything() -> Selection {
    Selection::Filter(Filter::from_json("{}").unwrap())
}

async fn seen(rig: &Rig) -> u64 {
    rig.client.count(NAME, Some(having("seen", 1))).await.unwrap()
}

async fn until_begun(rig: &Rig) {
    eventually("the edit has begun", async || (seen(rig).await > 0).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_edit_and_a_large_delete_let_other_writes_pass_and_leave_equal_replicas() {
    let rig = Rig::start(PLAN).await;
    load(&rig.client, config(1, 2), 6000).await;
    rig.settled().await;
    let traffic = Traffic::start(&rig.client).await;
    let among = |ids: std::ops::Range<u64>| {
        let json = format!(r#"{{"must":[{{"has_id":{:?}}}]}}"#, Vec::from_iter(ids));
        Selection::Filter(Filter::from_json(&json).unwrap())
    };
    rig.client.edit_payloads(NAME, among(0..600), set("seen", 1)).await.unwrap();
    assert_eq!(seen(&rig).await, 600);
    rig.client.delete(NAME, among(100..6000)).await.unwrap();
    assert_eq!(seen(&rig).await, 100);
    let loaded = rig.client.get(NAME, (0..6000).map(Into::into).collect(), Fields::NONE).await;
    assert_eq!(loaded.unwrap().len(), 100);
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_whose_primary_dies_midway_is_finished_by_the_next() {
    let mut rig = Rig::start(PLAN).await;
    load(&rig.client, config(1, 2), 1500).await;
    let ((primary, _), client) = (rig.pair().await, rig.client.with_timeout(PATIENCE));
    let edit =
        tokio::spawn(async move { client.edit_payloads(NAME, everything(), set("seen", 1)).await });
    until_begun(&rig).await;
    rig.node(&primary.node).kill();
    assert!(!edit.is_finished());
    edit.await.unwrap().unwrap();
    assert_eq!(seen(&rig).await, 1500);
    rig.start_node(&primary.node).await;
    rig.settled().await;
    assert_eq!(rig.client.verify(NAME).await.map(|it| (it.points, it.replicas)), Ok((1500, 2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_joins_the_edit_that_is_under_way() {
    let rig = Rig::start(PLAN).await;
    load(&rig.client, config(1, 2), 1500).await;
    let (primary, _) = rig.pair().await;
    let address = rig.site.node_address(&primary.node);
    let node = NodeServiceClient::from(NodeLink::tcp(&address, Role::Node, Security::default()));
    let send = async || {
        let (id, write) =
            (primary.id.parse().unwrap(), Write::EditPayloads(everything(), set("seen", 1)));
        flatten(node.write(within(PATIENCE), id, RequestId(9), write).await)
    };
    tokio::select! {
        outcome = send() => panic!("it ended before it was seen to begin: {outcome:?}"),
        () = until_begun(&rig) => {}
    }
    // A second pass would edit this point, which is behind the cursor, again.
    let newer = Point { payload: Some(br#"{"newer":1}"#.into()), ..point(0, 0) };
    rig.client.upsert(NAME, vec![newer.clone()]).await.unwrap();
    send().await.unwrap();
    assert_eq!(seen(&rig).await, 1499);
    assert_eq!(rig.client.get(NAME, vec![0.into()], Fields::ALL).await, Ok(vec![newer]));
}
