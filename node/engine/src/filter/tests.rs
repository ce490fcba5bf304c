use std::collections::BTreeMap;
use std::sync::Arc;

use dvs_shared::{
    Element, Filter, IndexOptions, Metric, OrderBy, OrderValue, Point, Space, facet_values,
};
use rand::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::build::Builder;
use crate::io::{Disk, FileKind, Format, Output};
use crate::job::JobContext;
use crate::segment::{Payloads, write_payloads};

/// Checks the index in a file, and the one in memory, against the test of each value.
/// Gives how many rows passed, and how many the index left unsure, over all tests.
fn assert_indexes_agree(values: &[Value], text: Option<TextOptions>, tests: &[Value]) -> [u64; 2] {
    let directory = tempfile::tempdir().unwrap();
    let (folder, job) =
        (Folder::open(Arc::new(Disk), directory.path()).unwrap(), JobContext::default());
    let payload = |value| json!({"a": 1, "k": value, "z": "a"}).to_string().into_bytes();
    let (payloads, rows): (Vec<_>, _) = (values.iter().map(payload).collect(), values.len() as u32);
    let id = folder.allocate(FileKind::Payloads);
    write_payloads((&folder, id), rows, job.phase("writing", 0.0, 1.0), |rows| {
        Ok(rows.iter().map(|&row| Some(payloads[row as usize].clone())).collect())
    })
    .unwrap();
    let mut paths = ["a", "k", "z"].map(|path| IndexedField::of_values(&path.parse().unwrap()));
    paths[1].text = text.clone();
    let bound = Vec::from_iter(text.map(|options| (paths[1].path.clone(), options)));
    let stored = Payloads::open(&folder, id, rows).unwrap();
    let file = build_index(&mut Output::new(&folder), &stored, &paths, &job).unwrap().unwrap();
    file.verify().unwrap();
    assert!(file.ram_bytes() < 1000 + values.len() / 10, "{}", file.ram_bytes());
    let mut in_memory = RowIndex::default();
    for end in [rows / 2, rows] {
        in_memory.extend(&[&paths[1]], end, |row| Some(&payloads[row as usize]));
    }

    let mut sums = [0; 2];
    for mut condition in tests.iter().cloned() {
        condition["key"] = json!("k");
        let filter = Filter::from_json(&json!({"must": condition}).to_string()).unwrap();
        let filter = filter.bind(&bound);
        let field = filter.condition().fields()[0];
        let expected: RoaringBitmap =
            (0..rows).filter(|&row| field.test.passes(&values[row as usize])).collect();
        let found = field::look_up(&mut file.reader(&paths[1]).unwrap(), &field.test).unwrap();
        sums = [sums[0] + expected.len(), sums[1] + found.unsure.len()];
        for Found { passing, unsure } in [found, in_memory.look_up(field).unwrap()] {
            assert!(passing == &expected - &unsure, "{condition}");
            assert!(unsure.is_empty() || !is_exact(&field.test), "{condition}");
        }
    }
    sums
}

#[test]
fn indexes_agree_with_the_test_of_every_kind_of_value() {
    let kinds = json!([
        null,
        [],
        [null],
        true,
        false,
        0,
        1,
        -3,
        u64::MAX,
        i64::MIN,
        1.0,
        -0.0,
        2.5,
        f64::MAX,
        f64::MIN,
        "a",
        "a\0",
        "b",
        "",
        {},
        [[1]],
        [1, "a"],
        [2.5, null, 7],
        ["b", "b"],
        "ab",
        "1969-07-20",
        ["2024-02-29T12:00:00+01:00", {"lat": 0, "lon": 0}]
    ]);
    let values: Vec<Value> = kinds.as_array().unwrap().iter().cycle().take(8000).cloned().collect();
    let tests = json!([
        {"match": {"value": 1}}, {"match": {"value": true}}, {"match": {"any": ["a", "", "z"]}},
        {"match": {"any": []}}, {"match": {"except": ["a", 1, 5, "zz"]}},
        {"match": {"except": []}}, {"range": {}}, {"range": {"gte": 0, "lt": 2.5}},
        {"range": {"gt": 0.0}}, {"range": {"gt": 5, "lt": 1}}, {"range": {"lte": -0.0}},
        {"range": {"gte": u64::MAX}}, {"range": {"lte": i64::MIN}}, {"range": {"gt": 1e308}},
        {"is_null": true}, {"is_empty": false}, {"match": {"prefix": "a"}},
        {"match": {"prefix": ""}}, {"values_count": {"gt": 1}}, {"values_count": {"lte": 1}},
        {"range": {"lt": "1970-01-01"}}, {"range": {"gte": "2024-02-29T11:00:00Z"}},
        {"range": {"gt": "2024-02-29T11:00:00Z"}}, {"match": {"except": ["1969-07-20"]}}
    ]);
    assert_indexes_agree(&values, None, tests.as_array().unwrap());
}

