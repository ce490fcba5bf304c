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
    assert!(must(json!({"key": "a", "match": {"regex": "b"}})).contains("regex"));
    assert!(must(json!({"key": "a", "range": {"gt": "noon"}})).contains("datetime"));
    assert!(must(json!({"key": "a", "range": {"gt": "2020-01-01", "lt": 5}})).contains("`lt`"));
    assert!(must(json!({"slice": {"index": 0, "total": 0}})).contains("total"));
    let open = json!({"exterior": ring(&[(0, 0), (0, 1), (1, 1), (1, 0)])});
    assert!(must(json!({"key": "a", "geo_polygon": open})).contains("the last like the first"));
    assert!(must(json!({"has_id": [-1]})).contains("-1"));
    assert!(refusal(json!({"musts": []})).contains("musts"));
}

#[test]
fn limits_hold_at_their_edges() {
    let deep = |levels| (1..levels).fold(json!({}), |inner, _| json!({"must": [inner]}));
    assert!(Filter::from_json(&deep(MAX_FILTER_DEPTH).to_string()).is_ok());
    assert!(refusal(deep(MAX_FILTER_DEPTH + 1)).contains("limit of 16 levels"));
    assert!(refusal(deep(100)).contains("limit of 16 levels"));
    assert!(refusal(json!({"should": vec![json!({}); 16_385]})).contains("16384 conditions"));
    let ranges = vec![json!({"key": "a", "range": {}}); 1025];
    assert!(refusal(json!({"should": ranges})).contains("1024 conditions"));
    let counted = json!({"min_count": 2, "conditions": vec![json!({}); 1025]});
    assert!(refusal(json!({"min_should": counted})).contains("1024 conditions"));
    let long = json!({"key": "a", "match": {"text_any": "a ".repeat(8193)}});
    assert!(refusal(json!({"must": long})).contains("16384"));
    let polygon = json!({"key": "a", "geo_polygon": {"exterior": ring(&[(0, 0); 5001])}});
    assert!(refusal(json!({"must": [polygon, polygon]})).contains("10000 points"));
}

#[test]
fn the_version_is_the_first_that_parses_the_syntax_and_the_size() {
    let version =
        |all: Value| Filter::from_json(&json!({"must": all}).to_string()).unwrap().version();
    let one = json!({"key": "a", "match": {"value": 1}, "geo_radius": null});
    assert_eq!(version(json!(vec![&one; 1024])), Version::V1);
    assert_eq!(version(json!({"key": "a", "match": {"text": "北京"}})), Version::V1);
    for newer in [
        json!(vec![&one; 1025]),
        json!({"slice": {"index": 0, "total": 2}}),
        json!({"key": "a", "match": {"phrase": "b"}}),
        json!({"key": "a", "match": {"text_any": "b"}}),
        json!({"key": "a", "match": {"prefix": "b"}}),
        json!({"key": "a", "match": {"substring": "b"}}),
        json!({"key": "a", "range": {"gt": "2020-01-01"}}),
        json!({"key": "a", "values_count": {}}),
        json!({"key": "a", "geo_radius": {"center": at(0, 0), "radius": 1}}),
    ] {
        assert_eq!(version(newer), Version::V2);
    }
}

/// Whether a `match` of this kind finds `query` in `text`, under a text index's options.
fn finds(options: Value, kind: &str, query: &str, text: &str) -> bool {
    let filter = json!({"must": {"key": "a", "match": {kind: query}}}).to_string();
    let options = TextOptions::from_json(&options.to_string()).unwrap();
    let filter = Filter::from_json(&filter).unwrap().bind(&[("a".parse().unwrap(), options)]);
    filter.matches(7.into(), Some(json!({"a": text}).to_string().as_bytes()))
}

#[test]
fn text_is_found_in_scripts_without_spaces_and_in_any_normal_form() {
    for tokenizer in ["word", "prefix", "multilingual"] {
        let finds = |query, text| finds(json!({"tokenizer": tokenizer}), "text", query, text);
        for (query, text) in [
            ("北京", "我住在北京市"),
            ("python", "用Python写代码"),
            ("東京", "東京駅で会う"),
            ("ガス", "ｶﾞｽを止める"),
            ("ง่าย", "ภาษาไทยง่ายมาก"),
            ("caf\u{e9}", "cafe\u{301} noir"),
            ("cafe\u{301}", "caf\u{e9} noir"),
            ("file acme", "Acme™ ﬁle"),
        ] {
            assert!(finds(query, text), "{tokenizer}: {query}");
        }
        assert!(!finds("北京", "北。京") && !finds("北京", "京北"), "{tokenizer}");
    }
}

