//! Filters and payload paths: their parsers, and what they do with a payload.
#![no_main]

use dvs_engine::fuzzing::Choices;
use dvs_shared::{
    Bm25, Filter, OrderBy, PayloadEdit, PayloadKeys, PayloadParts, PayloadPath, TextOptions,
    check_payload, facet_values,
};
use serde_json::Value;

const FILTERS: [&str; 9] = [
    r#"{"must":{"key":"colour","match":{"value":"red"}}}"#,
    r#"{"should":[{"key":"n","range":{"gt":-1,"lte":2.5}},{"key":"n","range":{"gte":1e3,"lt":18446744073709551615}}]}"#,
    r#"{"must_not":[{"has_id":[7,"550e8400-e29b-41d4-a716-446655440000"]},{"is_empty":{"key":"a[].b"}},{"is_null":{"key":"z"}}]}"#,
    r#"{"min_should":{"min_count":2,"conditions":[{"key":"n","match":{"any":[1,true]}},{"key":"colour","match":{"except":["red"]}},{"key":"text","match":{"text":"été Fox"}}]}}"#,
    r#"{"must":[{"nested":{"key":"a[]","filter":{"must":[{"key":"b","match":{"value":1}}]}}}]}"#,
    r#"{"must":[{"should":[{"key":"\"x.y\"[0]","is_null":false},{"key":"z","is_empty":true}]}]}"#,
    r#"{"should":[{"key":"text","match":{"phrase":"a fox 在北"}},{"key":"text","match":{"text_any":"ไทย ﬁ"}},{"key":"colour","match":{"prefix":"re"}},{"key":"colour","match":{"substring":"lu"}}]}"#,
    r#"{"should":[{"key":"day","range":{"gt":"2024-02-29 12:00:00.5+01","lte":"2025-01-01"}},{"key":"n","values_count":{"lt":2}},{"slice":{"index":1,"total":3}}]}"#,
    r#"{"should":[{"key":"at","geo_radius":{"center":{"lat":89,"lon":-179},"radius":1e6}},{"key":"at","geo_bounding_box":{"top_left":{"lat":9,"lon":170},"bottom_right":{"lat":0,"lon":-9}}},{"key":"at","geo_polygon":{"exterior":{"points":[{"lat":0,"lon":0},{"lat":9,"lon":0},{"lat":0,"lon":9},{"lat":0,"lon":0}]},"interiors":[]}}]}"#,
];
const PAYLOAD: &str = r#"{"colour":["red","blue"],"n":[1,2.5,-9007199254740993],"a":[{"b":1},{"b":[null]}],"z":null,"x.y":[true],"text":"Été, a fox 在北京","day":"2024-03-01T00:00:00Z","at":{"lat":1.5,"lon":2}}"#;
const TEXT_OPTIONS: [&str; 3] = [
    "{}",
    r#"{"tokenizer":"prefix","min_token_len":2,"max_token_len":4,"ascii_folding":true}"#,
    r#"{"tokenizer":"whitespace","stopwords":{"languages":["fr"],"custom":["a"]},"stemmer":{"type":"snowball","language":"greek"}}"#,
];
const PATHS: [&str; 4] = ["colour", "a[].b", "a[1].b[0]", r#""x.y"[]"#];

fn edited(seed: &str, choices: &mut Choices) -> String {
    let mut bytes = seed.into();
    choices.edit(&mut bytes);
    String::from_utf8_lossy(&bytes).into_owned()
}

fn evaluate(filter: &Filter, payload: &str) {
    filter.matches(7.into(), Some(payload.as_bytes()));
    filter.matches(0.into(), None);
    let Ok(whole) = serde_json::from_str(payload).map(Value::Object) else { return };
    for field in filter.condition().fields() {
        let needed = PayloadKeys::of([&field.path]).parse(Some(payload.as_bytes()));
        assert_eq!(field.holds(&needed), field.holds(&whole), "{field:?} on {payload}");
    }
}

fn follow(path: &PayloadPath, payload: &str) {
    assert_eq!(path.to_string().parse().as_ref(), Ok(path));
    if check_payload(payload.as_bytes()).is_err() {
        return;
    }
    assert!(OrderBy::new(path.clone()).values(Some(payload.as_bytes())).is_sorted());
    assert!(facet_values(path, Some(payload.as_bytes())).is_sorted());
    let set = PayloadEdit::Set { values: payload.into(), under: Some(path.clone()) };
    for edit in [set, PayloadEdit::DeleteKeys(vec![path.clone()])] {
        if let Ok(Some(after)) = edit.apply(Some(payload.as_bytes())) {
            assert_eq!(check_payload(&after), Ok(()));
        }
    }
    for parts in [PayloadParts::Only, PayloadParts::Without] {
        let whole = serde_json::from_str(payload).expect("the payload was checked");
        parts(vec![path.clone()]).of(whole).expect("a valid payload can be cut");
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let choices = &mut Choices(input);
    let (filter, path) = (*choices.pick(&FILTERS), *choices.pick(&PATHS));
    let [filter, payload, path] = [filter, PAYLOAD, path].map(|seed| edited(seed, choices));
    let options = *choices.pick(&TEXT_OPTIONS);
    let options = edited(options, choices);
    if let Ok(bm25) = Bm25::from_json(&options) {
        assert!(bm25.document(&payload).iter().all(|(_, value)| value.is_finite()));
    }
    let text = (
        "text".parse().expect("it is a path"),
        TextOptions::from_json(&options).unwrap_or_default(),
    );
    match Filter::from_json(&filter) {
        Ok(filter) => evaluate(&filter.bind(&[text]), &payload),
        Err(error) => assert!(!FILTERS.contains(&filter.as_str()), "{error}"),
    }
    if let Ok(path) = path.parse() {
        follow(&path, &payload);
    }
});
