//! Accepts connections, with or without TLS, and keeps a silent peer from holding one for ever.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use dvs_shared::Security;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 4096;

/// The most that is buffered for one connection, and so the largest request head.
const BUFFER_BYTES: usize = 64 << 10;

/// How long a connection may go without a request. Clients and proxies give theirs up sooner.
const IDLE_TIME: Duration = Duration::from_secs(75);

/// How long a TLS handshake may take, and how long a peer may leave its answer unread.
const STALL_TIME: Duration = Duration::from_secs(30);

/// How long a server that is told to stop lets its requests run.
const SHUTDOWN_TIME: Duration = Duration::from_secs(5);

pub(super) async fn serve(
    socket: TcpListener,
    security: Security,
    router: Router,
    stop: impl Future<Output = ()>,
) {
    let (mut connections, mut stop) = (JoinSet::new(), pin!(stop));
    let (stopping, _) = watch::channel(());
    loop {
        let accepted = tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => continue,
            accepted = socket.accept(), if connections.len() < MAX_CONNECTIONS => accepted,
        };
        match accepted {
            Ok((stream, peer)) => {
                let session = open(stream, security.clone(), router.clone(), stopping.subscribe());
                connections.spawn(async move {
                    if let Err(cause) = session.await {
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

async fn open(
    stream: TcpStream,
    security: Security,
    router: Router,
    stopping: watch::Receiver<()>,
) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIME))?;
    match security.acceptor() {
        Some(tls) => {
            serve_requests(timeout(STALL_TIME, tls.accept(stream)).await??, router, stopping).await
        }
        None => serve_requests(stream, router, stopping).await,
    }
}

async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    router: Router,
    mut stopping: watch::Receiver<()>,
) -> std::io::Result<()> {
    let mut settings = http1::Builder::new();
    settings.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(BUFFER_BYTES);
    let service = TowerToHyperService::new(router);
    let mut connection = pin!(settings.serve_connection(TokioIo::new(stream), service));
    let ended = tokio::select! {
        biased;
        ended = connection.as_mut() => ended,
        _ = stopping.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    ended.map_err(std::io::Error::other)
}
