//! The calling end: a direct call within the process, or a connection that mends itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use futures::future::BoxFuture;
use tarpc::client::stub::Stub;
use tarpc::client::{Channel, RpcError};
use tarpc::context::Context;
use tarpc::{RequestName, ServerError};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{timeout, timeout_at};

use super::handshake::{self, HANDSHAKE_TIME, Role, SILENCE_HINT};
use super::{Message, Security, check_size, framed, tune};
use crate::{Error, Result, metrics};

pub(super) type Handler<Req, Resp> =
    dyn Fn(Context, Req) -> BoxFuture<'static, Result<Resp, ServerError>> + Send + Sync;

/// The way to one service. Clones share the connection.
pub struct Link<Req, Resp>(Way<Req, Resp>);

enum Way<Req, Resp> {
    InProcess(Arc<Handler<Req, Resp>>),
    Tcp(Arc<Remote<Req, Resp>>),
}

struct Remote<Req, Resp> {
    address: String,
    role: Role,
    security: Security,
    connection: Mutex<Option<Arc<Connection<Req, Resp>>>>,
}

struct Connection<Req, Resp> {
    /// A server's refusal comes as our own error, because tarpc's loses its kind on the way.
    channel: Channel<Req, Result<Resp>>,
    broken: Arc<AtomicBool>,
}

impl<Req: Message + RequestName, Resp: Message> Link<Req, Resp> {
    /// Runs each call on the caller's own task: nothing is serialised, queued or woken.
    pub fn in_process<F>(serve: impl Fn(Context, Req) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Resp, ServerError>> + Send + 'static,
    {
        Self(Way::InProcess(Arc::new(move |context, request| Box::pin(serve(context, request)))))
    }

    /// Connects at the first call, and again at the first call after a failure.
    pub fn tcp(address: &str, role: Role, security: Security) -> Self {
        let address = address.to_owned();
        Self(Way::Tcp(Arc::new(Remote { address, role, security, connection: Mutex::new(None) })))
    }

    /// Connects now, so that a wrong address or key shows at once.
    pub async fn connect(&self) -> Result<()> {
        match &self.0 {
            Way::InProcess(_) => Ok(()),
            Way::Tcp(remote) => remote.connection().await.map(drop),
        }
    }

    pub(super) async fn send(&self, context: Context, request: Req) -> Result<Resp> {
        match &self.0 {
            Way::InProcess(serve) => {
                // Calls that came over TCP end here too.
                let (started, timer) = (Instant::now(), metrics::call_timer(request.name()));
                let answer = serve(context, request).await;
                timer.observe(started.elapsed().as_secs_f64());
                answer.map_err(Error::unavailable)
            }
            // Boxed, so that a call within the process does not carry a handshake's state.
            Way::Tcp(remote) => Box::pin(remote.call(context, request)).await,
        }
    }
}

impl<Req: Message + RequestName, Resp: Message> Remote<Req, Resp> {
    async fn call(&self, context: Context, request: Req) -> Result<Resp> {
        check_size("request", &request)?;
        let late = || Error::unavailable("no answer in time").at(&self.address);
        let deadline = context.deadline.into();
        let connection = timeout_at(deadline, self.connection()).await.map_err(|_| late())??;
        // tarpc starts its own timer only once the request is written, which a peer can prevent.
        match timeout_at(deadline, connection.channel.call(context, request)).await {
            Ok(Ok(answer)) => answer,
            Ok(Err(RpcError::Server(cause))) => Err(Error::unavailable(cause.detail)),
            Ok(Err(RpcError::DeadlineExceeded)) | Err(_) => {
                // The path may be dead without either end knowing. Calls under way keep it open.
                connection.broken.store(true, Ordering::Relaxed);
                Err(late())
            }
            Ok(Err(_)) => Err(Error::unavailable("the connection was lost").at(&self.address)),
        }
    }

    async fn connection(&self) -> Result<Arc<Connection<Req, Resp>>> {
        let mut current = self.connection.lock().await;
        if let Some(open) = current.as_ref().filter(|open| !open.broken.load(Ordering::Relaxed)) {
            return Ok(open.clone());
        }
        let silent = |_| Err(Error::unavailable(format_args!("no greeting came; {SILENCE_HINT}")));
        let opened = timeout(HANDSHAKE_TIME, Box::pin(self.open())).await.unwrap_or_else(silent);
        Ok(current.insert(Arc::new(opened.map_err(|error| error.at(&self.address))?)).clone())
    }

    async fn open(&self) -> Result<Connection<Req, Resp>> {
        let unreachable = |cause| Error::unavailable(format_args!("cannot connect: {cause}"));
        let socket = TcpStream::connect(&self.address).await.map_err(unreachable)?;
        tune(&socket).map_err(unreachable)?;
        let mut stream = self.security.connect(socket, &self.address).await?;
        handshake::as_client(&mut *stream, self.role, self.security.key()).await?;
        let new = tarpc::client::new(tarpc::client::Config::default(), framed(stream));
        let broken = Arc::new(AtomicBool::new(false));
        let (dispatch, ended) = (new.dispatch, broken.clone());
        tokio::spawn(async move {
            if let Err(cause) = dispatch.await {
                tracing::debug!(%cause, "an RPC connection broke");
            }
            ended.store(true, Ordering::Relaxed);
        });
        Ok(Connection { channel: new.client, broken })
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
            Way::InProcess(serve) => Way::InProcess(serve.clone()),
            Way::Tcp(remote) => Way::Tcp(remote.clone()),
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
