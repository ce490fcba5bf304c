//! The envelopes of answers and errors.

use std::time::Instant;

use axum::body::Bytes;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;

use crate::api::{ApiError, ApiResult};

pub(super) fn envelope(result: &impl Serialize, started: Instant) -> ApiResult<Vec<u8>> {
    let mut text = Vec::with_capacity(1024);
    text.extend(br#"{"result":"#);
    serde_json::to_writer(&mut text, result)
        .map_err(|cause| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?;
    let time = json!(started.elapsed().as_secs_f64());
    text.extend(format!(r#","status":"ok","time":{time}}}"#).bytes());
    Ok(text)
}

pub(super) fn json_response(status: StatusCode, text: impl Into<Bytes>) -> Response {
    let content_type = [(CONTENT_TYPE, HeaderValue::from_static("application/json"))];
    (status, content_type, text.into()).into_response()
}

pub(super) fn refusal(error: ApiError, started: Instant) -> Response {
    error.log();
    let body = json!({"status": {"error": error.message}, "time": started.elapsed().as_secs_f64()});
    let mut response = json_response(error.status, body.to_string());
    if let Some(seconds) = error.retry_seconds {
        response.headers_mut().insert(RETRY_AFTER, seconds.into());
    } else if error.status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
