//! The HTTP front, over a coordinator whose every delete fails.

use dvs_shared::ErrorKind;
use dvs_shared::service::{CoordinatorLink, CoordinatorServiceResponse};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

async fn answer_to_a_delete_that_fails(kind: ErrorKind) -> String {
    let client = Client::over(CoordinatorLink::in_process(move |_, _| async move {
        Ok(CoordinatorServiceResponse::Delete(Err(Error::new(kind, "the cause"))))
    }));
    let settings = HttpSettings {
        address: ([127, 0, 0, 1], 0).into(),
        security: Security::default(),
        read_only_key: None,
        max_requests: 1,
    };
    let front = HttpFront::bind(settings).await.unwrap();
    let (address, mut answer) = (front.address, String::new());
    let ask = async {
        let body = r#"{"points":[1]}"#;
        let request = format!(
            "POST /collections/c/points/delete HTTP/1.1\r\nhost: {address}\r\nconnection: close\r\n\
             content-length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
    };
    let no_replicas: ReplicaSource = Arc::new(|| Box::pin(async { Vec::new() }));
    front.serve(Some(client), no_replicas, ask).await;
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
