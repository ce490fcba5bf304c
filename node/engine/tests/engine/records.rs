//! The calls that take types which can grow, beside the frozen ones.

use dvs_engine::{
    Codecs, Datatype, Distance, Fields, Filter, Partition, Record, Search, SearchParams,
    SearchRequest, VectorConfig,
};

use crate::fixture::{FOLDER, Mirrored, SPACE, open, points, settings};
use crate::simulated_disk::SimulatedDisk;

#[test]
fn a_config_and_records_are_there_after_a_restart_for_old_and_new_calls() {
    let disk = SimulatedDisk::default();
    let mut config = VectorConfig::new(8, Datatype::F32, Distance::L2);
    (config.degree, config.code_bytes, config.codecs) = (Some(12), Some(4), Codecs::Paper);
    let partition = Partition::create_with(FOLDER, config.clone(), settings(&disk)).unwrap();
    let written = points(1, 0..10);
    partition.upsert_records(written.iter().cloned().map(Record::from).collect()).unwrap();
    partition.close();

    let partition = open(&disk).unwrap();
    assert_eq!((partition.vector_config(), partition.space()), (config, SPACE));
    for point in written {
        assert_eq!(partition.get(point.id).unwrap().as_ref(), Some(&point));
        assert_eq!(partition.get_record(point.id).unwrap(), Some(point.into()));
    }
    assert_eq!(partition.get_record(99).unwrap(), None);
}

#[test]
fn a_query_finds_what_a_search_finds_and_gives_each_point_once() {
    let partition = Mirrored::indexed(200).partition;
    partition.upsert(points(1, 190..210)).unwrap();
    let (queries, params) = (vec![vec![0.0; 8], vec![0.1; 8]], SearchParams::top(20));
    let filter = Filter::from_json(r#"{"must": {"key": "tag", "range": {"lt": 2}}}"#).ok();
    let mut request = SearchRequest::new(queries.clone(), params);
    request.filter = filter.clone();
    assert_eq!(partition.query(request.clone()).unwrap().points, []);
    request.fields = Fields { payload: true, vector: false };
    let response = partition.query(request).unwrap();

    let search = Search { filter, with_payload: true, ..Search::new(queries, params) };
    let answers = partition.search(search).unwrap();
    assert!(response.hits.iter().eq(answers.iter().map(|answer| &answer.hits)));
    let mut expected: Vec<_> = answers.into_iter().flat_map(|answer| answer.points).collect();
    expected.sort_by_key(|point| point.id);
    expected.dedup();
    assert!((20..40).contains(&expected.len()) && response.cost.codes_scored > 0);
    assert_eq!(response.points, expected);
}
