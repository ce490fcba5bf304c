//! The tables against the bytes that release 0.1.0 wrote, and against damaged input.

mod samples;

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tarpc::tokio_util::bytes::BytesMut;
use tarpc::tokio_util::codec::{Decoder, Encoder};
use tarpc::trace::{self, SamplingDecision};
use tarpc::{ClientMessage, Request, Response, ServerError};

use super::frame::Envelope;
use super::table::{enums, structs};
use super::*;
use crate::calls::{
    CoordinatorServiceRequest, CoordinatorServiceResponse, NodeServiceRequest, NodeServiceResponse,
};
use crate::{ClusterStatus, CoordinatorStatus, ErrorKind, SearchParams};

fn stored_lines() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let text = include_str!("../../../../tests/fixtures/wire/version-1.txt");
    text.lines().filter(|line| !line.starts_with('#')).map(|line| {
        let (name, hex) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (name, (0..hex.len()).step_by(2).map(byte).collect())
    })
}

/// The bytes of the line with this name.
pub(crate) fn stored(name: &str) -> Vec<u8> {
    stored_lines().find(|line| line.0 == name).unwrap_or_else(|| panic!("{name} has no line")).1
}

fn encoded(value: &impl Wire, version: Version) -> Result<Vec<u8>> {
    encode_request(value, version).map(|body| body.0.into())
}

fn decoded<T: Wire>(bytes: &[u8], version: Version) -> Result<T> {
    decode(Body(bytes.to_vec().into()), version)
}

fn assert_pinned<T: Wire + Debug>(prefix: &str, samples: &[T]) {
    for (name, sample) in samples::line_names(prefix, samples).iter().zip(samples) {
        assert_eq!(encoded(sample, Version::V1).unwrap(), stored(name), "{name}");
        let newest = encoded(sample, Version::NEWEST).unwrap();
        for (bytes, version) in [(stored(name), Version::V1), (newest, Version::NEWEST)] {
            let read: T = decoded(&bytes, version).unwrap();
            assert_eq!(format!("{read:?}"), format!("{sample:?}"), "{name}");
        }
    }
    let lines = stored_lines().filter(|(name, _)| name.starts_with(prefix));
    assert_eq!(lines.count(), samples.len(), "a line of {prefix} has no sample");
}

#[test]
fn every_message_of_version_1_is_written_and_read_as_released() {
    assert_pinned("coordinator.request", &samples::coordinator_requests());
    assert_pinned("coordinator.answer", &samples::coordinator_answers());
    assert_pinned("node.request", &samples::node_requests());
    assert_pinned("node.answer", &samples::node_answers());
}

#[test]
fn every_call_of_version_1_has_stored_bytes() {
    /// `lead` is what comes before the call's number.
    fn calls<T: Wire>(prefix: &str, lead: &[u8]) -> usize {
        let is_known = |number: &u8| {
            let read = decoded::<T>(&[*number], Version::V1);
            !read.is_err_and(|error| error.to_string().contains("is unknown"))
        };
        let known: BTreeSet<_> = (0..=250).filter(is_known).collect();
        let lines = stored_lines().filter(|(name, _)| name.starts_with(prefix));
        let pinned = lines.filter_map(|(_, bytes)| Some(bytes.strip_prefix(lead)?[0]));
        assert_eq!(known, pinned.collect(), "{prefix}");
        known.len()
    }
    assert_eq!(calls::<CoordinatorServiceRequest>("coordinator.request", &[]), 28);
    assert_eq!(calls::<CoordinatorServiceResponse>("coordinator.answer", &[0]), 28);
    assert_eq!(calls::<NodeServiceRequest>("node.request", &[]), 21);
    assert_eq!(calls::<NodeServiceResponse>("node.answer", &[0]), 21);
}

fn read_frame<T: Envelope>(bytes: &[u8]) -> std::io::Result<Option<T>> {
    FrameCodec::default().decode(&mut BytesMut::from(bytes))
}

fn write_frame(message: impl Envelope) -> Vec<u8> {
    let mut bytes = BytesMut::new();
    FrameCodec::<()>::default().encode(message, &mut bytes).unwrap();
    bytes.into()
}

/// Reading is checked by writing again, which the first assertion has shown to be right.
fn assert_frame_pinned<T: Envelope>(name: &str, message: T) {
    assert_eq!(write_frame(message), stored(name), "{name}");
    assert_eq!(
        write_frame(read_frame::<T>(&stored(name)).unwrap().unwrap()),
        stored(name),
        "{name}"
    );
}

#[test]
fn the_envelope_is_written_and_read_as_released() {
    let body = |name| Body(stored(name).into());
    let trace = |sampling_decision| trace::Context {
        trace_id: 0x0102_0304.into(),
        span_id: 0x0506.into(),
        sampling_decision,
    };
    let mut context = until(Instant::now());
    context.trace_context = trace(SamplingDecision::Unsampled);
    let request = Request { context, id: 300, message: body("coordinator.request.Count.2") };
    assert_frame_pinned("frame.request", ClientMessage::Request(request));
    let trace_context = trace(SamplingDecision::Sampled);
    assert_frame_pinned("frame.cancel", ClientMessage::Cancel { trace_context, request_id: 300 });

    let answer = |message| Response { request_id: 300, message };
    assert_frame_pinned("frame.answer", answer(Ok(body("coordinator.answer.Count.1"))));
    assert_frame_pinned("frame.error", answer(Ok(body("coordinator.answer.Err.1"))));
    let throttled = ServerError::new(std::io::ErrorKind::WouldBlock, "busy".into());
    assert_frame_pinned("frame.throttled", answer(Err(throttled)));
}

