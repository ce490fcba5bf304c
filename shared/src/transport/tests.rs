use std::net::SocketAddr;

use ring::hmac;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::*;
use crate::service::{CoordinatorLink, CoordinatorServiceRequest, CoordinatorServiceResponse};
use crate::wire::tests::stored;
use crate::{Client, ClusterStatus, ErrorKind};

/// Answers a number with that many bytes.
type Bytes = Link<u64, Vec<u8>>;

const TIMEOUT: Duration = Duration::from_secs(30);

async fn start(address: &str, security: Security) -> (String, impl AsyncFnOnce()) {
    let listener = Listener::bind(address.parse().unwrap(), Role::Node, security).await.unwrap();
    let address = listener.address().to_string();
    let service = Bytes::in_process(|_, count| async move { Ok(vec![7; count as usize]) });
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
        let link = Bytes::tcp(&address, role, keyed(key));
        let error = link.connect().await.unwrap_err();
        assert!(!link.is_refused());
        assert_eq!(error.kind(), ErrorKind::Invalid);
        error.to_string()
    };
    assert!(refusal(Role::Node, "wrong").await.contains("not the server's"));
    assert!(refusal(Role::Node, "").await.contains("DVS_API_KEY"));
    assert!(refusal(Role::Coordinator, "right").await.contains("a node's port"));
    let link = Bytes::tcp(&address, Role::Node, keyed("right"));
    assert_eq!(link.send(within(TIMEOUT), 2).await.unwrap(), [7, 7]);
}

/// The key of the stored handshake.
const KEY: &str = "key";

async fn bind() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

fn proof(side: &str, server: &[u8], client: &[u8]) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, KEY.as_bytes());
    hmac::sign(&key, &[side.as_bytes(), server, client].concat()).as_ref().to_vec()
}

async fn read(socket: &mut TcpStream, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    socket.read_exact(&mut bytes).await.unwrap();
    bytes
}

async fn read_frame(socket: &mut TcpStream) -> Vec<u8> {
    let length = socket.read_u32().await.unwrap();
    read(socket, length as usize).await
}

async fn write_frame(socket: &mut TcpStream, envelope: &[u8], body: &[u8]) {
    socket.write_u32((envelope.len() + body.len()) as u32).await.unwrap();
    socket.write_all(&[envelope, body].concat()).await.unwrap();
}

/// A coordinator that counts 70,000 points, and whose status has a field of version 2.
async fn start_coordinator() -> String {
    let any_port = "127.0.0.1:0".parse().unwrap();
    let listener = Listener::bind(any_port, Role::Coordinator, keyed(KEY)).await.unwrap();
    let address = listener.address().to_string();
    let service = CoordinatorLink::in_process(|_, call| async move {
        Ok(match call {
            CoordinatorServiceRequest::Status {} => {
                let status = ClusterStatus { version: Some(2), ..ClusterStatus::default() };
                CoordinatorServiceResponse::Status(Ok(status))
            }
            _ => CoordinatorServiceResponse::Count(Ok(70_000)),
        })
    });
    tokio::spawn(listener.serve(service, std::future::pending()));
    address
}

async fn connect_as_released(address: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    let (server, client) = (read(&mut socket, 40).await, stored("handshake.client-greeting"));
    assert_eq!(server[..8], stored("handshake.server-greeting")[..8]);
    socket.write_all(&[&client[..], &proof("client", &server, &client)].concat()).await.unwrap();
    assert_eq!(read(&mut socket, 33).await, [vec![1], proof("server", &server, &client)].concat());
    socket
}

#[test]
fn the_peers_of_these_tests_prove_the_key_as_released() {
    let (server, client) =
        (stored("handshake.server-greeting"), stored("handshake.client-greeting"));
    assert_eq!(proof("client", &server, &client), stored("handshake.client-proof"));
    assert_eq!(
        [vec![1], proof("server", &server, &client)].concat(),
        stored("handshake.server-reply")
    );
}

#[tokio::test]
async fn a_released_client_is_served_in_version_1_and_a_new_one_in_the_newest() {
    let address = start_coordinator().await;
    let mut socket = connect_as_released(&address).await;
    socket.write_all(&stored("frame.request-within-a-minute")).await.unwrap();
    assert_eq!(read_frame(&mut socket).await, stored("frame.answer")[4..]);
    // After the request's id: two successes, the call, a success, and five empty fields.
    let status = call_raw(&mut socket, &stored("coordinator.request.Status.1")).await;
    assert_eq!(status, [0, 0, 26, 0, 0, 0, 0, 0, 0]);

    let client = Client::connect(&address, keyed(KEY)).await.unwrap();
    assert_eq!(client.status().await.unwrap().version, Some(2));
}

/// Sends `body` in a stored envelope, and answers what follows the request's id.
async fn call_raw(socket: &mut TcpStream, body: &[u8]) -> Vec<u8> {
    let frame = stored("frame.request-within-a-minute");
    let envelope = frame[4..].strip_suffix(&stored("coordinator.request.Count.2")[..]).unwrap();
    write_frame(socket, envelope, body).await;
    read_frame(socket).await.split_off(3)
}