#[test]
fn keys_are_found_across_leaves_and_directories_also_when_they_share_a_long_start() {
    let long = |number: u64| format!("{}{number}", "x".repeat(100));
    let value =
        |number: u64| json!([number * 7919 % 30_000, format!("k{number}"), long(number % 900)]);
    let values: Vec<Value> = (0..30_000).map(value).collect();
    let mut tests = vec![json!({"match": {"except": [7, "k77", long(5)]}})];
    for number in (0..30_000).step_by(2999) {
        tests.push(json!({"range": {"gte": number, "lt": number + 4000}}));
        tests.push(json!({"match": {"any": [format!("k{number}"), long(number % 1000)]}}));
    }
    assert_indexes_agree(&values, None, &tests);
}

#[test]
fn indexes_find_the_points_in_areas_of_any_size_also_at_the_poles_and_the_antimeridian() {
    let mut random = StdRng::seed_from_u64(1);
    let centres = [(0.0, 0.0), (52.5, 13.4), (-20.0, 180.0), (90.0, 0.0), (-89.0, -179.0)];
    let near = |random: &mut StdRng, (lat, lon): (f64, f64), spread: f64| {
        let lat = (lat + random.random_range(-spread..spread)).clamp(-90.0, 90.0);
        let lon = (lon + random.random_range(-spread..spread) + 540.0) % 360.0 - 180.0;
        json!({"lat": lat, "lon": lon})
    };
    let (mut values, mut tests) = (vec![json!({"lat": 90, "lon": 180})], Vec::new());
    for (centre, spread) in itertools::iproduct!(centres, [0.001, 0.05, 3.0, 170.0]) {
        values.extend((0..100).map(|_| near(&mut random, centre, spread)));
        for _ in 0..4 {
            let [a, b, c, d] = [(); 4].map(|()| near(&mut random, centre, spread));
            let radius = random.random_range(0.0..spread) * 150_000.0;
            tests.push(json!({"geo_radius": {"center": a, "radius": radius}}));
            tests.push(json!({"geo_bounding_box": {"top_left": a, "bottom_right": b}}));
            tests.push(json!({"geo_polygon": {"exterior": {"points": [a, b, c, d, a]}}}));
        }
    }
    let [passing, _] = assert_indexes_agree(&values, None, &tests);
    assert!(passing > 10_000, "{passing}");
}

#[test]
fn text_indexes_agree_with_the_test_of_each_text_under_all_options() {
    let mut random = StdRng::seed_from_u64(2);
    let words =
        ["the", "Fox", "foxes", "fo", "caf\u{e9}", "cafe\u{301}", "42", "ก", "น้ำ", "の", "ス"];
    let mut text = |most| -> String {
        let word = |random: &mut StdRng| {
            [*words.choose(random).unwrap(), [" ", " ", "-", ""].choose(random).unwrap()].concat()
        };
        (0..random.random_range(0..=most)).map(|_| word(&mut random)).collect()
    };
    let value = |row| if row % 4 == 0 { json!([text(4), 1, text(4)]) } else { json!(text(9)) };
    let values: Vec<_> = (0..200).map(value).collect();
    let kinds = ["text", "text_any", "phrase"].into_iter().cycle().take(45);
    let tests: Vec<_> = kinds.map(|kind| json!({"match": {kind: text(3)}})).collect();
    let stemmer = json!({"type": "snowball", "language": "english"});
    for options in [
        json!({}),
        json!({"tokenizer": "prefix", "min_token_len": 2, "max_token_len": 4}),
        json!({"tokenizer": "whitespace", "lowercase": false}),
        json!({"tokenizer": "multilingual", "min_token_len": 2}),
        json!({"stopwords": "english", "stemmer": stemmer, "ascii_folding": true}),
    ] {
        let text = TextOptions::from_json(&options.to_string()).unwrap();
        let [passing, unsure] = assert_indexes_agree(&values, Some(text), &tests);
        assert!(passing > 300 && unsure < passing, "{options}: {passing}, {unsure}");
    }
}

/// A generation of several segments, whose points have these values under `k`.
struct Stored {
    generation: Arc<Generation>,
    filters: Filters,
    /// By slot.
    payloads: Vec<Option<Vec<u8>>>,
    _directory: tempfile::TempDir,
}

impl Stored {
    fn new(values: Vec<Value>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        let space = Space { dimension: 8, element: Element::F32, metric: Metric::L2 };
        let job = JobContext { segment_bytes: 32 * 1500, ..JobContext::default() };
        let options = IndexOptions { degree: Some(8), ..IndexOptions::default() };
        let mut builder = Builder::new(&folder, space, (options, Format::V2), job).unwrap();
        let mut random = StdRng::seed_from_u64(3);
        for (id, value) in (0u64..).zip(values) {
            let vector = Element::F32.narrow(&random.random::<[f32; 8]>()).unwrap();
            let payload = Some(json!({"k": value}).to_string().into());
            builder.push(&Point { id: id.into(), vector, payload }).unwrap();
        }
        let generation = Arc::new(builder.finish().unwrap().unwrap());
        let payloads = generation.payloads.read(&Vec::from_iter(generation.live().iter())).unwrap();
        Self { generation, filters: Filters::new(&folder), payloads, _directory: directory }
    }

