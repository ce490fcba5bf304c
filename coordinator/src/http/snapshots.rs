//! The two routes whose bodies are whole snapshots, and so are never all in memory.

use std::io::Read;
use std::mem;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use http_body_util::BodyDataStream;
use multer::Multipart;
use tokio::time::timeout;

use super::reply::{envelope, json_response};
use super::routes::{Exchange, parameter};
use crate::api::admission::BODY_TIME;
use crate::api::snapshots::{self, Upload};
use crate::api::{ApiError, ApiResult, Kind, compute};

/// What is read from a file, or gathered for one, at a time.
const CHUNK_BYTES: usize = 256 << 10;

/// The most of an upload that may come with none of the file in it. The parser holds all that.
const MAX_FRAMING_BYTES: usize = 4 << 20;

pub(super) async fn download(Exchange { call, .. }: Exchange<'_>) -> ApiResult<Response> {
    let permit = call.gateway.admission.admit(&Kind::Read.account(call.name()), CHUNK_BYTES)?;
    let (file, size_bytes) = snapshots::open(call).await?;
    let chunks = stream::try_unfold((file, permit), |(file, permit)| async move {
        let read = compute(true, move || {
            let mut chunk = Vec::with_capacity(CHUNK_BYTES);
            let read = (&file).take(CHUNK_BYTES as u64).read_to_end(&mut chunk);
            Ok(read.map(|count| (count > 0).then_some((chunk, (file, permit)))))
        });
        read.await.map_err(|error| std::io::Error::other(error.message))?
    });
    let headers = [(CONTENT_TYPE, "application/octet-stream"), (CONTENT_DISPOSITION, "attachment")];
    Ok((headers, [(CONTENT_LENGTH, size_bytes)], Body::from_stream(chunks)).into_response())
}

pub(super) async fn upload(exchange: Exchange<'_>) -> ApiResult<Response> {
    let Exchange { call, head, body, started } = exchange;
    let _permit =
        call.gateway.admission.admit(&Kind::Manage.account(call.name()), MAX_FRAMING_BYTES)?;
    let media_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let boundary = multer::parse_boundary(media_type.unwrap_or_default()).map_err(malformed)?;
    let (priority, checksum) = (parameter(head, "priority"), parameter(head, "checksum"));
    let mut upload = Upload::begin(call, priority, checksum).await?;

    let unparsed_bytes = &AtomicUsize::new(0);
    let chunks = BodyDataStream::new(body).map(|chunk| {
        let chunk = chunk?;
        if unparsed_bytes.fetch_add(chunk.len(), Ordering::Relaxed) > MAX_FRAMING_BYTES {
            return Err(axum::Error::new("its headers are too long"));
        }
        Ok(chunk)
    });
    let mut form = Multipart::new(chunks, boundary);
    let field = in_time(form.next_field()).await?.filter(|field| field.name() == Some("snapshot"));
    let mut field = field.ok_or_else(|| malformed("its first field has another name"))?;
    let mut gathered = Vec::new();
    while let Some(chunk) = in_time(field.chunk()).await? {
        unparsed_bytes.store(0, Ordering::Relaxed);
        gathered.extend_from_slice(&chunk);
        if gathered.len() >= CHUNK_BYTES {
            upload = upload.push(Bytes::from(mem::take(&mut gathered))).await?;
        }
    }
    let restored = upload.push(gathered.into()).await?.restore().await?;
    Ok(json_response(StatusCode::OK, envelope(&restored, started)?))
}

fn malformed(cause: impl std::fmt::Display) -> ApiError {
    ApiError::bad_request(format_args!(
        "expected multipart/form-data with the file in the field \"snapshot\": {cause}"
    ))
}

/// An upload may take any time, as long as it goes on.
async fn in_time<T>(step: impl Future<Output = multer::Result<T>>) -> ApiResult<T> {
    let stalled = |_| {
        ApiError::new(StatusCode::REQUEST_TIMEOUT, format!("the upload stalled for {BODY_TIME:?}"))
    };
    timeout(BODY_TIME, step).await.map_err(stalled)?.map_err(malformed)
}
