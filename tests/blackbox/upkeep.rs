//! Upkeep that `dvs serve` starts by itself.

use std::fs;

use dvs_shared::{ConfigChange, PayloadIndex, PayloadType, Selection};

use crate::process::eventually;
use crate::selections::{Server, having, ids, points, set};

fn count_files(server: &Server, ending: &str) -> usize {
    let entries = fs::read_dir(server.dir.path("data/c/shard-0")).unwrap();
    entries
        .filter(|it| it.as_ref().unwrap().file_name().to_str().unwrap().ends_with(ending))
        .count()
}

#[tokio::test]
async fn a_small_collection_frees_its_deleted_points_once_the_writes_pause() {
    let all = points(1500);
    let server = Server::with(all.clone()).await;
    server.client.delete("c", Selection::Ids(ids(&all[100..]))).await.unwrap();
    eventually("the garbage is gone", async || {
        let shard = server.client.info("c").await.unwrap().shards.remove(0);
        assert_eq!(shard.points, 100);
        (shard.garbage_points == 0 && !shard.busy).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_new_payload_index_is_stored_without_a_query_and_follows_edits() {
    let server = Server::with(points(3000)).await;
    let index = PayloadIndex { field: "n".parse().unwrap(), kind: PayloadType::Integer };
    server.client.configure("c", ConfigChange::AddPayloadIndex(index)).await.unwrap();
    eventually("it is stored", async || (count_files(&server, ".index") == 1).then_some(())).await;

    let before = server.client.info("c").await.unwrap().bytes();
    let odd = Selection::Filter(having("n", 1));
    server.client.edit_payloads("c", odd, set("n", 2)).await.unwrap();
    server.client.compact("c").await.unwrap();
    assert_eq!([server.count(having("n", 1)).await, server.count(having("n", 2)).await], [0, 1500]);
    let after = server.client.info("c").await.unwrap().bytes();
    assert_eq!(
        (after.vectors, after.graph, count_files(&server, ".index")),
        (before.vectors, before.graph, 1)
    );
}
