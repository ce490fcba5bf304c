//! The error of a request, with the status that Qdrant's REST API gives it.

use std::fmt::Display;
use std::time::Duration;

use axum::http::StatusCode;
use dvs_shared::{Error, ErrorKind};

/// An error that quotes a huge input is cut to this many bytes, which still fit a header.
const MAX_MESSAGE_BYTES: usize = 2000;

pub(crate) type ApiResult<T> = Result<T, ApiError>;

#[derive(Debug)]
pub(crate) struct ApiError {
    pub status: StatusCode,
    pub message: String,
    /// When to try again, if the fault will pass.
    pub retry_seconds: Option<u64>,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let passes =
            [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE].contains(&status);
        Self { status, message, retry_seconds: passes.then_some(1) }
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
        let placed = Self::new(self.status, format_args!("{place}: {}", self.message));
        Self { message: placed.message, ..self }
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        Self { retry_seconds: Some(wait.as_secs() + 1), ..self }
    }

    /// Logs an error that is the server's own fault.
    pub fn log(&self) {
        if self.status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!(error = ?self.message, "a request failed");
        }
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
