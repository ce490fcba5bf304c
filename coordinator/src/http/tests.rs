//! The HTTP front on a real port, over a coordinator or a readiness check that fails.

use dvs_shared::service::{CoordinatorLink, CoordinatorServiceResponse};
use dvs_shared::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

async fn bind() -> HttpFront {
    let settings = HttpSettings {
        address: ([127, 0, 0, 1], 0).into(),
        security: Security::default(),
        read_only_key: None,
        max_requests: 1,
    };
    HttpFront::bind(settings).await.unwrap()
}

fn no_replicas() -> ReplicaSource {
    Arc::new(|| Box::pin(async { Vec::new() }))
}

async fn ask(address: SocketAddr, route: &str, body: &str) -> String {
    let request = format!(
        "{route} HTTP/1.1\r\nhost: {address}\r\nconnection: close\r\n\
         content-length: {}\r\n\r\n{body}",
        body.len()
    );
    let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

async fn answer_to_a_delete_that_fails(kind: ErrorKind) -> String {
    let client = Client::over(CoordinatorLink::in_process(move |_, _| async move {
        Ok(CoordinatorServiceResponse::Describe(Err(Error::new(kind, "the cause"))))
    }));
    let front = bind().await;
    let (address, mut answer) = (front.address, String::new());
    let delete = async {
        answer = ask(address, "POST /collections/c/points/delete", r#"{"points":[1]}"#).await;
    };
    front.serve(Some(client), no_replicas(), delete).await;
    answer
}

#[tokio::test]
async fn each_kind_of_failure_has_its_status_and_those_that_pass_say_when_to_retry() {
    for (kind, status, passes) in [
        (ErrorKind::Invalid, 400, false),
        (ErrorKind::NotFound, 404, false),
        (ErrorKind::Conflict, 409, false),
        (ErrorKind::Overloaded, 429, true),
        (ErrorKind::Damaged, 500, false),
        (ErrorKind::Unavailable, 503, true),
        (ErrorKind::OutOfSpace, 507, false),
    ] {
        let answer = answer_to_a_delete_that_fails(kind).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
        assert!(answer.contains(r#"{"error":"the cause"}"#), "{answer}");
        assert_eq!(answer.contains("retry-after: 1\r\n"), passes, "{answer}");
    }
}

#[tokio::test]
async fn readyz_gives_the_reason_while_the_check_fails_and_the_process_still_counts_as_alive() {
    let verdict = Arc::new(Mutex::new(Err("the disk is full".to_owned())));
    let checked = Arc::clone(&verdict);
    let front = bind().await.with_readiness(Arc::new(move || checked.lock().clone()));
    let address = front.address;
    let probes = async {
        let answer = ask(address, "GET /readyz", "").await;
        assert!(answer.starts_with("HTTP/1.1 503 "), "{answer}");
        assert!(answer.ends_with("the disk is full"), "{answer}");
        for route in ["GET /livez", "GET /healthz"] {
            assert!(ask(address, route, "").await.starts_with("HTTP/1.1 200 "), "{route}");
        }
        *verdict.lock() = Ok(());
        assert!(ask(address, "GET /readyz", "").await.starts_with("HTTP/1.1 200 "));
    };
    front.serve(None, no_replicas(), probes).await;
}
