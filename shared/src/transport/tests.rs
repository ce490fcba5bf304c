use std::net::SocketAddr;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::*;
use crate::ErrorKind;

/// Answers a number with that many bytes.
type Bytes = Link<u64, serde_bytes::ByteBuf>;

const PATIENCE: Duration = Duration::from_secs(30);

async fn start(address: &str, security: Security) -> (String, impl AsyncFnOnce()) {
    let listener = Listener::bind(address.parse().unwrap(), Role::Node, security).await.unwrap();
    let address = listener.address().to_string();
    let service = Bytes::in_process(|_, count| async move { Ok(vec![7; count as usize].into()) });
    let (stop, stopped) = oneshot::channel::<()>();
    let server = tokio::spawn(listener.serve(service, async { stopped.await.unwrap_or(()) }));
    (address, async move || {
        drop(stop);
        server.await.unwrap();
    })
}

fn keyed(key: &str) -> Security {
    Security::default().with_key(key)
}

#[tokio::test]
async fn only_the_right_key_and_role_get_in() {
    let (address, _stop) = start("127.0.0.1:0", keyed("right")).await;
    let refusal = async |role, key| {
        let error = Bytes::tcp(&address, role, keyed(key)).connect().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        error.to_string()
    };
    assert!(refusal(Role::Node, "wrong").await.contains("not the server's"));
    assert!(refusal(Role::Node, "").await.contains("DVS_API_KEY"));
    assert!(refusal(Role::Coordinator, "right").await.contains("a node's port"));
    let link = Bytes::tcp(&address, Role::Node, keyed("right"));
    assert_eq!(**link.send(within(PATIENCE), 2).await.unwrap(), [7, 7]);
}

#[tokio::test]
async fn another_protocol_version_is_named() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let link = Bytes::tcp(&listener.local_addr().unwrap().to_string(), Role::Node, keyed(""));
    let newer = async { listener.accept().await.unwrap().0.write_all(b"DVS\0\x09\0").await };
    let (refusal, _) = tokio::join!(link.connect(), newer);
    assert!(refusal.unwrap_err().to_string().contains("protocol version 9"));
}

#[tokio::test]
async fn a_link_outlives_a_restart_of_its_server() {
    let (address, stop) = start("127.0.0.1:0", keyed("")).await;
    let link = Bytes::tcp(&address, Role::Node, keyed(""));
    link.send(within(PATIENCE), 1).await.unwrap();
    stop().await;
    assert_eq!(link.send(within(PATIENCE), 1).await.unwrap_err().kind(), ErrorKind::Unavailable);
    let _again = start(&address, keyed("")).await;
    assert_eq!(link.send(within(PATIENCE), 3).await.unwrap().len(), 3);
}

#[tokio::test]
async fn an_oversized_answer_fails_only_its_own_call() {
    let (address, _stop) = start("127.0.0.1:0", keyed("")).await;
    let link = Bytes::tcp(&address, Role::Node, keyed(""));
    let large = link.send(within(PATIENCE), MAX_FRAME_BYTES as u64);
    let (large, small) = tokio::join!(large, link.send(within(PATIENCE), 1));
    assert_eq!(large.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(small.unwrap().len(), 1);
}

#[test]
fn listening_beyond_loopback_takes_a_key_or_explicit_consent() {
    let everywhere: SocketAddr = "0.0.0.0:7000".parse().unwrap();
    assert!(keyed("").check_listen(everywhere).is_err());
    assert!(keyed("key").check_listen(everywhere).is_ok());
    assert!(keyed("").open_to_all(true).check_listen(everywhere).is_ok());
    assert!(keyed("").check_listen("[::1]:7000".parse().unwrap()).is_ok());
}