#[test]
fn a_phrase_keeps_its_order_and_any_word_will_do_for_text_any() {
    let finds = |kind, query| finds(json!({}), kind, query, "The quick, brown fox 在北京市");
    assert!(finds("phrase", "QUICK brown") && finds("phrase", "fox 在北"));
    for query in ["brown quick", "quick fox", "uick brown", "quick brow", "fox 北京", ""] {
        assert!(!finds("phrase", query), "{query}");
    }
    assert!(finds("text_any", "dog fox") && !finds("text_any", "dog fo") && !finds("text_any", ""));
}

#[test]
fn the_options_of_a_text_index_decide_what_matches() {
    let text = "The Cafés are re-opening";
    let stemmer = json!({"type": "snowball", "language": "english"});
    for (options, kind, query, by_default) in [
        (json!({"tokenizer": "prefix"}), "text", "open caf", false),
        (json!({"tokenizer": "prefix"}), "phrase", "are re op", false),
        (json!({"tokenizer": "prefix", "max_token_len": 4}), "text", "openly", false),
        (json!({"tokenizer": "whitespace"}), "text", "opening", true),
        (json!({"tokenizer": "multilingual"}), "text", "cafes", false),
        (json!({"lowercase": false}), "text", "the", true),
        (json!({"ascii_folding": true}), "text", "cafes", false),
        (json!({"min_token_len": 3}), "text", "cafés of", false),
        (json!({"max_token_len": 5}), "text", "opening", true),
        (json!({"stopwords": "english"}), "phrase", "cafés were opening", false),
        (json!({"stemmer": stemmer}), "text_any", "opened", false),
    ] {
        assert_eq!(finds(json!({}), kind, query, text), by_default, "{query}");
        assert_eq!(finds(options.clone(), kind, query, text), !by_default, "{options}");
    }
}

#[test]
fn binding_reaches_into_nested_and_sets_a_filter_apart() {
    let inner = json!({"must": {"key": "b", "match": {"text": "fo"}}});
    let plain = json!({"must": {"nested": {"key": "a", "filter": inner}}});
    let plain = Filter::from_json(&plain.to_string()).unwrap();
    let prefix = TextOptions::from_json(r#"{"tokenizer": "prefix"}"#).unwrap();
    let bound = |path: &str| plain.bind(&[(path.parse().unwrap(), prefix.clone())]);
    let holds = |filter: &Filter| filter.matches(7.into(), Some(br#"{"a": [{"b": "fox"}]}"#));
    assert!(holds(&bound("a[].b")) && !holds(&bound("b")) && !holds(&bound("a[].b").bind(&[])));
    assert!(bound("a[].b") != plain && bound("a[].b").bind(&[]) == plain);
}

fn at(lat: i32, lon: i32) -> Value {
    json!({"lat": lat, "lon": lon})
}

fn ring(points: &[(i32, i32)]) -> Value {
    json!({"points": Vec::from_iter(points.iter().map(|&(lat, lon)| at(lat, lon)))})
}

#[test]
fn areas_leave_out_their_edges_and_holes_and_cross_the_antimeridian() {
    let inside = |name: &str, area: &Value, points: [(i32, i32); 4]| {
        points.map(|(lat, lon)| holds(json!({"key": "a", name: area}), json!({"a": at(lat, lon)})))
    };
    let expected = [true, true, false, false];
    let wrapping = json!({"top_left": at(10, 170), "bottom_right": at(0, -170)});
    assert_eq!(
        inside("geo_bounding_box", &wrapping, [(5, 175), (5, -175), (5, 0), (10, 175)]),
        expected
    );
    let circle = json!({"center": at(0, 180), "radius": 112_000});
    assert_eq!(inside("geo_radius", &circle, [(1, 180), (0, -179), (1, 179), (0, 181)]), expected);
    let polygon = json!({
        "exterior": ring(&[(0, 0), (0, 20), (20, 0), (0, 0)]),
        "interiors": [ring(&[(2, 2), (2, 6), (6, 6), (6, 2), (2, 2)])],
    });
    assert_eq!(inside("geo_polygon", &polygon, [(1, 2), (9, 10), (10, 10), (4, 4)]), expected);
}

#[test]
fn a_missing_key_and_a_null_count_no_values() {
    let counts = |bounds: Value| {
        [json!({}), json!({"a": null}), json!({"a": "x"}), json!({"a": [1, null]})]
            .map(|payload| holds(json!({"key": "a", "values_count": bounds}), payload))
    };
    assert_eq!(counts(json!({"lt": 2})), [true, true, true, false]);
    assert_eq!(counts(json!({"gte": 1})), [false, false, true, true]);
}
