//! Several vectors a point and query trees, through the Rust client and through failures.

use std::fs;

use dvs_shared::{
    Bm25, CollectionConfig, Datatype, Distance, Element, ErrorKind, Example, Fields, GroupsRequest,
    NamedVector, OrderBy, PayloadEdit, PointId, Query, QueryRequest, Ranking, Record, Scalar,
    ScrollRequest, Selection, Source, SparseConfig, SparseVector, Target, Vector, VectorConfig,
    VectorKind,
};

use super::rig::{NAME, Plan, Rig};

const WORDS: [&str; 7] = ["red", "planet", "desert", "wine", "river", "stone", "night"];

fn config(shards: u32, replicas: u32) -> CollectionConfig {
    let dense = |distance| VectorConfig::new(2, Datatype::F32, distance);
    let mut words = SparseConfig::default();
    (words.idf, words.text_field) = (true, Some("text".parse().unwrap()));
    let mut config = CollectionConfig::of_vectors(vec![
        NamedVector::new("words", VectorKind::Sparse(words)),
        NamedVector::new("place", VectorKind::Dense(dense(Distance::Manhattan))),
        NamedVector::new("angle", VectorKind::Dense(dense(Distance::Cosine))),
        NamedVector::new("rows", VectorKind::Multi(dense(Distance::Dot))),
    ]);
    (config.shards, config.replicas) = (shards, replicas);
    config
}

fn record(number: u64) -> Record {
    let text: Vec<_> =
        (0..1 + number % 5).map(|at| WORDS[(number * (at + 2) / 3) as usize % 7]).collect();
    let payload = format!(r#"{{"text":"{}","shelf":{}}}"#, text.join(" "), number % 9);
    let values = [1.0, 2.0, 3.0, 4.0].map(|turn: f32| (turn * number as f32).sin());
    let bytes = |values: &[f32]| Element::F32.narrow(values).unwrap();
    let vectors = [
        ("place", Vector::Dense(bytes(&values[..2])), 2),
        ("angle", Vector::Dense(bytes(&values[2..])), 3),
        ("rows", Vector::Multi(bytes(&values)), 7),
    ];
    let some = vectors.into_iter().filter(|(_, _, lacking)| !number.is_multiple_of(*lacking));
    let record = Record::new(number.into()).with_payload(payload.into_bytes());
    some.fold(record, |record, (name, vector, _)| record.with_named_vector(name, vector))
}

fn words(text: &str, k: u32) -> Query {
    Query::nearest(
        "words",
        Example::Sparse(SparseVector::new(Bm25::default().query(text)).unwrap()),
        k,
    )
}

fn queries() -> Vec<QueryRequest> {
    let mut like = Query::new(Ranking::Vector(Target::Nearest(Example::Point(1.into()))), 40);
    (like.using, like.params.exact) = ("place".into(), true);
    let mut fused = Query::new(Ranking::Rrf { k: 2, weights: Vec::new() }, 30);
    fused.prefetch = vec![words("red planets", 50), like];
    let mut rescored = Query::nearest("rows", Example::Multi(vec![vec![1.0, 0.5]; 2]), 10);
    rescored.prefetch = vec![fused.clone()];
    let ordered = Query::new(Ranking::Order(OrderBy::new("shelf".parse().unwrap())), 100);
    let request = |query| {
        let mut request = QueryRequest::new(query);
        request.fields = Fields::ALL;
        request
    };
    [words("night river", 20), fused, rescored, ordered].map(request).into()
}

#[tokio::test(flavor = "multi_thread")]
async fn three_shards_answer_as_one_does_also_from_copies_made_after_a_loss() {
    let mut rig = Rig::start(Plan::of(2)).await;
    let client = rig.client.clone();
    for (name, config) in [("one", config(1, 2)), (NAME, config(3, 2))] {
        let source = Source::Points { memory_bytes: None };
        let mut load = client.load(name, config.clone(), source).await.unwrap();
        load.push_records((0..600).map(record).collect()).await.unwrap();
        load.finish(|_| ()).await.unwrap();
        assert_eq!(client.describe(name).await.unwrap().config, config);
        client.upsert_records(name, (550..700).map(record).collect()).await.unwrap();
        let ids = |ids: std::ops::Range<u64>| Selection::Ids(ids.map(PointId::from).collect());
        client.delete(name, ids(100..150)).await.unwrap();
        client.delete_vectors(name, ids(200..260), vec!["place".into()]).await.unwrap();
        let new = record(1).named_vector("angle").unwrap().clone();
        client
            .update_vectors(name, vec![Record::new(0.into()).with_named_vector("angle", new)])
            .await
            .unwrap();
        let edit = PayloadEdit::Set { values: r#"{"text":"zebras"}"#.into(), under: None };
        client.edit_payloads(name, ids(5..7), edit).await.unwrap();
    }
    let expected = client.query("one", queries()).await.unwrap().hits;
    assert_eq!(expected.iter().map(Vec::len).collect::<Vec<_>>(), [20, 30, 10, 100]);
    let edited = client.query(NAME, vec![QueryRequest::new(words("zebra", 9))]).await.unwrap();
    assert!(edited.hits[0].iter().map(|hit| hit.record.id()).eq([5, 6].map(PointId::from)));
    let all = || ScrollRequest::new(1000, Fields::ALL);
    assert_eq!(client.scroll(NAME, all()).await.unwrap_err().kind(), ErrorKind::Invalid);

    for node in ["n0", "n1"] {
        rig.node(node).kill();
        fs::remove_dir_all(rig.site.dir.path(node).join("replicas")).unwrap();
        assert_eq!(client.query(NAME, queries()).await.unwrap().hits, expected);
        client.delete(NAME, Selection::Ids((100..150).map(PointId::from).collect())).await.unwrap();
        rig.start_node(node).await;
        let is_sound =
            async |name| client.verify(name).await.is_ok_and(|it| it.replicas == 2 * it.shards);
        let both = async || (is_sound("one").await && is_sound(NAME).await).then_some(());
        crate::process::eventually("both collections are copied", both).await;
        client.compact(NAME).await.unwrap();
    }
    assert_eq!(client.scroll_records(NAME, all()).await, client.scroll_records("one", all()).await);
    let shelf = || "shelf".parse().unwrap();
    let groups = || GroupsRequest::new(words("stone", 4), shelf(), 3);
    let found = client.query_groups(NAME, groups()).await.unwrap();
    assert!(found.len() == 4 && Ok(found) == client.query_groups("one", groups()).await);
    assert_eq!(client.facet(NAME, shelf(), None, 1).await, Ok(vec![(Scalar::Integer(0), 73)]));
}
