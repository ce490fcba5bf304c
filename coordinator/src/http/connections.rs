//! Accepts connections, with or without TLS, and keeps a silent peer from holding one for ever.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use dvs_shared::Security;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tower_http::normalize_path::NormalizePath;

/// The most connections that stay open between requests.
const MAX_KEEP_ALIVE: usize = 4096;

/// The connections that are left for health checks and refusals when all else is full.
const SPARE_CONNECTIONS: usize = 256;

/// The most that is buffered for one connection, and so the largest request head.
const BUFFER_BYTES: usize = 64 << 10;

/// How long a connection may go without a request. Clients and proxies give theirs up sooner.
const IDLE_TIME: Duration = Duration::from_secs(75);

/// How long a TLS handshake may take, and how long a peer may leave its answer unread.
const STALL_TIME: Duration = Duration::from_secs(30);

/// How long a server that is told to stop lets its requests run.
const SHUTDOWN_TIME: Duration = Duration::from_secs(5);

/// Clients that retry against a stuck collection never let their connections go idle. So beyond
/// `keep_alive`, a connection is closed after one request, and there is room for more of those
/// than can be admitted.
pub(super) struct Limits {
    keep_alive: usize,
    /// Further connections wait in the kernel's queue.
    total: usize,
}

impl Limits {
    pub fn new(max_admitted: usize) -> Self {
        Self {
            keep_alive: MAX_KEEP_ALIVE,
            total: MAX_KEEP_ALIVE + max_admitted + SPARE_CONNECTIONS,
        }
    }
}

pub(super) async fn serve(
    socket: TcpListener,
    security: Security,
    router: Router,
    limits: Limits,
    stop: impl Future<Output = ()>,
) {
    let (mut connections, mut stop) = (JoinSet::new(), pin!(stop));
    let (stopping, _) = watch::channel(());
    let keep_alive = Arc::new(Semaphore::new(limits.keep_alive));
    loop {
        let accepted = tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => continue,
            accepted = socket.accept(), if connections.len() < limits.total => accepted,
        };
        match accepted {
            Ok((stream, peer)) => {
                let permit = Arc::clone(&keep_alive).try_acquire_owned().ok();
                let session = Session {
                    router: router.clone(),
                    stopping: stopping.subscribe(),
                    keep_alive: permit,
                };
                let served = session.open(stream, security.clone());
                connections.spawn(async move {
                    if let Err(cause) = served.await {
                        tracing::debug!(%peer, %cause, "an HTTP connection failed");
                    }
                });
            }
            Err(cause) => {
                tracing::warn!(%cause, "cannot accept an HTTP connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop((socket, stopping));
    let _ =
        timeout(SHUTDOWN_TIME, async { while connections.join_next().await.is_some() {} }).await;
}

/// What serves one connection.
struct Session {
    router: Router,
    stopping: watch::Receiver<()>,
    /// Without it, the connection is closed after its first answer.
    keep_alive: Option<OwnedSemaphorePermit>,
}

impl Session {
    async fn open(self, stream: TcpStream, security: Security) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIME))?;
        match security.acceptor() {
            Some(tls) => self.serve(timeout(STALL_TIME, tls.accept(stream)).await??).await,
            None => self.serve(stream).await,
        }
    }

    async fn serve(
        mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    ) -> std::io::Result<()> {
        let mut settings = http1::Builder::new();
        settings.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(BUFFER_BYTES);
        settings.keep_alive(self.keep_alive.is_some());
        let service = TowerToHyperService::new(NormalizePath::trim_trailing_slash(self.router));
        let mut connection = pin!(settings.serve_connection(TokioIo::new(stream), service));
        let ended = tokio::select! {
            biased;
            ended = connection.as_mut() => ended,
            _ = self.stopping.changed() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        ended.map_err(std::io::Error::other)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// Sends a request, and gives the head of its answer with the connection.
    async fn ask(address: std::net::SocketAddr) -> (String, TcpStream) {
        let (mut stream, mut head) = (TcpStream::connect(address).await.unwrap(), String::new());
        stream.write_all(b"GET / HTTP/1.1\r\nhost: here\r\n\r\n").await.unwrap();
        while !head.ends_with("\r\n\r\n") {
            head.push(stream.read_u8().await.unwrap().into());
        }
        (head, stream)
    }

    #[tokio::test]
    async fn clients_that_keep_their_connections_do_not_lock_others_out() {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = socket.local_addr().unwrap();
        let clients = async {
            let mut kept = Vec::new();
            for number in 0..10 {
                let (head, stream) = timeout(STALL_TIME, ask(address)).await.unwrap();
                assert_eq!(head.contains("connection: close"), number >= 2, "{head}");
                kept.push(stream);
            }
        };
        let limits = Limits { keep_alive: 2, total: 3 };
        serve(socket, Security::default(), Router::new(), limits, clients).await;
    }
}
