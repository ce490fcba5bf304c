//! A frame: its length, tarpc's envelope, and a body that takes the rest.
//!
//! ```text
//! frame    length u32, big-endian | one of the four below
//! request  0 | time left | trace context | request id | body: the call
//! cancel   1 | trace context | request id
//! answer   request id | 0 | body: a Result of the call's answer or an Error
//! refusal  request id | 1 | kind | detail
//! ```
//!
//! The envelope is the same in every version. A body stays bytes here, so whatever is wrong with
//! it fails its own call and not the connection.

use std::io;
use std::marker::PhantomData;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tarpc::context::Context;
use tarpc::tokio_util::bytes::{BufMut, Bytes, BytesMut};
use tarpc::tokio_util::codec::{Decoder, Encoder, LengthDelimitedCodec};
use tarpc::trace::{Context as TraceContext, SamplingDecision, SpanId, TraceId};
use tarpc::{ClientMessage, Request, RequestName, Response, ServerError};

use super::codec::{Reader, Wire, Writer};
use super::table::{enums, structs};
use crate::{Error, Result, Version};

/// The largest request or answer on the wire.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

/// The furthest deadline. Calls that wait for a compaction or a check use it.
pub const MAX_CALL_TIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// The context of a call that must end by `deadline`.
pub fn until(deadline: Instant) -> Context {
    // `Context::current` searches the span stack, which a query should not pay for.
    static BLANK: LazyLock<Context> = LazyLock::new(Context::current);
    let mut context = *BLANK;
    context.deadline = deadline;
    context
}

/// An encoded request or answer.
#[derive(Debug, Default)]
pub(crate) struct Body(pub(super) Bytes);

impl RequestName for Body {
    fn name(&self) -> &str {
        "call"
    }
}

/// What tarpc sends in one direction. As a [`Wire`] value it is the envelope alone.
pub(crate) trait Envelope: Wire {
    fn body(&mut self) -> Option<&mut Body>;
}

/// Reads frames as `In`, and writes those of the other direction.
pub(crate) struct FrameCodec<In> {
    frames: LengthDelimitedCodec,
    incoming: PhantomData<In>,
}

impl<In> Default for FrameCodec<In> {
    fn default() -> Self {
        let frames = LengthDelimitedCodec::builder().max_frame_length(MAX_FRAME_BYTES).new_codec();
        Self { frames, incoming: PhantomData }
    }
}

impl<In: Envelope> Decoder for FrameCodec<In> {
    type Item = In;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<In>> {
        let Some(frame) = self.frames.decode(buffer)? else { return Ok(None) };
        let mut input = Reader::new(&frame, Version::V1);
        let mut message = In::decode(&mut input).map_err(io::Error::other)?;
        let body_start = frame.len() - input.remaining_bytes();
        if let Some(body) = message.body() {
            body.0 = frame.freeze().slice(body_start..);
        }
        Ok(Some(message))
    }
}

impl<In, Out: Envelope> Encoder<Out> for FrameCodec<In> {
    type Error = io::Error;

    fn encode(&mut self, mut message: Out, buffer: &mut BytesMut) -> io::Result<()> {
        let mut out = Writer::new(Version::V1, "peer");
        message.encode(&mut out).map_err(io::Error::other)?;
        let (envelope, body) = (out.into_bytes(), message.body().map_or(&[][..], |body| &body.0));
        buffer.put_u32(u32::try_from(envelope.len() + body.len()).map_err(io::Error::other)?);
        buffer.put_slice(&envelope);
        buffer.put_slice(body);
        Ok(())
    }
}

impl Envelope for ClientMessage<Body> {
    fn body(&mut self) -> Option<&mut Body> {
        if let Self::Request(request) = self { Some(&mut request.message) } else { None }
    }
}

impl Wire for ClientMessage<Body> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        match self {
            Self::Request(Request { context, id, message: _ }) => {
                0u32.encode(out)?;
                context.deadline.saturating_duration_since(Instant::now()).encode(out)?;
                (context.trace_context, *id).encode(out)
            }
            Self::Cancel { trace_context, request_id } => {
                1u32.encode(out)?;
                (*trace_context, *request_id).encode(out)
            }
            other => Err(Error::invalid(format_args!("{other:?} has no layout"))),
        }
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        match u32::decode(input)? {
            0 => {
                // tarpc's timer panics on a deadline that is years away.
                let mut context =
                    until(Instant::now() + Duration::decode(input)?.min(MAX_CALL_TIME));
                context.trace_context = Wire::decode(input)?;
                let id = u64::decode(input)?;
                Ok(Self::Request(Request { context, id, message: Body::default() }))
            }
            1 => {
                let (trace_context, request_id) = Wire::decode(input)?;
                Ok(Self::Cancel { trace_context, request_id })
            }
            number => Err(input.unknown("message kind", number)),
        }
    }
}

impl Envelope for Response<Body> {
    fn body(&mut self) -> Option<&mut Body> {
        self.message.as_mut().ok()
    }
}

/// The two kinds of [`ServerError`]: too many calls in flight, and the rest. tarpc numbers them 10
/// and 16, but writes those as signed integers, which bincode doubles.
const WOULD_BLOCK: u32 = 20;
const OTHER: u32 = 32;

impl Wire for Response<Body> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        let outcome = self.message.as_ref().map(drop).map_err(|error| {
            let kind = if error.kind == io::ErrorKind::WouldBlock { WOULD_BLOCK } else { OTHER };
            (kind, error.detail.clone())
        });
        (self.request_id, outcome).encode(out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let (request_id, outcome) = <(u64, Result<(), (u32, String)>)>::decode(input)?;
        let message = outcome.map(|()| Body::default()).map_err(|(kind, detail)| match kind {
            WOULD_BLOCK => ServerError::new(io::ErrorKind::WouldBlock, detail),
            _ => ServerError::new(io::ErrorKind::Other, detail),
        });
        Ok(Self { request_id, message })
    }
}

structs! {
    TraceContext { trace_id: TraceId, span_id: SpanId, sampling_decision: SamplingDecision }
}
enums! {
    SamplingDecision { 0 => Sampled, 1 => Unsampled }
}

impl Wire for TraceId {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        u128::from(*self).to_le_bytes().encode(out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Ok(u128::from_le_bytes(Wire::decode(input)?).into())
    }
}

impl Wire for SpanId {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        u64::from(*self).encode(out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        u64::decode(input).map(Self::from)
    }
}
