//! The serving end: accepts connections, and runs each call as a task.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tarpc::server::{BaseChannel, Channel};
use tarpc::tokio_util::codec::Framed;
use tarpc::{RequestName, ServerError};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::RwLock;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::handshake::{self, HANDSHAKE_TIME, Role};
use super::{ConnectError, Link, Message, Security, configure_socket};
use crate::wire::{self, Body, FrameCodec};
use crate::{Error, ErrorKind, Result};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 4096;

/// Further calls on a connection are refused. A client queues its own beyond 1,000.
const MAX_CALLS_IN_FLIGHT: usize = 1024;

/// How long a server that is told to stop lets its calls run.
const SHUTDOWN_TIME: Duration = Duration::from_secs(5);

/// A bound RPC port.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    role: Role,
    security: Security,
}

impl Listener {
    /// Binds `address`, unless that would let other machines in without a key.
    pub async fn bind(address: SocketAddr, role: Role, security: Security) -> Result<Self> {
        security.check_listen(address)?;
        let refused = |cause| Error::conflict(format_args!("cannot listen on {address}: {cause}"));
        let socket = TcpListener::bind(address).await.map_err(refused)?;
        Ok(Self { address: socket.local_addr().map_err(refused)?, socket, role, security })
    }

    /// The bound address, with the port that the system chose if it was asked to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Passes calls to `service` until `stop` is ready, then lets those under way finish.
    pub async fn serve<Req, Resp>(self, service: Link<Req, Resp>, stop: impl Future<Output = ()>)
    where
        Req: Message + RequestName,
        Resp: Message,
    {
        let (calls, mut connections, mut stop) =
            (Arc::new(RwLock::new(())), JoinSet::new(), pin!(stop));
        loop {
            let accepted = tokio::select! {
                () = &mut stop => break,
                Some(_) = connections.join_next() => continue,
                accepted = self.socket.accept(), if connections.len() < MAX_CONNECTIONS => accepted,
            };
            match accepted {
                Ok((socket, peer)) => {
                    let connection = Connection {
                        role: self.role,
                        security: self.security.clone(),
                        service: service.clone(),
                        calls: Arc::clone(&calls),
                    };
                    connections.spawn(async move {
                        // A load balancer's probe connects and hangs up, which is no news.
                        if let Err(error) = connection.run(socket).await
                            && error.kind() == ErrorKind::Invalid
                        {
                            tracing::warn!(%peer, %error, "refused a connection");
                        }
                    });
                }
                Err(cause) => {
                    tracing::warn!(%cause, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self.socket);
        let _idle = timeout(SHUTDOWN_TIME, calls.write()).await;
        // The last answers are queued by now, but not yet on the wire.
        if !connections.is_empty() {
            sleep(Duration::from_millis(20)).await;
        }
    }
}

struct Connection<Req, Resp> {
    role: Role,
    security: Security,
    service: Link<Req, Resp>,
    /// Each call holds it for reading, so that taking it for writing waits for them all.
    calls: Arc<RwLock<()>>,
}

impl<Req: Message + RequestName, Resp: Message> Connection<Req, Resp> {
    async fn run(self, socket: TcpStream) -> Result<()> {
        configure_socket(&socket).map_err(Error::unavailable)?;
        let greeted = timeout(HANDSHAKE_TIME, async {
            let mut stream = self.security.accept(socket).await?;
            let version =
                handshake::as_server(&mut *stream, self.role, self.security.key()).await?;
            Ok::<_, ConnectError>((stream, version))
        });
        let greeted = greeted.await.map_err(|_| Error::unavailable("no handshake in time"))?;
        let (stream, version) = greeted.map_err(|failure| failure.error)?;
        let channel =
            BaseChannel::<Body, Body, _>::with_defaults(Framed::new(stream, FrameCodec::default()));
        let mut requests = pin!(channel.max_concurrent_requests(MAX_CALLS_IN_FLIGHT).requests());
        while let Some(Ok(request)) = requests.next().await {
            let (service, call) = (self.service.clone(), self.calls.clone().try_read_owned());
            let serve = tarpc::server::serve(move |context, body| async move {
                // A failure travels in the body, because tarpc's own error would lose its kind.
                let answer = match (&call, wire::decode_request(body, version)) {
                    (Ok(_), Ok(request)) => service.send(context, request).await,
                    (Ok(_), Err(error)) => Err(error),
                    (Err(_), _) => Err(Error::unavailable("the server is stopping")),
                };
                wire::encode_answer(&answer, version)
                    .map_err(|error| ServerError::new(io::ErrorKind::Other, error.to_string()))
            });
            tokio::spawn(request.execute(serve));
        }
        Ok(())
    }
}
