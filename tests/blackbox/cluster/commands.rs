//! The commands that take a TARGET, on a cluster.

use super::rig::{NAME, Plan, Rig};
use super::traffic::Traffic;
use crate::vectors::{encode, ids, nearest, random};

#[tokio::test(flavor = "multi_thread")]
async fn a_collection_is_built_updated_backed_up_under_writes_and_restored() {
    let rig = Rig::start(Plan::of(2)).await;
    let (dir, url) = (&rig.site.dir, rig.url());
    let (base, new) = (random(900, 16, 1), random(100, 16, 2));
    dir.write("base.fbin", encode("fbin", &base));
    dir.write("new.fbin", encode("fbin", &new));
    dir.write("ids.txt", "0\n");
    dir.ok(&format!("build base.fbin --out {url}/{NAME} --shards 2 --replicas 2"));
    dir.fails(&format!("build base.fbin --out {url}/{NAME}"), &["exists"]);
    dir.ok(&format!("upsert {url}/{NAME} new.fbin --first-id 900"));
    let all = [base, new].concat();
    let found = dir.ok(&format!("search {url}/{NAME} new.fbin --exact"));
    assert_eq!(ids(&found.json_lines()[0]), nearest(&all, &all[900], 10).0);
    dir.write("truth.jsonl", found.stdout);
    let bench = format!("bench {url}/{NAME} new.fbin --truth truth.jsonl --lists 100 --json");
    assert!(dir.ok(&bench).json()["recall"].as_f64().unwrap() >= 0.95);
    dir.ok(&format!("delete {url}/{NAME} --ids ids.txt"));

    let traffic = Traffic::start(&rig.client).await;
    dir.ok(&format!("backup {url}/{NAME} saved"));
    dir.ok(&format!("compact {url}/{NAME}"));
    traffic.finish().await;

    dir.ok(&format!("restore saved {url}/again --replicas 2"));
    assert!(dir.ok(&format!("verify {url}/again")).stdout.contains("4 replicas"));
    dir.ok(&format!("export {url}/again restored.fvecs"));
    dir.ok("export saved saved.fvecs");
    assert!(dir.read("restored.fvecs") == dir.read("saved.fvecs"));
    // The points that were being written have higher ids.
    assert!(dir.read("restored.fvecs").starts_with(&encode("fvecs", &all[1..])));
}
