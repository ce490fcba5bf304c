//! How a gRPC answer ends: with a message, or with the code that Qdrant gives a failure.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::Response;
use http_body_util::StreamBody;
use hyper::body::Frame;
use prost::Message;
use tonic::{Code, Status};

use crate::api::{ApiError, ApiResult};

/// In front of a message: whether it is compressed, and its length.
pub(super) const PREFIX_BYTES: usize = 5;

pub(super) const MEDIA_TYPE: &str = "application/grpc";

pub(super) fn code_of(error: &ApiError) -> Code {
    match error.status {
        StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => Code::InvalidArgument,
        StatusCode::UNAUTHORIZED => Code::Unauthenticated,
        StatusCode::FORBIDDEN => Code::PermissionDenied,
        StatusCode::NOT_FOUND => Code::NotFound,
        StatusCode::CONFLICT => Code::AlreadyExists,
        StatusCode::REQUEST_TIMEOUT => Code::DeadlineExceeded,
        StatusCode::PAYLOAD_TOO_LARGE
        | StatusCode::TOO_MANY_REQUESTS
        | StatusCode::INSUFFICIENT_STORAGE => Code::ResourceExhausted,
        StatusCode::NOT_IMPLEMENTED => Code::Unimplemented,
        StatusCode::SERVICE_UNAVAILABLE => Code::Unavailable,
        _ => Code::Internal,
    }
}

pub(super) fn framed(message: &impl Message) -> ApiResult<Vec<u8>> {
    let too_large = || ApiError::over_limit("the answer is too large: ask for less");
    let length = u32::try_from(message.encoded_len()).map_err(|_| too_large())?;
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + length as usize);
    bytes.push(0);
    bytes.extend(length.to_be_bytes());
    message.encode(&mut bytes).map_err(|_| too_large()).map(|()| bytes)
}

pub(super) fn success(message: Bytes) -> Response {
    let trailers = HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from_static("0"))]);
    let frames = [Frame::data(message), Frame::trailers(trailers)].map(Ok::<_, Infallible>);
    response(Body::new(StreamBody::new(futures::stream::iter(frames))))
}

pub(super) fn failure(error: ApiError) -> Response {
    error.log();
    let mut response = response(Body::empty());
    // It escapes the message, so that any text makes a valid header.
    let _ = Status::new(code_of(&error), error.message).add_header(response.headers_mut());
    // Qdrant's uploaders wait and try again only if this is there.
    response.headers_mut().extend(error.retry_seconds.map(|seconds| (RETRY_AFTER, seconds.into())));
    response
}

fn response(body: Body) -> Response {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("gzip"));
    response
}
