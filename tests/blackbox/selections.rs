//! Deletes and edits that select many times what a shard's buffer holds, on `dvs serve`.

use std::time::Duration;

use dvs_shared::{
    Client, CollectionConfig, Element, ErrorKind, Fields, Filter, MAX_PAYLOAD_BYTES, Metric,
    PayloadEdit, Point, PointId, Security, Selection, Source, Space,
};

use crate::binary::Scratch;
use crate::process::{Process, eventually, own_loopback};

pub struct Server {
    pub client: Client,
    address: String,
    _process: Process,
    pub dir: Scratch,
}

impl Server {
    /// Its collection `c` has these points. The buffer holds about 190 points, or 4,000 deletes.
    pub async fn with(points: Vec<Point>) -> Self {
        let (dir, host) = (Scratch::new(), own_loopback());
        let address = format!("{host}:7000");
        let line =
            format!("serve --data data --listen {address} --http {host}:7001 --buffer 64KiB");
        let process = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
        let _process = process.listening_on(&address).await;
        let client = Client::connect(&address, Security::default()).await.unwrap();
        let space = Space { dimension: 2, element: Element::U8, metric: Metric::L2 };
        let source = Source::Points { memory_bytes: None };
        let mut load = client.load("c", CollectionConfig::new(space), source).await.unwrap();
        load.push(points).await.unwrap();
        load.finish(|_| ()).await.unwrap();
        Self { client, address, _process, dir }
    }

    pub async fn count(&self, filter: Filter) -> u64 {
        self.client.count("c", Some(filter)).await.unwrap()
    }
}

/// The higher half of them have UUIDs. The payload's `n` is 1 for every other point, or else 0.
pub fn points(count: u64) -> Vec<Point> {
    let point = |row: u64| Point {
        id: if row < count / 2 { row.into() } else { PointId::Uuid(u128::from(row).to_be_bytes()) },
        vector: vec![row as u8, (row >> 8) as u8],
        payload: Some(format!(r#"{{"n":{}}}"#, row % 2).into_bytes()),
    };
    (0..count).map(point).collect()
}

pub fn ids(points: &[Point]) -> Vec<PointId> {
    points.iter().map(|point| point.id).collect()
}

pub fn having(key: &str, value: u64) -> Filter {
    let json = format!(r#"{{"must":[{{"key":"{key}","match":{{"value":{value}}}}}]}}"#);
    Filter::from_json(&json).unwrap()
}

pub fn set(key: &str, value: u64) -> PayloadEdit {
    PayloadEdit::Set { values: format!(r#"{{"{key}":{value}}}"#), under: None }
}

#[tokio::test]
async fn a_delete_by_filter_removes_more_than_the_buffer_holds() {
    let server = Server::with(points(20_000)).await;
    let (address, filter) = (&server.address, having("n", 1));
    let outcome = server.dir.ok(&format!("delete dvs://{address}/c --filter {}", filter.as_json()));
    assert!(outcome.stderr.contains("20,000 points, and has 10,000"), "{}", outcome.stderr);
    assert_eq!(server.count(having("n", 0)).await, 10_000);
    server.client.verify("c").await.unwrap();
}

#[tokio::test]
async fn an_edit_by_filter_changes_every_match_whether_or_not_it_matches_afterwards() {
    let mut expected = points(1200);
    let server = Server::with(expected.clone()).await;
    for edit in [set("kept", 1), set("n", 2)] {
        server.client.edit_payloads("c", Selection::Filter(having("n", 1)), edit).await.unwrap();
    }
    for point in expected.iter_mut().skip(1).step_by(2) {
        point.payload = Some(br#"{"kept":1,"n":2}"#.into());
    }
    assert!(server.client.get("c", ids(&expected), Fields::ALL).await.unwrap() == expected);
}

#[tokio::test]
async fn a_long_list_of_ids_is_edited_whole_or_if_one_is_missing_not_at_all() {
    let server = Server::with(points(600)).await;
    let edit = async |ids| server.client.edit_payloads("c", Selection::Ids(ids), set("n", 2)).await;
    let mut all = ids(&points(600));
    all.reverse();
    all.extend([7.into(), PointId::Uuid([255; 16])]);
    assert_eq!(edit(all.clone()).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(server.count(having("n", 2)).await, 0);
    all.pop();
    edit(all).await.unwrap();
    assert_eq!(server.count(having("n", 2)).await, 600);
}

#[tokio::test]
async fn an_edit_that_fails_on_one_point_says_how_far_it_came_and_a_small_one_changes_nothing() {
    let mut points = points(600);
    let padding = "x".repeat(MAX_PAYLOAD_BYTES - r#"{"pad":""}"#.len());
    points[250].payload = Some(format!(r#"{{"pad":"{padding}"}}"#).into_bytes());
    let few = Selection::Ids(ids(&points[240..260]));
    let server = Server::with(points).await;
    let error = server.client.edit_payloads("c", few, set("seen", 1)).await.unwrap_err();
    assert!(error.to_string().starts_with("id 250"), "{error}");
    assert_eq!(server.count(having("seen", 1)).await, 0);

    let all = Selection::Filter(Filter::from_json("{}").unwrap());
    let error = server.client.edit_payloads("c", all, set("seen", 1)).await.unwrap_err();
    let changed = server.count(having("seen", 1)).await;
    let progress = format!("stopped before id {changed}, having changed {changed} points");
    assert!(
        error.to_string().contains(&progress) && error.to_string().contains("id 250"),
        "{error}"
    );
    assert_eq!(error.kind(), ErrorKind::Invalid);
}

#[tokio::test]
async fn an_edit_goes_on_to_its_end_after_its_client_has_gone() {
    let server = Server::with(points(3000)).await;
    let client = server.client.with_timeout(Duration::from_secs(600));
    let edit = client.edit_payloads("c", Selection::Filter(having("n", 1)), set("n", 2));
    let edited = async || server.count(having("n", 2)).await;
    tokio::select! {
        outcome = edit => panic!("it ended before it was seen to begin: {outcome:?}"),
        () = eventually("it has begun", async || (edited().await > 0).then_some(())) => {}
    }
    eventually("it has ended", async || (edited().await == 1500).then_some(())).await;
}