#[test]
fn a_deadline_travels_as_the_time_left_and_is_capped() {
    let assert_left = |frame: &[u8], range: std::ops::RangeInclusive<Duration>| {
        let before = Instant::now();
        let Some(ClientMessage::<Body>::Request(request)) = read_frame(frame).unwrap() else {
            panic!("not a request");
        };
        let allowed = before + *range.start()..=Instant::now() + *range.end();
        assert!(allowed.contains(&request.context.deadline), "{range:?}");
    };
    let seconds = Duration::from_secs;
    assert_left(&stored("frame.request-within-a-minute"), seconds(59)..=seconds(60));
    let context = until(Instant::now() + MAX_CALL_TIME * 1000);
    let distant = ClientMessage::Request(Request { context, id: 1, message: Body::default() });
    assert_left(&write_frame(distant), MAX_CALL_TIME..=MAX_CALL_TIME);
}

#[test]
fn a_newer_status_reaches_an_older_client_without_its_news() {
    let old = samples::cluster_status(true);
    let mut new = old.clone();
    new.version = Some(2);
    new.collections[0].shards[0].replicas[0].recall = Some(0.97);
    new.nodes[0].release = Some("0.1.1".into());
    new.coordinators.push(CoordinatorStatus { address: "a:1".into(), release: "0.1.1".into() });
    let sent = |version| decoded::<ClusterStatus>(&encoded(&new, version)?, version);
    assert_eq!(sent(Version::V1), Ok(old));
    assert_eq!(sent(Version::V2), Ok(new.clone()));
}

#[test]
fn a_wanted_recall_is_never_dropped_on_the_way() {
    let params = SearchParams::top(10).with_recall(0.9);
    assert_eq!(decoded(&encoded(&params, Version::V2).unwrap(), Version::V2), Ok(params));
    let refusal = encoded(&params, Version::V1).unwrap_err().to_string();
    assert!(refusal.starts_with("`recall` needs protocol version 2"), "{refusal}");
}

#[derive(Debug, PartialEq)]
struct Grown {
    shape: Shape,
    strict: bool,
}

#[derive(Debug, PartialEq)]
enum Shape {
    Leaf,
    Branch(Box<Shape>),
}

structs! {
    Grown { shape: Shape, #[since(2, essential)] strict: bool }
}
enums! {
    Shape { 0 => Leaf, #[since(2)] 1 => Branch(inner: Box<Shape>) }
}

#[test]
fn what_an_older_peer_cannot_do_without_is_refused_with_the_remedy() {
    let plain = Grown { shape: Shape::Leaf, strict: false };
    assert_eq!(encoded(&plain, Version::V1), Ok(vec![0]));
    assert_eq!(decoded(&[0], Version::V1), Ok(plain));
    assert!(decoded::<Grown>(&[1, 0], Version::V1).is_err());

    let strict = Grown { shape: Shape::Leaf, strict: true };
    let branch = Grown { shape: Shape::Branch(Shape::Leaf.into()), strict: false };
    for (value, what) in [(strict, "`strict`"), (branch, "`Branch`")] {
        assert_eq!(
            decoded(&encoded(&value, Version::V2).unwrap(), Version::V2).as_ref(),
            Ok(&value)
        );
        let answer = encode_answer(&Ok(value), Version::V1).unwrap();
        let error = decode_answer::<Grown>(answer, Version::V1).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        let expected = "needs protocol version 2, but the client is of an older release, \
                        which speaks version 1: upgrade it";
        assert_eq!(error.to_string(), format!("{what} {expected}"));
    }
}

#[test]
fn false_lengths_extra_bytes_and_endless_nesting_are_refused() {
    fn refusal<T: Wire + Debug>(bytes: &[u8]) -> String {
        decoded::<T>(bytes, Version::V2).unwrap_err().to_string()
    }
    let huge = encoded(&u64::MAX, Version::V2).unwrap();
    assert!(refusal::<String>(&huge).contains("0 bytes are left"));
    assert!(refusal::<Vec<f32>>(&[2, 0, 0, 0, 0]).contains("ends too early"));
    assert!(refusal::<u64>(&[1, 2, 3]).contains("2 bytes follow"));
    assert!(refusal::<Shape>(&vec![1; 1 << 20]).contains("nested deeper"));
}

#[test]
fn arbitrary_bytes_never_panic_the_decoder() {
    /// Whatever is accepted can be sent on.
    fn accepts<T: Wire>(bytes: &[u8], version: Version) -> usize {
        decoded::<T>(bytes, version).map(|value| encoded(&value, version).unwrap()).iter().count()
    }
    let (mut random, mut accepted) = (StdRng::seed_from_u64(1), 0);
    for (_, original) in stored_lines() {
        for round in 0..100 {
            // Damage to a real message gets further into the tables than noise does.
            let mut bytes = original.clone();
            for _ in 0..random.random_range(1..4) {
                let at = random.random_range(0..bytes.len());
                match random.random_range(0..4) {
                    0 => bytes.truncate(at + 1),
                    1 => bytes[at] = random.random_range(250..=255),
                    2 => bytes[at] = random.random(),
                    _ => random.fill(&mut bytes[at..]),
                }
            }
            let version = [Version::OLDEST, Version::NEWEST][round % 2];
            accepted += accepts::<CoordinatorServiceRequest>(&bytes, version)
                + accepts::<Result<CoordinatorServiceResponse>>(&bytes, version)
                + accepts::<NodeServiceRequest>(&bytes, version)
                + accepts::<Result<NodeServiceResponse>>(&bytes, version);
            let _ =
                (read_frame::<ClientMessage<Body>>(&bytes), read_frame::<Response<Body>>(&bytes));
        }
    }
    assert!(accepted > 100, "the damage is too coarse to test the tables: {accepted}");
}
