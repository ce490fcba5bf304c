//! The bytes that release 0.1.0 stores. Each must be read as the same value, and be written again
//! byte for byte under version 1. The texts in this file never change.

use std::collections::BTreeMap;
use std::fmt::Debug;

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{
    Codecs, CollectionConfig, Element, Epoch, Error, ErrorKind, Metric, PayloadIndex, PayloadType,
    RELEASE, RebuildState, Space, Version,
};

use crate::format::{decode, decode_envelope, encode, encode_leased, seal, unseal};
use crate::record::Release;
use crate::stored::Persist;
use crate::{CollectionRecord, Intent, NodeRecord, Rebuild, ReplicaRecord, ShardRecord};

const CONFIG: &str = concat!(
    r#"{"space":{"dimension":24,"element":"f16","metric":"dot"},"#,
    r#""index":{"degree":12,"code_bytes":6,"codecs":"paper"},"shards":1,"replicas":3,"#,
    r#""min_in_sync":2,"vector_name":"text","#,
    r#""payload_indexes":[{"field":"a[].\"b.c\"[2]","kind":"keyword"}]}"#,
);

const NODE: &str = r#"{"address":"host:1","zone":"east","folder_id":9,"stopping":true}"#;

#[track_caller]
fn pin<T: Persist + Debug + PartialEq>(value: T, record: &str) {
    let text = format!(r#"{{"format":1,"record":{record}}}"#);
    assert_eq!(String::from_utf8(encode(&value, Version::V1).unwrap()).unwrap(), text);
    assert_eq!(decode("key", text.as_bytes()), Ok(value));
}

#[track_caller]
fn pin_spellings<T: Persist + Debug + PartialEq, const N: usize>(values: [T; N], words: [&str; N]) {
    values.into_iter().zip(words).for_each(|(value, word)| pin(value, &format!("{word:?}")));
}

fn config() -> CollectionConfig {
    let space = Space { dimension: 24, element: Element::F16, metric: Metric::Dot };
    let mut config = CollectionConfig::new(space);
    (config.index.degree, config.index.code_bytes) = (Some(12), Some(6));
    config.index.codecs = Codecs::Paper;
    (config.replicas, config.min_in_sync, config.vector_name) = (3, 2, Some("text".into()));
    let field = r#"a[]."b.c"[2]"#.parse().unwrap();
    config.payload_indexes.push(PayloadIndex { field, kind: PayloadType::Keyword });
    config
}

fn node() -> NodeRecord {
    let (address, zone) = ("host:1".into(), Some("east".into()));
    NodeRecord { address, zone, folder_id: 9, stopping: true, ..NodeRecord::default() }
}

fn aliases() -> BTreeMap<String, String> {
    [("current".into(), "floats".into())].into()
}

#[test]
fn a_collection_with_every_field_set() {
    let mut shard = ShardRecord::new(ReplicaRecord::new(ReplicaId(u64::MAX), "a", 4));
    (shard.epoch, shard.evictions, shard.evictions_waited, shard.build) = (Epoch(8), 7, 6, 5);
    let mut faulty = ReplicaRecord::new(ReplicaId(2), "b", 3);
    (faulty.intent, faulty.fault) = (Intent::Replace, Some("lost".into()));
    shard.replicas.push(faulty);
    let collection = CollectionRecord {
        id: CollectionId(11),
        config: config(),
        loading: true,
        shards: vec![shard],
        rebuild: Some(Rebuild { number: 5, shards_at_once: 2, state: RebuildState::Running }),
        reshard: None,
    };
    let rest = concat!(
        r#""loading":true,"shards":[{"epoch":8,"primary":18446744073709551615,"replicas":["#,
        r#"{"id":18446744073709551615,"node":"a","in_sync":true,"fate":"stay","fault":null,"#,
        r#""build":4},"#,
        r#"{"id":2,"node":"b","in_sync":false,"fate":"replace","fault":"lost","build":3}],"#,
        r#""evictions":7,"evictions_waited":6,"build":5}],"#,
        r#""rebuild":{"number":5,"shards_at_once":2,"state":"running"}"#,
    );
    pin(collection.clone(), &format!(r#"{{"id":11,"config":{CONFIG},{rest}}}"#));

    let config = CollectionConfig::new(collection.config.space);
    let bare = concat!(
        r#"{"id":11,"config":{"space":{"dimension":24,"element":"f16","metric":"dot"},"#,
        r#""index":{"degree":null,"code_bytes":null,"codecs":"auto"},"shards":1,"replicas":1,"#,
        r#""min_in_sync":1,"vector_name":null,"payload_indexes":[]},"#,
        r#""loading":true,"shards":[],"rebuild":null}"#,
    );
    pin(CollectionRecord { config, shards: Vec::new(), rebuild: None, ..collection }, bare);
}

#[test]
fn every_variant() {
    use {Element::*, ErrorKind::*, PayloadType::*, RebuildState::*};
    pin_spellings([F32, F16, U8, I8], ["f32", "f16", "u8", "i8"]);
    pin_spellings([Metric::L2, Metric::Cosine, Metric::Dot], ["l2", "cosine", "dot"]);
    pin_spellings([Codecs::Auto, Codecs::Paper], ["auto", "paper"]);
    pin_spellings([Keyword, Integer, Float, Bool], ["keyword", "integer", "float", "bool"]);
    pin_spellings([Intent::Keep, Intent::Replace, Intent::Retire], ["stay", "replace", "retire"]);
    pin_spellings([Running, Done, Cancelled], ["running", "done", "cancelled"]);
    for (kind, word) in [
        (Invalid, "Invalid"),
        (NotFound, "NotFound"),
        (Conflict, "Conflict"),
        (Unavailable, "Unavailable"),
        (OutOfSpace, "OutOfSpace"),
        (Damaged, "Damaged"),
        (Overloaded, "Overloaded"),
    ] {
        let text = format!(r#"{{"failed":{{"kind":"{word}","message":"why"}}}}"#);
        pin(Failed(Error::new(kind, "why")), &text);
    }
}

#[test]
fn kinds_of_index_that_the_release_lacks_are_not_written_for_it() {
    use PayloadType::*;
    for (kind, word) in [(Text, "text"), (Uuid, "uuid"), (Datetime, "datetime"), (Geo, "geo")] {
        assert!(encode(&kind, Version::V1).is_err());
        let text = format!(r#"{{"format":2,"record":"{word}"}}"#);
        assert_eq!(encode(&kind, Version::V2).unwrap(), text.as_bytes());
        assert_eq!(decode("key", text.as_bytes()), Ok(kind));
    }
}

#[test]
fn the_small_records() {
    pin(5_938_664_476_090_639_687u64, "5938664476090639687");
    pin(aliases(), r#"{"current":"floats"}"#);
    pin((), "null");
    pin("host:1".to_owned(), r#""host:1""#);
    pin(node(), NODE);
    let bare = r#"{"address":"host:1","zone":null,"folder_id":9,"stopping":false}"#;
    pin(NodeRecord { zone: None, stopping: false, ..node() }, bare);
}

#[test]
fn a_leased_record_only_gains_the_release_and_its_versions() {
    let released = format!(r#"{{"format":1,"record":{NODE}}}"#);
    let current =
        format!(r#"{{"format":1,"record":{NODE},"release":"{RELEASE}","versions":[1,2]}}"#);
    assert_eq!(encode_leased(&node()), current.as_bytes());
    for (text, release) in [(released, Release::first()), (current, Release::current())] {
        let decoded = decode_envelope::<NodeRecord>("key", text.as_bytes()).unwrap();
        assert_eq!((decoded.record, decoded.release), (node(), release));
    }
}

#[test]
fn the_files_of_a_folder() {
    let settings = format!(r#"{{"format":1,"checksum":1647215046,"content":{CONFIG}}}"#);
    assert_eq!(String::from_utf8(seal(&config()).unwrap()).unwrap(), settings);
    assert_eq!(unseal("file", settings.as_bytes()), Ok(config()));

    let file = br#"{"format":1,"checksum":4074661047,"content":{"current":"floats"}}"#;
    assert_eq!(seal(&aliases()).unwrap(), file);
    assert_eq!(unseal("file", file), Ok(aliases()));
}

#[test]
fn what_the_release_itself_wrote() {
    let file = include_bytes!("../../tests/fixtures/stored/format-1/folder/collection.json");
    assert_eq!(seal(&unseal::<CollectionConfig>("file", file).unwrap()).unwrap(), file);

    let dump = include_str!("../../tests/fixtures/stored/format-1/etcd.txt");
    let collections: Vec<_> = dump.lines().filter(|line| line.contains("config")).collect();
    assert_eq!(collections.len(), 4);
    for text in collections {
        let collection: CollectionRecord = decode("key", text.as_bytes()).unwrap();
        assert_eq!(encode(&collection, Version::V1).unwrap(), text.as_bytes());
    }
}
