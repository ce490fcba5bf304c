//! The gRPC port, with Qdrant's own Rust client. `tests/python` checks what the requests mean.

use std::net::TcpListener;

use qdrant_client::config::CompressionEncoding;
use qdrant_client::qdrant::{
    Condition, CreateCollectionBuilder, DeletePointsBuilder, Distance, Filter, PointStruct,
    QueryPointsBuilder, UpsertPointsBuilder, VectorParamsBuilder, vector_output,
};
use qdrant_client::{Qdrant, QdrantError};

use crate::binary::Scratch;
use crate::process::{Process, eventually, own_loopback};

async fn serve(dir: &Scratch, flags: &str) -> Process {
    let line = format!("serve --data data {flags}");
    let mut process = Process::spawn(&mut dir.command(&line), dir.path("serve.log"));
    eventually("the server has started", async || {
        process.assert_running();
        process.log().contains("serving HTTP").then_some(())
    })
    .await;
    process
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rust_client_creates_upserts_queries_and_deletes_on_the_default_port() {
    let (dir, host) = (Scratch::new(), own_loopback());
    let mut server = serve(&dir, &format!("--http {host}:7001 --api-key secret")).await;
    let config = Qdrant::from_url(&format!("http://{host}:6334")).api_key("secret");
    let client = config.compression(Some(CompressionEncoding::Gzip)).build().unwrap();
    assert_eq!(client.health_check().await.unwrap().version, "1.20.0");

    let vectors = VectorParamsBuilder::new(2, Distance::Euclid);
    client
        .create_collection(CreateCollectionBuilder::new("c").vectors_config(vectors))
        .await
        .unwrap();
    let point = |n: u64| PointStruct::new(n, vec![n as f32, 0.0], [("odd", (n % 2 == 1).into())]);
    client
        .upsert_points(UpsertPointsBuilder::new("c", Vec::from_iter((0..6).map(point))))
        .await
        .unwrap();
    let nearest = async || {
        let query = QueryPointsBuilder::new("c").query(vec![3.5, 0.0]).limit(1).with_vectors(true);
        let odd = Filter::must([Condition::matches("odd", true)]);
        client.query(query.filter(odd).with_payload(true)).await.map(|mut it| it.result.remove(0))
    };
    let hit = nearest().await.unwrap();
    assert_eq!((hit.id, hit.score, hit.payload), (point(3).id, 0.5, point(3).payload));
    let vector = hit.vectors.unwrap().get_vector();
    assert_eq!(vector, Some(vector_output::Vector::Dense(vec![3.0, 0.0].into())));

    client.delete_points(DeletePointsBuilder::new("c").points([3_u64])).await.unwrap();
    assert_eq!(nearest().await.unwrap().id, point(5).id);
    assert!(client.delete_collection("c").await.unwrap().result);
    let Err(QdrantError::ResponseError { status }) = nearest().await else { panic!("it is gone") };
    assert_eq!(format!("{:?}", status.code()), "NotFound");
    assert!(server.terminate().await.success());
}

#[tokio::test]
async fn a_taken_port_stops_the_server_only_if_it_was_asked_for() {
    let (dir, host) = (Scratch::new(), own_loopback());
    let _taken = TcpListener::bind((host, 6334)).unwrap();
    let line = format!("serve --data data --http {host}:7001 --grpc {host}:6334");
    dir.fails(&line, &["cannot listen", ":6334"]);
    let server = serve(&dir, &format!("--http {host}:7001")).await;
    assert!(server.log().contains("gRPC is not served"), "{}", server.log());

    let dir = Scratch::new();
    let server = serve(&dir, &format!("--http {host}:7002 --grpc off")).await;
    assert!(!server.log().contains("gRPC"), "{}", server.log());
}
