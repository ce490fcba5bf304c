use super::*;

/// The expected vectors are those of `qdrant-edge-py` 0.9.0.
#[test]
fn bm25_gives_the_vectors_of_qdrant() {
    let check = |options, text, document: &[(u32, f32)], query: &[u32]| {
        let bm25 = Bm25::from_json(options).unwrap();
        assert_eq!(bm25.document(text), document, "{text}");
        assert_eq!(bm25.query(text), Vec::from_iter(query.iter().map(|&index| (index, 1.0))));
    };
    let alike = |options, text, indices: &[u32], value| {
        check(options, text, &Vec::from_iter(indices.iter().map(|&it| (it, value))), indices);
    };
    let (once, twice) = (1.660867, 1.8927912);
    let indices = [243905464, 771291085, 1135041482, 1621867415, 2058513491];
    let document = Vec::from_iter(indices.into_iter().zip([twice, once, once, twice, once]));
    check("{}", "The quick foxes are running, and a fox runs: 42 times!", &document, &indices);

    let german = r#"{"language": "german", "ascii_folding": true, "k": 2, "b": 0.5, "avg_len": 4}"#;
    alike(german, "Die Häuser und das Haus", &[18554856], 1.7142857);
    let prefix = r#"{"tokenizer": "prefix", "min_token_len": 2, "max_token_len": 3}"#;
    check(prefix, "the theory", &[(757661723, 1.6832038), (1132748958, 1.6832038)], &[1132748958]);
    let whitespace = r#"{"tokenizer": "whitespace", "stemmer": null}"#;
    alike(whitespace, "I'm you're e-mail", &[556211272, 2037534582], 1.6832038);
    let multilingual = r#"{"tokenizer": "multilingual"}"#;
    alike(multilingual, "Cafés 2024 ภาษาไทยง่าย", &[370557942, 424846584, 1230453951], 1.6786885);
    let chinese = r#"{"tokenizer": "multilingual", "language": "zh"}"#;
    alike(chinese, "我住在北京", &[666955079, 765457655], 1.6832038);
}

#[test]
fn bm25_finds_japanese_by_pairs_of_letters() {
    let bm25 = Bm25::from_json(r#"{"tokenizer": "multilingual", "language": "jp"}"#).unwrap();
    let document = bm25.document("東京駅で会う");
    for query in ["東京", "会う"] {
        let [(index, _)] = bm25.query(query)[..] else { panic!("{query} is one token") };
        assert!(document.iter().any(|(known, _)| *known == index), "{query}");
    }
}

#[test]
fn stop_words_and_stems_can_be_turned_off() {
    let tokens = |options| Bm25::from_json(options).unwrap().query("the fox the foxes").len();
    assert_eq!(tokens("{}"), 1);
    assert_eq!(tokens(r#"{"stemmer": {"type": "none"}}"#), 2);
    assert_eq!(tokens(r#"{"stopwords": {"custom": ["FOX"]}}"#), 2);
    assert_eq!(tokens(r#"{"language": "none"}"#), 3);
}

#[test]
fn a_huge_word_has_a_bounded_number_of_prefixes() {
    let bm25 = Bm25::from_json(r#"{"tokenizer": "prefix"}"#).unwrap();
    assert_eq!(bm25.document(&"ay".repeat(100_000)).len(), 256);
}

#[test]
fn wrong_options_are_refused_by_name() {
    for (options, named) in [
        (r#"{"tokeniser": "word"}"#, "tokeniser"),
        (r#"{"tokenizer": "code"}"#, "code"),
        (r#"{"lowercase": 1}"#, "lowercase"),
        (r#"{"min_token_len": 3, "max_token_len": 2}"#, "min_token_len"),
        (r#"{"stopwords": "klingon"}"#, "klingon"),
        (r#"{"stopwords": {"words": []}}"#, "words"),
        (r#"{"stemmer": {"type": "snowball", "language": "chinese"}}"#, "chinese"),
        ("[]", "JSON object"),
    ] {
        for error in [TextOptions::from_json(options).err(), Bm25::from_json(options).err()] {
            assert!(error.is_some_and(|error| error.to_string().contains(named)), "{options}");
        }
    }
    for key in ["k", "b", "avg_len", "language"] {
        let error = Bm25::from_json(&format!(r#"{{"{key}": -1}}"#)).unwrap_err();
        assert!(error.to_string().contains(&format!("`{key}`")), "{error}");
    }
}

#[test]
fn options_travel_as_their_text() {
    let options = TextOptions::from_json(r#"{ "phrase_matching": true }"#).unwrap();
    let stored = serde_json::to_value(&options).unwrap();
    assert_eq!(stored, options.as_json());
    assert_eq!(serde_json::from_value::<TextOptions>(stored).unwrap(), options);
}
