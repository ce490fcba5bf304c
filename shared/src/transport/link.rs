//! The calling end: a direct call within the process, or a connection that reconnects.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use futures::future::BoxFuture;
use tarpc::client::stub::Stub;
use tarpc::client::{Channel, RpcError};
use tarpc::context::Context;
use tarpc::tokio_util::codec::Framed;
use tarpc::{RequestName, ServerError};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{timeout, timeout_at};

use super::handshake::{self, HANDSHAKE_TIME, NO_GREETING_HINT, Role};
use super::{ConnectError, Message, Security, configure_socket};
use crate::wire::{self, Body, FrameCodec};
use crate::{Error, Result, Version, metrics};

pub(super) type Handler<Req, Resp> =
    dyn Fn(Context, Req) -> BoxFuture<'static, Result<Resp, ServerError>> + Send + Sync;

/// The way to one service. Clones share the connection.
pub struct Link<Req, Resp>(Target<Req, Resp>);

enum Target<Req, Resp> {
    InProcess(Arc<Handler<Req, Resp>>),
    Tcp(Arc<Remote>),
}

struct Remote {
    address: String,
    role: Role,
    security: Security,
    connection: Mutex<Option<Arc<Connection>>>,
    /// See [`Link::is_refused`].
    refused: AtomicBool,
}

struct Connection {
    channel: Channel<Body, Body>,
    version: Version,
    broken: Arc<AtomicBool>,
}

/// Records how an attempt to connect ended, also if its caller gives it up.
struct Attempt<'a> {
    outcome: &'a AtomicBool,
    refused: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.outcome.store(self.refused, Ordering::Relaxed);
    }
}

impl<Req: Message + RequestName, Resp: Message> Link<Req, Resp> {
    /// Runs each call on the caller's own task: nothing is serialised, queued or woken.
    pub fn in_process<F>(serve: impl Fn(Context, Req) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Resp, ServerError>> + Send + 'static,
    {
        Self(Target::InProcess(Arc::new(move |context, request| Box::pin(serve(context, request)))))
    }

    /// Connects at the first call, and again at the first call after a failure.
    pub fn tcp(address: &str, role: Role, security: Security) -> Self {
        let (address, connection, refused) = (address.to_owned(), Mutex::new(None), false.into());
        Self(Target::Tcp(Arc::new(Remote { address, role, security, connection, refused })))
    }

    /// Connects now, so that a wrong address or key shows at once.
    pub async fn connect(&self) -> Result<()> {
        match &self.0 {
            Target::InProcess(_) => Ok(()),
            Target::Tcp(remote) => remote.connection().await.map(drop),
        }
    }

    /// Whether the latest attempt to connect was refused, or was reset or closed by the peer during
    /// the handshake. That suggests that the process is gone. A timeout or a wrong key does not.
    pub fn is_refused(&self) -> bool {
        matches!(&self.0, Target::Tcp(remote) if remote.refused.load(Ordering::Relaxed))
    }

    pub(super) async fn send(&self, context: Context, request: Req) -> Result<Resp> {
        match &self.0 {
            Target::InProcess(serve) => {
                // Calls that came over TCP end here too.
                let (started, timer) = (Instant::now(), metrics::call_timer(request.name()));
                let answer = serve(context, request).await;
                timer.observe(started.elapsed().as_secs_f64());
                answer.map_err(Error::unavailable)
            }
            // Boxed, so that a call within the process does not carry a handshake's state.
            Target::Tcp(remote) => Box::pin(remote.call(context, request)).await,
        }
    }
}

impl Remote {
    async fn call<Resp: Message>(&self, context: Context, request: impl Message) -> Result<Resp> {
        let late = || Error::unavailable("no answer in time").at(&self.address);
        let deadline = context.deadline.into();
        let connection = timeout_at(deadline, self.connection()).await.map_err(|_| late())??;
        let body = wire::encode_request(&request, connection.version)
            .map_err(|error| error.at(&self.address))?;
        drop(request);
        // tarpc starts its own timer only once the request is written, which a peer can prevent.
        match timeout_at(deadline, connection.channel.call(context, body)).await {
            Ok(Ok(answer)) => wire::decode_answer(answer, connection.version),
            Ok(Err(RpcError::Server(cause))) => Err(Error::unavailable(cause.detail)),
            Ok(Err(RpcError::DeadlineExceeded)) | Err(_) => {
                // The path may be dead without either end knowing. Calls under way keep it open.
                connection.broken.store(true, Ordering::Relaxed);
                Err(late())
            }
            Ok(Err(_)) => Err(Error::unavailable("the connection was lost").at(&self.address)),
        }
    }

