//! Carries tarpc calls over TCP, with a key and optional TLS, or within one process.

mod handshake;
mod link;
mod listener;
mod security;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use handshake::Role;
pub use link::{Link, Unanswered, flatten};
pub use listener::Listener;
pub use security::Security;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarpc::context::Context;
use tarpc::tokio_serde::formats::Bincode;
use tarpc::tokio_util::codec::LengthDelimitedCodec;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::{Error, Result};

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

/// The context of a call that must end within `time`.
pub fn within(time: Duration) -> Context {
    until(Instant::now() + time)
}

/// A request or an answer.
pub trait Message: Serialize + DeserializeOwned + Send + Sync + Unpin + 'static {}

impl<T: Serialize + DeserializeOwned + Send + Sync + Unpin + 'static> Message for T {}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

type Framed<In, Out> =
    tarpc::serde_transport::Transport<Box<dyn Stream>, In, Out, Bincode<In, Out>>;

fn framed<In: Message, Out: Message>(stream: Box<dyn Stream>) -> Framed<In, Out> {
    let frames =
        LengthDelimitedCodec::builder().max_frame_length(MAX_FRAME_BYTES).new_framed(stream);
    tarpc::serde_transport::new(frames, Bincode::default())
}

/// Without `TCP_NODELAY` overlapping calls stall; without keep-alive probes a long call to a
/// machine that has vanished would wait out its deadline.
fn tune(socket: &TcpStream) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    let probe = Duration::from_secs(10);
    let probes = socket2::TcpKeepalive::new().with_time(probe).with_interval(probe);
    socket2::SockRef::from(socket).set_tcp_keepalive(&probes)
}

/// An oversized frame would end the connection, and with it other callers' requests.
fn check_size(what: &str, message: &impl Serialize) -> Result<()> {
    use bincode::Options;
    const ENVELOPE_BYTES: u64 = 1024;
    let size_bytes = bincode::options().serialized_size(message).map_err(Error::invalid)?;
    if size_bytes + ENVELOPE_BYTES <= MAX_FRAME_BYTES as u64 {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "the {what} has {size_bytes} bytes, and the limit is {MAX_FRAME_BYTES}: use smaller batches"
    )))
}

#[cfg(test)]
mod tests;
