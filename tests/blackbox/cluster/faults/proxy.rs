//! A link on loopback that can be cut in either direction.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

/// The directions in which nothing passes. As on a real network, neither end is told, and what
/// was held up arrives late once the link is whole again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cut {
    pub requests: bool,
    pub answers: bool,
}

pub struct Proxy {
    pub address: SocketAddr,
    cut: watch::Sender<Cut>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub async fn to(server: &str) -> Self {
        let server: SocketAddr = server.parse().unwrap();
        assert!(server.ip().is_loopback());
        let listener = TcpListener::bind((server.ip(), 0)).await.unwrap();
        let (address, (cut, state)) =
            (listener.local_addr().unwrap(), watch::channel(Cut::default()));
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(client, server, state.clone()));
            }
        });
        Self { address, cut, task }
    }

    pub fn cut(&self, cut: Cut) {
        self.cut.send_replace(cut);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn relay(client: TcpStream, server: SocketAddr, state: watch::Receiver<Cut>) -> Option<()> {
    let server = TcpStream::connect(server).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let ((from_client, to_client), (from_server, to_server)) =
        (client.into_split(), server.into_split());
    tokio::select! {
        ended = pass(from_client, to_server, state.clone(), |cut| !cut.requests) => ended,
        ended = pass(from_server, to_client, state, |cut| !cut.answers) => ended,
    }
}

async fn pass(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut state: watch::Receiver<Cut>,
    is_open: fn(&Cut) -> bool,
) -> Option<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let read = from.read(&mut buffer).await;
        state.wait_for(is_open).await.ok()?;
        let length = read.ok().filter(|length| *length > 0)?;
        to.write_all(&buffer[..length]).await.ok()?;
    }
}
