//! Carries tarpc calls over TCP, with a key and optional TLS, or within one process.

mod handshake;
mod link;
mod listener;
mod security;

use std::io;
use std::time::{Duration, Instant};

pub use handshake::Role;
pub use link::{Link, Unanswered, flatten};
pub use listener::Listener;
pub use security::Security;
use tarpc::context::Context;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::Error;
use crate::wire::Wire;
pub use crate::wire::{MAX_CALL_TIME, MAX_FRAME_BYTES, until};

/// The context of a call that must end within `time`.
pub fn within(time: Duration) -> Context {
    until(Instant::now() + time)
}

/// A request or an answer.
pub trait Message: Wire + Send + Sync + Unpin + 'static {}

impl<T: Wire + Send + Sync + Unpin + 'static> Message for T {}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Why a connection could not be made.
struct ConnectError {
    error: Error,
    /// The peer's machine answered, by refusing, resetting or closing the connection.
    refused: bool,
}

impl ConnectError {
    /// `error` is what the caller is told of `cause`.
    fn io(cause: &io::Error, error: Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, UnexpectedEof};
        let refused = matches!(
            cause.kind(),
            ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof
        );
        Self { error, refused }
    }
}

impl From<Error> for ConnectError {
    fn from(error: Error) -> Self {
        Self { error, refused: false }
    }
}

/// Without `TCP_NODELAY` overlapping calls stall; without keep-alive probes a long call to a
/// machine that has vanished would wait out its deadline.
fn configure_socket(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let probe = Duration::from_secs(10);
    let probes = socket2::TcpKeepalive::new().with_time(probe).with_interval(probe);
    socket2::SockRef::from(socket).set_tcp_keepalive(&probes)
}

#[cfg(test)]
mod tests;
