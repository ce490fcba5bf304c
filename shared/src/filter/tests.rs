use serde_json::{Value, json};

use super::*;

fn holds(condition: Value, payload: Value) -> bool {
    let filter = Filter::from_json(&json!({"must": condition}).to_string()).unwrap();
    filter.matches(7.into(), Some(payload.to_string().as_bytes()))
}

fn refusal(filter: Value) -> String {
    Filter::from_json(&filter.to_string()).unwrap_err().to_string()
}

#[test]
fn an_exact_match_keeps_types_apart() {
    let one = json!({"key": "a", "match": {"value": 1}, "range": null});
    assert!(holds(one.clone(), json!({"a": [3, 1]})));
    for other in [json!(1.0), json!(true), json!("1"), json!([[1]]), json!(null)] {
        assert!(!holds(one.clone(), json!({"a": other})), "{other}");
    }
}

#[test]
fn except_needs_a_value_outside_the_list() {
    let except = json!({"key": "a", "match": {"except": ["x"]}});
    assert!(holds(except.clone(), json!({"a": ["x", "y"]})));
    for payload in [json!({"a": "x"}), json!({"a": null}), json!({"a": []}), json!({})] {
        assert!(!holds(except.clone(), payload));
    }
}

#[test]
fn text_needs_every_word_in_any_order_and_case() {
    let text = |text| json!({"key": "a", "match": {"text": text}});
    let payload = json!({"a": "Good, cheap café"});
    assert!(holds(text("CAFÉ good"), payload.clone()));
    assert!(!holds(text("goo"), payload.clone()));
    assert!(!holds(text(" "), payload));
}

#[test]
fn ranges_are_exact_beyond_the_precision_of_floats() {
    let above = json!({"key": "a", "range": {"gt": 9007199254740992.0}});
    assert!(holds(above.clone(), json!({"a": 9007199254740993_u64})));
    assert!(!holds(above, json!({"a": 9007199254740992_u64})));
    assert!(!holds(json!({"key": "a", "range": {"gt": 1, "lt": 5}}), json!({"a": [0, 6, true]})));
}

#[test]
fn empty_and_null_differ() {
    let answers = |payload: Value| {
        ["is_empty", "is_null"].map(|test| holds(json!({test: {"key": "a"}}), payload.clone()))
    };
    assert_eq!(answers(json!({})), [true, false]);
    assert_eq!(answers(json!({"a": []})), [true, false]);
    assert_eq!(answers(json!({"a": null})), [true, true]);
    assert_eq!(answers(json!({"a": ""})), [false, false]);
}

#[test]
fn nested_conditions_must_meet_in_one_element() {
    let both = json!([{"key": "x", "match": {"value": 1}}, {"key": "y", "match": {"value": 2}}]);
    let nested = json!({"nested": {"key": "a[]", "filter": {"must": both}}});
    assert!(holds(nested.clone(), json!({"a": [{"x": 1, "y": 2}]})));
    assert!(!holds(nested, json!({"a": [{"x": 1}, {"y": 2}]})));
}

#[test]
fn ids_and_clauses_combine_without_a_payload() {
    let json = r#"{"should": [], "must": [{"has_id": [9, 7, 8]}], "must_not": {"has_id": [8]}}"#;
    let filter = Filter::from_json(json).unwrap();
    assert_eq!([6, 7, 8].map(|id| filter.matches(id.into(), None)), [false, true, false]);
}

#[test]
fn what_is_not_understood_is_refused_by_name() {
    let must = |condition| refusal(json!({"must": [condition]}));
    assert!(must(json!({"key": "a", "geo_radius": {}})).contains("geo_radius"));
    assert!(must(json!({"key": "a", "match": {"phrase": "b"}})).contains("phrase"));
    assert!(must(json!({"key": "a", "range": {"gt": "2020-01-01"}})).contains("datetime"));
    assert!(must(json!({"has_id": [-1]})).contains("-1"));
    assert!(refusal(json!({"musts": []})).contains("musts"));
}

#[test]
fn limits_hold_at_their_edges() {
    let deep = |levels| (1..levels).fold(json!({}), |inner, _| json!({"must": [inner]}));
    assert!(Filter::from_json(&deep(MAX_FILTER_DEPTH).to_string()).is_ok());
    assert!(refusal(deep(MAX_FILTER_DEPTH + 1)).contains("limit of 16 levels"));
    assert!(refusal(deep(100)).contains("limit of 16 levels"));
    assert!(refusal(json!({"should": vec![json!({}); 1025]})).contains("1024 conditions"));
}
