//! The bytes of every call, in every [`Version`]. Nothing else defines them: the serde derives of
//! the public types play no part.
//!
//! `types`, `queries` and `calls` hold the layouts, as tables in the syntax that `table` describes. `codec`
//! has the values that they are made of, and `frame` puts tarpc's envelope around a body.

mod calls;
mod codec;
mod frame;
mod queries;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod types;

pub(crate) use codec::Wire;
use codec::{Reader, Writer};
pub(crate) use frame::{Body, FrameCodec};
pub use frame::{MAX_CALL_TIME, MAX_FRAME_BYTES, until};

use crate::{Error, Result, Version};

/// Room in a frame for the envelope.
const ENVELOPE_BYTES: usize = 1024;

pub(crate) fn encode_request(request: &impl Wire, version: Version) -> Result<Body> {
    encode(request, Writer::new(version, "server"), "request")
}

pub(crate) fn decode_request<Req: Wire>(body: Body, version: Version) -> Result<Req> {
    decode(body, version).map_err(|error| error.at("cannot read the request"))
}

/// An answer that cannot be sent gives way to the error that says why.
pub(crate) fn encode_answer<Resp: Wire>(answer: &Result<Resp>, version: Version) -> Result<Body> {
    let writer = || Writer::new(version, "client");
    encode(answer, writer(), "answer")
        .or_else(|error| encode(&Err::<Resp, _>(error), writer(), "answer"))
}

pub(crate) fn decode_answer<Resp: Wire>(body: Body, version: Version) -> Result<Resp> {
    decode(body, version).map_err(|error| error.at("cannot read the answer"))?
}

fn encode(message: &impl Wire, mut out: Writer, what: &str) -> Result<Body> {
    message.encode(&mut out)?;
    let bytes = out.into_bytes();
    // An oversized frame would end the connection, and with it other callers' requests.
    if bytes.len() + ENVELOPE_BYTES > MAX_FRAME_BYTES {
        return Err(Error::invalid(format_args!(
            "the {what} has {} bytes, and the limit is {MAX_FRAME_BYTES}: use smaller batches",
            bytes.len()
        )));
    }
    Ok(Body(bytes.into()))
}

fn decode<T: Wire>(body: Body, version: Version) -> Result<T> {
    let mut input = Reader::new(&body.0, version);
    let message = T::decode(&mut input)?;
    match input.remaining_bytes() {
        0 => Ok(message),
        extra => Err(Error::invalid(format_args!("{extra} bytes follow its end"))),
    }
}