#[tokio::test]
async fn an_unknown_or_unreadable_call_fails_only_itself() {
    let mut socket = connect_as_released(&start_coordinator().await).await;
    let bad: [(&[u8], _); 4] = [
        (&[200], "200 is unknown"),
        (&[28], "28 is unknown in protocol version 1"),
        (&[], "ends too early"),
        (b"\x10\x01c\x01\x01{", "filter"),
    ];
    for (body, cause) in bad {
        let answer = call_raw(&mut socket, body).await;
        assert_eq!(answer[..3], [0, 1, 0], "not an error of the kind Invalid");
        assert!(String::from_utf8_lossy(&answer).contains(cause), "{cause}");
    }
    let count = call_raw(&mut socket, &stored("coordinator.request.Count.2")).await;
    assert_eq!(count[1..], stored("coordinator.answer.Count.1"));
}

#[tokio::test]
async fn a_new_client_steps_down_for_a_released_server() {
    let (listener, address) = bind().await;
    let released = async move {
        let (mut socket, server) =
            (listener.accept().await.unwrap().0, stored("handshake.server-greeting"));
        drop(listener);
        socket.write_all(&server).await.unwrap();
        let client = read(&mut socket, 40).await;
        assert_eq!(client[..8], stored("handshake.client-greeting")[..8]);
        assert_eq!(read(&mut socket, 32).await, proof("client", &server, &client));
        socket.write_all(&[vec![1], proof("server", &server, &client)].concat()).await.unwrap();
        for (id, answer) in [(0, vec![0, 200]), (1, stored("coordinator.answer.Status.1"))] {
            let request = read_frame(&mut socket).await;
            assert!(
                request.ends_with(&[vec![id], stored("coordinator.request.Status.1")].concat())
            );
            write_frame(&mut socket, &[id, 0], &answer).await;
        }
        socket
    };
    let new = async {
        let client = Client::connect(&address, keyed(KEY)).await.unwrap();
        let error = client.upgrade().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.to_string().contains("server is of an older release"), "{error}");
        let error = client.status().await.unwrap_err();
        assert!(error.to_string().contains("cannot read the answer"), "{error}");
        let status = client.status().await.unwrap();
        assert_eq!((status.nodes.len(), status.version), (1, None));
    };
    tokio::join!(released, new);
}

#[tokio::test]
async fn without_a_common_version_both_ranges_are_named() {
    let ranged = [&b"DVS\0\x01\0\x02\0VERSIONS\x08\0\x09\0"[..], &[0; 20]].concat();
    for (greeting, theirs) in [(&ranged[..], "versions 8 to 9"), (b"DVS\0\x09\0", "version 9")] {
        let (listener, address) = bind().await;
        let link = Bytes::tcp(&address, Role::Node, keyed(""));
        let newer = async { listener.accept().await.unwrap().0.write_all(greeting).await };
        let error = tokio::join!(link.connect(), newer).0.unwrap_err().to_string();
        assert!(error.contains(&format!("{theirs}, and this end versions 1 to 2")), "{error}");
    }
}

#[tokio::test]
async fn a_server_hangs_up_on_a_version_that_it_did_not_offer() {
    let mut socket = TcpStream::connect(start_coordinator().await).await.unwrap();
    assert_eq!(read(&mut socket, 40).await[8..20], *b"VERSIONS\x01\0\x02\0");
    socket.write_all(b"DVS\0\x09\0").await.unwrap();
    assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn a_peer_that_hangs_up_has_refused_and_a_silent_one_has_not() {
    let (listener, address) = bind().await;
    let link = Bytes::tcp(&address, Role::Node, keyed(""));
    assert!(!link.is_refused());
    let hang_up = async { drop(listener.accept().await) };
    assert!(tokio::join!(link.connect(), hang_up).0.is_err());
    assert!(link.is_refused());
    link.send(within(Duration::from_millis(50)), 1).await.unwrap_err();
    assert!(!link.is_refused());
}

#[tokio::test]
async fn a_link_outlives_a_restart_of_its_server() {
    let (address, stop) = start("127.0.0.1:0", keyed("")).await;
    let link = Bytes::tcp(&address, Role::Node, keyed(""));
    link.send(within(TIMEOUT), 1).await.unwrap();
    stop().await;
    assert_eq!(link.send(within(TIMEOUT), 1).await.unwrap_err().kind(), ErrorKind::Unavailable);
    link.connect().await.unwrap_err();
    assert!(link.is_refused());
    let _again = start(&address, keyed("")).await;
    assert_eq!(link.send(within(TIMEOUT), 3).await.unwrap().len(), 3);
    assert!(!link.is_refused());
}

#[tokio::test]
async fn an_oversized_answer_fails_only_its_own_call() {
    let (address, _stop) = start("127.0.0.1:0", keyed("")).await;
    let link = Bytes::tcp(&address, Role::Node, keyed(""));
    let large = link.send(within(TIMEOUT), MAX_FRAME_BYTES as u64);
    let (large, small) = tokio::join!(large, link.send(within(TIMEOUT), 1));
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