    async fn connection(&self) -> Result<Arc<Connection>> {
        let mut current = self.connection.lock().await;
        if let Some(open) = current.as_ref().filter(|open| !open.broken.load(Ordering::Relaxed)) {
            return Ok(open.clone());
        }
        let mut attempt = Attempt { outcome: &self.refused, refused: false };
        let opened = timeout(HANDSHAKE_TIME, Box::pin(self.open())).await.unwrap_or_else(|_| {
            Err(Error::unavailable(format_args!("no greeting came; {NO_GREETING_HINT}")).into())
        });
        attempt.refused = opened.as_ref().is_err_and(|failure| failure.refused);
        let opened = opened.map_err(|failure| failure.error.at(&self.address))?;
        Ok(current.insert(Arc::new(opened)).clone())
    }

    async fn open(&self) -> Result<Connection, ConnectError> {
        let unreachable = |cause| {
            ConnectError::io(&cause, Error::unavailable(format_args!("cannot connect: {cause}")))
        };
        let socket = TcpStream::connect(&self.address).await.map_err(unreachable)?;
        configure_socket(&socket).map_err(unreachable)?;
        let mut stream = self.security.connect(socket, &self.address).await?;
        let version = handshake::as_client(&mut *stream, self.role, self.security.key()).await?;
        let frames = Framed::new(stream, FrameCodec::default());
        let new = tarpc::client::new(tarpc::client::Config::default(), frames);
        let broken = Arc::new(AtomicBool::new(false));
        let (dispatch, ended) = (new.dispatch, broken.clone());
        tokio::spawn(async move {
            if let Err(cause) = dispatch.await {
                tracing::debug!(%cause, "an RPC connection broke");
            }
            ended.store(true, Ordering::Relaxed);
        });
        Ok(Connection { channel: new.client, version, broken })
    }
}

impl<Req: Message + RequestName, Resp: Message> Stub for Link<Req, Resp> {
    type Req = Req;
    type Resp = Resp;

    async fn call(&self, context: Context, request: Req) -> Result<Resp, RpcError> {
        self.send(context, request).await.map_err(|error| RpcError::Send(Box::new(error)))
    }
}

impl<Req, Resp> Clone for Link<Req, Resp> {
    fn clone(&self) -> Self {
        Self(match &self.0 {
            Target::InProcess(serve) => Target::InProcess(serve.clone()),
            Target::Tcp(remote) => Target::Tcp(remote.clone()),
        })
    }
}

/// Joins the failures of a [`Link`] with those of the service behind it.
pub fn flatten<T, E: From<Unanswered>>(outcome: Result<Result<T, E>, RpcError>) -> Result<T, E> {
    outcome.unwrap_or_else(|failure| {
        let error = match failure {
            RpcError::Send(cause) => cause.downcast().map_or_else(Error::unavailable, |ours| *ours),
            other => Error::unavailable(other),
        };
        Err(Unanswered(error).into())
    })
}

/// A call that got no answer from the service itself. It may or may not have been carried out.
pub struct Unanswered(pub Error);

impl From<Unanswered> for Error {
    fn from(unanswered: Unanswered) -> Self {
        unanswered.0
    }
}