    fn index(&self, kind: Option<PayloadType>, options: &str) {
        let indexes = Vec::from_iter(kind.map(|kind| PayloadIndex { field: key(), kind }));
        self.filters.set_fields(indexes, vec![(key(), TextOptions::from_json(options).unwrap())]);
    }

    fn payload(&self, slot: Slot) -> Option<&[u8]> {
        self.payloads[slot.0 as usize].as_deref()
    }

    fn some(&self, random: &mut StdRng) -> SlotSet {
        let share = *[1.0, 0.5, 0.1, 0.001].choose(random).unwrap();
        self.generation.live().iter().filter(|_| random.random_bool(share)).collect()
    }
}

fn key() -> PayloadPath {
    "k".parse().unwrap()
}

fn mixed_value(random: &mut StdRng) -> Value {
    let number = random.random_range(-2000..2000);
    let uuid = format!("550e8400-e29b-41d4-a716-44665544000{}", number & 3);
    match random.random_range(0..10) {
        0..3 => json!(number),
        3 | 4 => json!(f64::from(number) / 2.0),
        5 => json!(format!("1970-01-01T00:00:00.{:06}Z", number & 1023)),
        6 => json!([uuid.to_uppercase(), uuid.replace('-', ""), uuid][number as usize % 3..]),
        7 => json!([mixed_value(random), number, f64::from(number)]),
        _ => json!([null, true, "a", 0, -0.0, u64::MAX, u64::MAX - 1, {}])[number as usize % 8]
            .take(),
    }
}

#[test]
fn ordering_and_facets_agree_with_the_values_of_each_payload() {
    let mut random = StdRng::seed_from_u64(4);
    let stored = Stored::new((0..4000).map(|_| mixed_value(&mut random)).collect());
    let Stored { generation, filters, .. } = &stored;
    assert!(generation.payloads.files().count() > 1);
    for kind in [None, Some(PayloadType::Float)].into_iter().flat_map(|kind| [kind; 24]) {
        stored.index(kind, "{}");
        let (among, limit) = (stored.some(&mut random), [0, 1, 10, 700, usize::MAX]);
        let (mut order, limit) = (OrderBy::new(key()), *limit.choose(&mut random).unwrap());
        order.descending = random.random();
        order.start_from = OrderValue::from_json(&mixed_value(&mut random));

        let (mut groups, mut counts) = (BTreeMap::<_, SlotSet>::new(), BTreeMap::new());
        for slot in among.iter() {
            for value in order.values(stored.payload(slot)) {
                groups.entry(value).or_default().insert(slot);
            }
            for value in facet_values(&key(), stored.payload(slot)) {
                *counts.entry(value).or_default() += 1;
            }
        }
        let (mut groups, mut held) = (Vec::from_iter(groups), 0);
        groups.sort_by(|a, b| order.compare(a.0, b.0));
        groups.retain(|(_, slots)| {
            let is_wanted = held < limit;
            held += slots.len() as usize;
            is_wanted
        });
        let found = filters.first_in_order(generation, &among, &order, limit).unwrap();
        assert!(found == groups, "{kind:?} {order:?} {limit}");

        let facet = |most_values| filters.facet(generation, &among, &key(), most_values);
        assert!(facet(counts.len()).unwrap() == counts, "{kind:?}");
        if let Some(fewer) = counts.len().checked_sub(1) {
            assert!(facet(fewer).unwrap_err().to_string().contains("distinct values"));
        }
    }
    let field = IndexedField::of_values(&key());
    assert!(generation.payloads.files().all(|file| file.indexes.of(&field).is_some()));
}

#[test]
fn a_bound_filter_follows_the_latest_options_and_not_a_cached_answer() {
    let stored = Stored::new(["Foxes", "fox", "dog"].map(Value::from).into());
    let filter = Filter::from_json(r#"{"must": {"key": "k", "match": {"text": "fox"}}}"#).unwrap();
    let (text, prefix) = (Some(PayloadType::Text), r#"{"tokenizer": "prefix"}"#);
    for (kind, options, count) in [
        (None, prefix, 1),
        (text, prefix, 2),
        (text, r#"{"min_token_len": 4}"#, 0),
        (text, r#"{"lowercase": true}"#, 1),
        (Some(PayloadType::Keyword), prefix, 1),
    ] {
        stored.index(kind, options);
        let bound = stored.filters.bind(&filter);
        assert_eq!(stored.filters.matching(&stored.generation, &bound).unwrap().len(), count);
    }
}
