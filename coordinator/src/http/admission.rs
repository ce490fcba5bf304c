//! Bounds the requests under way and the bytes that they hold. Nothing queues here: what does not
//! fit is refused at once, so that an overloaded server stays as quick as a full one.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::StatusCode;
use futures::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::reply::ApiError;

/// The largest request body.
const MAX_BODY_BYTES: usize = 32 << 20;

/// The most bytes of request bodies and of unsent answers, all together.
const MAX_HELD_BYTES: usize = 128 << 20;

/// An answer up to this size is not charged: the limit on connections bounds those.
const SMALL_ANSWER_BYTES: usize = 16 << 10;

/// How long a body may take to arrive.
const BODY_TIME: Duration = Duration::from_secs(60);

pub(super) struct Admission {
    max_requests: u32,
    body_time: Duration,
    requests: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
}

/// A request's share, which is given back when this is dropped.
pub(super) struct Admitted {
    _request: OwnedSemaphorePermit,
    bytes: OwnedSemaphorePermit,
}

impl Admission {
    pub fn new(max_requests: u32) -> Self {
        let requests = Arc::new(Semaphore::new(max_requests as usize));
        let bytes = Arc::new(Semaphore::new(MAX_HELD_BYTES));
        Self { max_requests, body_time: BODY_TIME, requests, bytes }
    }

    /// Decides on the head of a request alone, before any memory is taken for its body.
    pub fn admit(&self, body: &Body) -> Result<Admitted, ApiError> {
        let declared_bytes = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        check_size(declared_bytes)?;
        let request = Arc::clone(&self.requests).try_acquire_owned().map_err(|_| {
            busy(format_args!("{} requests are under way, which is the limit", self.max_requests))
        })?;
        Ok(Admitted { _request: request, bytes: self.charge(declared_bytes)? })
    }

    fn charge(&self, size_bytes: usize) -> Result<OwnedSemaphorePermit, ApiError> {
        let permits = size_bytes.min(MAX_HELD_BYTES) as u32;
        Arc::clone(&self.bytes).try_acquire_many_owned(permits).map_err(|_| {
            busy(format_args!("requests and answers hold the limit of {MAX_HELD_BYTES} bytes"))
        })
    }

    /// Reads a whole body. One that did not declare its length is charged as it arrives.
    pub async fn read(&self, body: &mut Body, share: &mut Admitted) -> Result<Vec<u8>, ApiError> {
        let mut whole = Vec::with_capacity(share.bytes.num_permits());
        let reading = async {
            while let Some(chunk) = next_chunk(body).await? {
                let size_bytes = whole.len() + chunk.len();
                check_size(size_bytes)?;
                share
                    .bytes
                    .merge(self.charge(size_bytes.saturating_sub(share.bytes.num_permits()))?);
                whole.extend_from_slice(&chunk);
            }
            Ok::<_, ApiError>(())
        };
        timeout(self.body_time, reading).await.map_err(|_| {
            let message = format!("the body did not arrive within {:?}", self.body_time);
            ApiError::new(StatusCode::REQUEST_TIMEOUT, message)
        })??;
        Ok(whole)
    }

    /// Charges an answer until its last byte has been sent.
    pub fn hold(&self, answer: Vec<u8>) -> Result<Bytes, ApiError> {
        struct Held {
            answer: Vec<u8>,
            _share: OwnedSemaphorePermit,
        }
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.answer
            }
        }
        if answer.len() <= SMALL_ANSWER_BYTES {
            return Ok(answer.into());
        }
        Ok(Bytes::from_owner(Held { _share: self.charge(answer.len())?, answer }))
    }
}

async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, ApiError> {
    let frame = std::future::poll_fn(|task| std::pin::Pin::new(&mut *body).poll_frame(task)).await;
    let broken = |cause| ApiError::bad_request(format_args!("the body could not be read: {cause}"));
    Ok(frame.transpose().map_err(broken)?.map(|frame| frame.into_data().unwrap_or_default()))
}

/// Reads the rest of a refused request away. Closing the connection instead would reset it, and a
/// client that is still sending would never see the refusal.
pub(super) fn discard(body: Body) {
    if !body.is_end_stream() {
        let mut chunks = body.into_data_stream();
        tokio::spawn(timeout(
            BODY_TIME,
            async move { while let Some(Ok(_)) = chunks.next().await {} },
        ));
    }
}

fn check_size(size_bytes: usize) -> Result<(), ApiError> {
    if size_bytes <= MAX_BODY_BYTES {
        return Ok(());
    }
    let message = format_args!("the body is over the limit of {MAX_BODY_BYTES} bytes: send less");
    Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message))
}

fn busy(why: std::fmt::Arguments<'_>) -> ApiError {
    ApiError::new(StatusCode::TOO_MANY_REQUESTS, format_args!("the server is busy: {why}"))
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use futures::stream;

    use super::*;

    #[tokio::test]
    async fn a_body_that_stalls_gets_408_and_gives_its_place_back() {
        let admission = Admission { body_time: Duration::from_millis(10), ..Admission::new(1) };
        let start = stream::iter([Ok::<_, std::io::Error>("{")]);
        let mut body = Body::from_stream(start.chain(stream::pending()));
        let mut share = admission.admit(&body).unwrap();
        let error = admission.read(&mut body, &mut share).await.unwrap_err();
        assert_eq!(error.response(Instant::now()).status(), StatusCode::REQUEST_TIMEOUT);
        drop(share);
        assert!(admission.admit(&Body::empty()).is_ok());
    }
}
