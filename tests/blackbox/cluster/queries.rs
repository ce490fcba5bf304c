//! What a cluster answers, whole and with parts missing.

use dvs_shared::{ConfigChange, ErrorKind, Fields, Record};
use serde_json::Value;

use super::rig::{NAME, Plan, Rig, replicas};
use super::traffic::{SPACE, config, exact, load, point, points, vector};

fn fbin(seeds: std::ops::Range<u64>) -> Vec<u8> {
    let header = [seeds.clone().count() as u32, SPACE.dimension as u32].map(u32::to_le_bytes);
    header.into_iter().flatten().chain(points(seeds).into_iter().flat_map(|it| it.vector)).collect()
}

fn ids(answers: Vec<Value>) -> Vec<Vec<u64>> {
    answers.into_iter().map(|line| serde_json::from_value(line["ids"].clone()).unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn four_shards_of_two_replicas_find_as_much_as_one_shard_and_every_command_works() {
    const POINTS: u64 = 12_000;
    let rig = Rig::start(Plan::of(3)).await;
    let (dir, target) = (&rig.site.dir, format!("{}/{NAME}", rig.url()));
    let queries = POINTS..POINTS + 200;
    dir.write("base.fbin", fbin(0..POINTS));
    dir.write("queries.fbin", fbin(queries.clone()));
    dir.ok("build base.fbin --out single");
    dir.ok(&format!("build base.fbin --out {target} --shards 4 --replicas 2"));
    let status = dir.ok(&format!("cluster status {} --json", rig.url())).json();
    assert_eq!(
        (status["healthy"].as_bool(), status["nodes"].as_array().map(Vec::len)),
        (Some(true), Some(3))
    );

    let base: Vec<_> = (0..POINTS).map(vector).collect();
    let brute_force = |seed| {
        let query = vector(seed);
        let distance =
            |row: &Vec<f32>| row.iter().zip(&query).map(|(a, b)| f64::from(a - b).powi(2)).sum();
        let mut rows: Vec<(f64, u64)> = base.iter().map(distance).zip(0..).collect();
        rows.select_nth_unstable_by(10, |a, b| a.0.total_cmp(&b.0))
            .0
            .sort_by(|a, b| a.0.total_cmp(&b.0));
        rows[..10].iter().map(|row| row.1).collect()
    };
    let truth: Vec<Vec<u64>> = queries.map(brute_force).collect();
    let search = |line: String| ids(dir.ok(&line).json_lines());
    assert_eq!(search(format!("search {target} queries.fbin --exact")), truth);
    let found = |target: &str| -> usize {
        let answers = search(format!("search {target} queries.fbin")).into_iter().zip(&truth);
        answers.map(|(ids, truth)| ids.iter().filter(|id| truth.contains(id)).count()).sum()
    };
    let (sharded, single) = (found(&target), found("single"));
    assert!(sharded.min(single) >= 1940, "{sharded} and {single} of 2000");

    dir.write("ids.txt", "0\n1\n");
    dir.ok(&format!("upsert {target} queries.fbin --first-id {POINTS}"));
    dir.ok(&format!("delete {target} --ids ids.txt"));
    dir.ok(&format!("compact {target}"));
    dir.ok(&format!("verify {target}"));
    assert_eq!(dir.ok(&format!("info {target} --json")).json()["points"], POINTS + 198);
    dir.ok(&format!("backup {target} saved"));
    dir.ok(&format!("restore saved {target}-again"));
    dir.ok(&format!("upsert {target}-again queries.fbin --first-id {POINTS}"));
    dir.ok(&format!("export {target}-again out.fbin"));
    assert!(dir.read("out.fbin") == fbin(2..POINTS + 200));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shard_without_a_replica_is_named_unless_partial_results_are_allowed() {
    let mut rig = Rig::start(Plan::of(2)).await;
    load(&rig.client, config(2, 1), 100).await;
    let status = rig.settled().await;
    let shards: Vec<_> = replicas(&status).collect();
    assert!(rig.node(&shards[1].node).terminate().await.success());

    let error = rig.client.search(NAME, exact(0, 100)).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable && error.to_string().contains("shard 1"),
        "{error}"
    );
    let mut partial = exact(0, 100);
    partial.allow_partial = true;
    let found = rig.client.search(NAME, partial).await.unwrap();
    assert_eq!(
        (found.missing_shards, Some(found.hits[0].len() as u64)),
        (vec![1], shards[0].points)
    );
    assert!(!rig.client.status().await.unwrap().healthy);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_a_key_and_tls_everywhere_no_write_is_taken_below_the_minimum_of_copies() {
    let mut rig = Rig::start(Plan { protected: true, ..Plan::of(2) }).await;
    let mut strict = config(1, 2);
    strict.min_in_sync = 2;
    load(&rig.client, strict, 100).await;
    rig.client.upsert(NAME, vec![point(100, 100)]).await.unwrap();
    let (_, backup) = rig.pair().await;
    rig.node(&backup.node).kill();

    let impatient = rig.client.with_timeout(std::time::Duration::from_secs(5));
    let refused = impatient.upsert(NAME, vec![point(101, 101)]).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Unavailable);
    assert_eq!(rig.client.count(NAME, None).await, Ok(101));
    assert_eq!(rig.client.search(NAME, exact(100, 1)).await.unwrap().hits[0][0].id, 100.into());

    let relaxed = ConfigChange::Replication { replicas: None, min_in_sync: Some(1) };
    rig.client.configure(NAME, relaxed).await.unwrap();
    rig.client.upsert(NAME, vec![point(101, 101)]).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn records_come_back_as_they_were_written_also_without_a_vector() {
    let rig = Rig::start(Plan::of(1)).await;
    let client = &rig.client;
    client.create(NAME, config(2, 1)).await.unwrap();
    let record = |id| Record::from(point(id, id)).with_payload(br#"{"n":1}"#.to_vec());
    client.upsert_records(NAME, vec![record(1), record(2)]).await.unwrap();
    client.upsert_records(NAME, vec![Record::new(4.into())]).await.unwrap();
    let read = client.get_records(NAME, [2, 3, 4, 1].map(Into::into).into(), Fields::ALL).await;
    assert_eq!(read, Ok(vec![record(2), Record::new(4.into()), record(1)]));
}
