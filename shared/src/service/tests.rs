//! The bytes of some messages. bincode names no field or variant, so one that is added, moved or
//! retyped would be misread by a peer, unless [`PROTOCOL_VERSION`] changes with it.

use bincode::Options;
use serde::Serialize;

use super::*;
use crate::{Epoch, Error, Hit, Point, SearchParams, SearchRequest, SearchResponse, Seq};

fn bytes(message: impl Serialize) -> Vec<u8> {
    bincode::options().serialize(&message).unwrap()
}

#[test]
fn the_messages_of_protocol_version_1_keep_their_bytes() {
    use {CoordinatorServiceRequest as Call, CoordinatorServiceResponse as Answer};
    assert_eq!(PROTOCOL_VERSION, 1);
    let name = || "c".to_owned();

    let points = vec![Point { id: 7.into(), vector: vec![9], payload: Some(b"{}".into()) }];
    assert_eq!(
        bytes(Call::Upsert { name: name(), points }),
        b"\x0a\x01c\x01\0\x07\x01\x09\x01\x02{}"
    );
    let search = SearchRequest::new(vec![vec![2.0]], SearchParams::top(5));
    assert_eq!(
        bytes(Call::Search { name: name(), search }),
        [13, 1, b'c', 1, 1, 0, 0, 0, 64, 5, 0, 0, 0, 1, 1, 0, 0, 0, 0]
    );
    let hits = vec![vec![Hit { id: 7.into(), distance: 2.0 }]];
    assert_eq!(
        bytes(Answer::Search(Ok(SearchResponse { hits, ..SearchResponse::default() }))),
        [13, 0, 1, 1, 0, 7, 0, 0, 0, 64, 0, 0, 0, 0, 0, 0]
    );
    assert_eq!(bytes(Answer::Upsert(Err(Error::overloaded("x")))), [10, 1, 6, 1, b'x']);
    let beat = Heartbeat { epoch: Epoch(2), committed: Seq(3), lease: None, retain: Some(Seq(4)) };
    let heartbeat = NodeServiceRequest::Heartbeat { replica: ReplicaId(1), beat };
    assert_eq!(bytes(heartbeat), [16, 1, 2, 3, 0, 1, 4]);

    // The last call of each service moves if any is put in before it.
    assert_eq!(bytes(Call::SetDraining { node: name(), draining: true }), [27, 1, b'c', 1]);
    assert_eq!(bytes(NodeServiceRequest::Report { revision: 0 }), [20, 0]);
}
