//! The envelopes of answers and errors.

use std::fmt::Display;
use std::time::Instant;

use axum::body::Bytes;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use dvs_shared::{Error, ErrorKind};
use serde::Serialize;
use serde_json::json;

/// An error that quotes a huge input is cut to this many characters.
const MAX_MESSAGE_CHARS: usize = 2000;

/// What a route gives: an answer or an error.
pub(super) type ApiResult<T = Reply> = Result<T, ApiError>;

/// An answer's envelope, still open at its end for the time taken.
pub(super) struct Reply(Vec<u8>);

impl Reply {
    pub fn of(result: impl Serialize) -> ApiResult {
        let mut text = Vec::with_capacity(1024);
        text.extend(br#"{"result":"#);
        serde_json::to_writer(&mut text, &result)
            .map_err(|cause| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?;
        Ok(Self(text))
    }

    /// The answer to a write, which is durable and visible by now.
    pub fn completed() -> ApiResult {
        Self::of(json!({"operation_id": 0, "status": "completed"}))
    }

    pub fn finish(mut self, started: Instant) -> Vec<u8> {
        let time = json!(started.elapsed().as_secs_f64());
        self.0.extend(format!(r#","status":"ok","time":{time}}}"#).bytes());
        self.0
    }
}

pub(super) fn json_response(status: StatusCode, text: impl Into<Bytes>) -> Response {
    let content_type = [(CONTENT_TYPE, HeaderValue::from_static("application/json"))];
    (status, content_type, text.into()).into_response()
}

#[derive(Debug)]
pub(super) struct ApiError {
    status: StatusCode,
    message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self { status, message: message.to_string().chars().take(MAX_MESSAGE_CHARS).collect() }
    }

    /// The request is malformed, or asks for something that is not supported.
    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// The request is well formed, but a value is beyond its limits.
    pub fn over_limit(message: impl Display) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, message)
    }

    /// The same error, with the place in the request in front of its message.
    pub fn at(self, place: impl Display) -> Self {
        Self::new(self.status, format_args!("{place}: {}", self.message))
    }

    pub fn response(self, started: Instant) -> Response {
        if self.status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!(error = ?self.message, "a request failed");
        }
        let body =
            json!({"status": {"error": self.message}, "time": started.elapsed().as_secs_f64()});
        let mut response = json_response(self.status, body.to_string());
        let advice = match self.status {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => (RETRY_AFTER, "1"),
            StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, "Bearer"),
            _ => return response,
        };
        response.headers_mut().insert(advice.0, HeaderValue::from_static(advice.1));
        response
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            // Uploaders wait and try again after a 429, and give up after a 503.
            ErrorKind::Overloaded => StatusCode::TOO_MANY_REQUESTS,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::OutOfSpace => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}
