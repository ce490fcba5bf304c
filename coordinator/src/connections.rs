//! Accepts connections, with or without TLS, and keeps a silent peer from holding one for ever.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use dvs_shared::Security;
use futures::future::BoxFuture;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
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

/// The most requests on one gRPC connection. It is above the default limits of admission, so that
/// an overloaded server refuses, and its clients do not queue.
const MAX_STREAMS: u32 = 1024;

/// What a gRPC client may send ahead on one connection, and in one frame.
const WINDOW_BYTES: u32 = 4 << 20;
const FRAME_BYTES: u32 = 256 << 10;

/// How long a gRPC connection beyond [`MAX_KEEP_ALIVE`] may go without a request.
const SHORT_IDLE_TIME: Duration = Duration::from_secs(1);

pub(crate) type Handler = Arc<dyn Fn(Request) -> BoxFuture<'static, Response> + Send + Sync>;

/// What a port speaks, and what answers there.
#[derive(Clone)]
pub(crate) enum Service {
    Http(Router),
    Grpc(Handler),
}

impl Service {
    fn acceptor(&self, security: &Security) -> Option<TlsAcceptor> {
        let mut config = security.acceptor()?.config().as_ref().clone();
        if matches!(self, Self::Grpc(_)) {
            config.alpn_protocols = vec![b"h2".into()];
        }
        Some(Arc::new(config).into())
    }
}

/// Clients that retry against a stuck collection never let their connections go idle. So beyond
/// `keep_alive`, a connection is closed after one request, and there is room for more of those
/// than can be admitted.
pub(crate) struct Limits {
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

pub(crate) async fn serve(
    socket: TcpListener,
    security: &Security,
    service: Service,
    limits: Limits,
    stop: impl Future<Output = ()>,
) {
    let (mut connections, mut stop) = (JoinSet::new(), pin!(stop));
    let ((stopping, _), tls) = (watch::channel(()), service.acceptor(security));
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
                let session = Session { stopping: stopping.subscribe(), keep_alive: permit };
                let served = session.start(stream, tls.clone(), service.clone());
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
    stopping: watch::Receiver<()>,
    /// Without it, the connection is closed as soon as it is idle.
    keep_alive: Option<OwnedSemaphorePermit>,
}

impl Session {
    /// Boxed, so that the protocols are compiled with this crate and not with the command line,
    /// which is optimised less.
    fn start(
        self,
        stream: TcpStream,
        tls: Option<TlsAcceptor>,
        service: Service,
    ) -> BoxFuture<'static, std::io::Result<()>> {
        Box::pin(self.open(stream, tls, service))
    }

    async fn open(
        self,
        stream: TcpStream,
        tls: Option<TlsAcceptor>,
        service: Service,
    ) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIME))?;
        match tls {
            Some(tls) => self.serve(timeout(STALL_TIME, tls.accept(stream)).await??, service).await,
            None => self.serve(stream, service).await,
        }
    }

    async fn serve(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        service: Service,
    ) -> std::io::Result<()> {
        let ended = match service {
            Service::Http(router) => self.serve_http(stream, router).await,
            Service::Grpc(handler) => self.serve_grpc(stream, handler).await,
        };
        ended.map_err(std::io::Error::other)
    }

    async fn serve_http(
        mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        router: Router,
    ) -> hyper::Result<()> {
        let mut settings = http1::Builder::new();
        settings.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(BUFFER_BYTES);
        settings.keep_alive(self.keep_alive.is_some());
        let service = TowerToHyperService::new(NormalizePath::trim_trailing_slash(router));
        let mut connection = pin!(settings.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            ended = connection.as_mut() => ended,
            _ = self.stopping.changed() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    }

    async fn serve_grpc(
        mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        handler: Handler,
    ) -> hyper::Result<()> {
        // Each request under way holds a clone, and so does the service.
        let was_used = Arc::new(AtomicBool::new(false));
        let (is_idle, service) = (|| Arc::strong_count(&was_used) <= 2, Arc::clone(&was_used));
        let service = service_fn(move |request: Request<_>| {
            let (used, answer) = (Arc::clone(&service), handler(request.map(Body::new)));
            async move {
                let answer = answer.await;
                used.store(true, Ordering::Relaxed);
                Ok::<_, Infallible>(answer)
            }
        });
        let mut settings = http2::Builder::new(TokioExecutor::new());
        settings
            .max_concurrent_streams(MAX_STREAMS)
            .max_frame_size(FRAME_BYTES)
            .auto_date_header(false);
        settings
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        let mut connection = pin!(settings.serve_connection(TokioIo::new(stream), service));
        let idle_time = if self.keep_alive.is_some() { IDLE_TIME } else { SHORT_IDLE_TIME };
        let unused = async {
            sleep(idle_time).await;
            while was_used.swap(false, Ordering::Relaxed) || !is_idle() {
                sleep(idle_time).await;
            }
        };
        tokio::select! {
            biased;
            ended = connection.as_mut() => return ended,
            _ = self.stopping.changed() => {}
            () = unused => {}
        }
        connection.as_mut().graceful_shutdown();
        // A request may have come just now, and a peer that is silent never ends the connection.
        loop {
            match timeout(STALL_TIME, connection.as_mut()).await {
                Ok(ended) => return ended,
                Err(_) if is_idle() => return Ok(()),
                Err(_) => {}
            }
        }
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
        serve(socket, &Security::default(), Service::Http(Router::new()), limits, clients).await;
    }
}
