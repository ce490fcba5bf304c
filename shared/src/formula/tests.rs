use serde_json::json;

use super::*;

fn score(formula: Value) -> Result<f32> {
    let defaults = json!({"absent": 7, "$score[1]": 0.25});
    let formula =
        Formula::from_json(&json!({"formula": formula, "defaults": defaults}).to_string())?;
    let payload = br#"{"n": [4], "many": [1, 2], "tag": "red", "day": "1970-01-02"}"#;
    let payload = &formula.parse_payload(Some(payload));
    formula.score(&FormulaInput {
        payload,
        score: &|at| (at == 0).then_some(0.5),
        meets: &|at| formula.conditions()[at].matches_parsed(1.into(), payload),
    })
}

#[test]
fn a_formula_reads_scores_payloads_and_defaults() {
    let is = |tag| json!({"key": "tag", "match": {"value": tag}});
    for (formula, expected) in [
        (json!({"sum": ["$score", "$score[1]", "$score[2]", "absent", is("red")]}), 8.75),
        (json!({"mult": [is("blue"), "missing"]}), 0.0),
        (json!({"pow": {"base": {"sqrt": "n"}, "exponent": 3}}), 8.0),
        (json!({"div": {"left": 1, "right": 0, "by_zero_default": 9}}), 9.0),
        (json!({"datetime_key": "day"}), 86_400.0),
        (json!({"lin_decay": {"x": "n", "scale": 8}}), 0.75),
        (json!({"exp_decay": {"x": "n", "scale": 2}}), 0.25),
        (json!({"gauss_decay": {"x": "n", "target": 6}}), 0.0625),
    ] {
        assert_eq!(score(formula.clone()), Ok(expected), "{formula}");
    }
}

#[test]
fn a_fault_is_named() {
    let deep = (0..32).fold(json!(1), |inner, _| json!({"neg": inner}));
    for (formula, words) in [
        (json!("missing"), "`missing` must be one number, but has no value"),
        (json!("many"), "several values"),
        (json!({"ln": 0}), "ln(0) is a non-finite"),
        (json!(1e39), "as an f32"),
        (json!({"max": []}), "at least one operand"),
        (json!("$scores"), "neither $score"),
        (json!({"exp_decay": {"x": 1, "midpoint": 1}}), "midpoint"),
        (json!({"tan": 1}), "\"tan\" is not supported"),
        (json!({"sum": vec![1; 1024]}), "limit of 1024 expressions"),
        (deep, "limit of 32 levels"),
    ] {
        let error = score(formula).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
