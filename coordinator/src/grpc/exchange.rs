//! The steps that every gRPC request goes through.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use dvs_shared::{Client, metrics};
use prost::Message;
use qdrant_client::qdrant::HealthCheckReply;
use tokio::time::timeout;
use tonic::Code;

use super::answers::Style;
use super::convert::{Convert, take_key};
use super::methods;
use super::status::{MEDIA_TYPE, PREFIX_BYTES, code_of, failure, framed, success};
use super::weight::{Place, weigh};
use crate::api::admission::{Permit, discard, inflate};
use crate::api::{
    self, Access, Answer, ApiError, ApiResult, BLOCKING_BYTES, Call, Content, Decoded, Gateway,
    Operation, compute,
};

/// What a request counts before its message has come, so that their number is bounded too.
const ARRIVING_BYTES: usize = 16 << 10;

/// An answer up to this size is not charged. A connection may have many at a time.
const SMALL_ANSWER_BYTES: usize = 1 << 10;

/// Decoding a message that weighs more would hold up the other requests of a thread.
const BLOCKING_WEIGHT_BYTES: usize = 1 << 20;

/// Retries end when the next pause would pass the deadline, and so up to this much before it.
const EARLY_END: Duration = Duration::from_millis(500);

/// A request that has not been looked at yet.
pub(super) struct Exchange<'a> {
    gateway: Arc<Gateway>,
    client: Client,
    headers: &'a HeaderMap,
    body: &'a mut Body,
    started: Instant,
}

pub(super) async fn answer(gateway: Arc<Gateway>, client: Client, request: Request) -> Response {
    let (started, (head, mut body)) = (Instant::now(), request.into_parts());
    // No web page can send this type without a preflight, which fails here.
    let is_grpc = head
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|it| it.as_bytes().starts_with(MEDIA_TYPE.as_bytes()));
    if head.method != Method::POST || !is_grpc {
        return (StatusCode::UNSUPPORTED_MEDIA_TYPE, "this port speaks gRPC").into_response();
    }
    let exchange = Exchange { gateway, client, headers: &head.headers, body: &mut body, started };
    let (method, answer) = methods::find(head.uri.path(), exchange);
    let answer = answer.await;
    discard(body);
    let code = answer.as_ref().map_or_else(code_of, |_| Code::Ok);
    metrics::observe_grpc(method, code.into(), started.elapsed());
    answer.map_or_else(failure, success)
}

impl Exchange<'_> {
    pub async fn about(self) -> ApiResult<Bytes> {
        self.gateway.keys.check(self.headers, Access::Read)?;
        let (title, version) = (api::TITLE.into(), api::version_for(self.headers));
        framed(&HealthCheckReply { title, version, commit: None }).map(Bytes::from)
    }

    /// The standard health service, which needs no key. Its answer is one number in field 1.
    pub async fn health(self) -> ApiResult<Bytes> {
        let (serving, not_serving) = (1, 2);
        let status: i32 = if api::is_ready(&self.client).await { serving } else { not_serving };
        framed(&status).map(Bytes::from)
    }

    pub async fn unknown(self, path: &str) -> ApiResult<Bytes> {
        self.gateway.keys.check(self.headers, Access::Read)?;
        Err(ApiError::new(StatusCode::NOT_IMPLEMENTED, format_args!("{path} is not supported")))
    }

    /// Answers a request of type `R`, whose points and ids are at the `light` places.
    pub async fn run<R: Message + Default + Convert, T: Answer>(
        mut self,
        operation: &Operation<T>,
        light: &'static [Place],
        respond: fn(T, Style) -> ApiResult<Vec<u8>>,
    ) -> ApiResult<Bytes> {
        let Admitted { call, permit, time_limit } =
            self.admit(operation.kind, light, decode::<R>).await?;
        let account = operation.kind.account(call.name());
        let answer = within(time_limit, self.started, (operation.run)(call)).await?;
        let style = Style::new(self.headers, self.started);
        let message =
            compute(answer.size_bytes() > BLOCKING_BYTES, move || respond(answer, style)).await?;
        drop(permit);
        self.gateway.admission.hold(&account, message, SMALL_ANSWER_BYTES)
    }

    async fn admit(
        &mut self,
        kind: api::Kind,
        light: &'static [Place],
        decode: fn(&[u8]) -> ApiResult<Decoded>,
    ) -> ApiResult<Admitted> {
        self.gateway.keys.check(self.headers, kind.access())?;
        let deadline = deadline(self.headers)?;
        // The collection is inside the message, so until that is decoded it counts for none.
        let mut permit = self.gateway.admission.reserve(&kind.account(""), ARRIVING_BYTES)?;
        let (mut bytes, mut start) =
            (self.gateway.admission.read(self.body, &mut permit, framed_size).await?, PREFIX_BYTES);
        if self.is_compressed(&bytes)? {
            ((bytes, permit), start) = (inflate(bytes.split_off(start), permit).await?, 0);
        }
        let (bytes, weight_bytes, mut permit) =
            compute(bytes.len() > 8 * BLOCKING_BYTES, move || {
                weigh(&bytes[start..], light).map(|weight_bytes| (bytes, weight_bytes, permit))
            })
            .await?;
        permit.grow_to(weight_bytes)?;
        let is_heavy = weight_bytes > BLOCKING_WEIGHT_BYTES;
        // The permit goes along, since the work goes on if the request is cancelled.
        let (mut body, permit) =
            compute(is_heavy, move || Ok((decode(&bytes[start..])?, permit))).await?;

        let mut call = Call::new(Arc::clone(&self.gateway), self.client.clone(), kind);
        if let Some(name) = take_key(&mut body, "collection_name") {
            call.set_name(serde_json::from_str(&name).map_err(ApiError::bad_request)?)?;
        }
        if let Some(name) = take_key(&mut body, "part") {
            call.part = serde_json::from_str(&name).map_err(ApiError::bad_request)?;
        }
        let asked =
            take_key(&mut body, "timeout").map(|seconds| call.set_timeout(&seconds)).transpose()?;
        let time_limit = asked.into_iter().chain(deadline).min();
        if let Some(limit) = time_limit {
            call.client = call.client.with_timeout(limit.saturating_sub(self.started.elapsed()));
        }
        call.body = Content::Decoded { body, is_heavy };
        drop(permit);
        let permit = self.gateway.admission.admit(&kind.account(call.name()), weight_bytes)?;
        Ok(Admitted { call, permit, time_limit })
    }

    /// Refuses a body that is not just one message.
    fn is_compressed(&self, body: &[u8]) -> ApiResult<bool> {
        let encoding = self.headers.get("grpc-encoding");
        match (body.first().filter(|_| framed_size(body) == body.len()), encoding) {
            (Some(0), _) => Ok(false),
            (Some(1), Some(name)) if name == "gzip" => Ok(true),
            (Some(1), Some(name)) => Err(ApiError::new(
                StatusCode::NOT_IMPLEMENTED,
                format_args!("the encoding {name:?} is not supported; use gzip, or none"),
            )),
            _ => Err(ApiError::bad_request("the body is not one gRPC message")),
        }
    }
}

struct Admitted {
    call: Call,
    permit: Permit,
    /// The one that the client has set, if it has.
    time_limit: Option<Duration>,
}

/// The size of the message that these bytes begin, with its prefix. It is 0 if they do not tell.
fn framed_size(start: &[u8]) -> usize {
    let length = start.get(1..).and_then(|rest| rest.first_chunk());
    length.map_or(0, |length| PREFIX_BYTES + u32::from_be_bytes(*length) as usize)
}

fn decode<R: Message + Default + Convert>(bytes: &[u8]) -> ApiResult<Decoded> {
    let message = R::decode(bytes).map_err(|cause| match cause.to_string() {
        text if text.ends_with("recursion limit reached") => {
            ApiError::bad_request("the message is nested deeper than the limit of 100 levels")
        }
        text => ApiError::bad_request(text),
    });
    message?.convert()
}

fn deadline(headers: &HeaderMap) -> ApiResult<Option<Duration>> {
    let Some(given) = headers.get("grpc-timeout") else { return Ok(None) };
    let parse = || {
        let (unit, digits) = given.as_bytes().split_last()?;
        let unit = match unit {
            b'H' => Duration::from_secs(3600),
            b'M' => Duration::from_secs(60),
            b'S' => Duration::from_secs(1),
            b'm' => Duration::from_millis(1),
            b'u' => Duration::from_micros(1),
            b'n' => Duration::from_nanos(1),
            _ => return None,
        };
        unit.checked_mul(str::from_utf8(digits).ok()?.parse().ok()?)
    };
    parse()
        .map(Some)
        .ok_or_else(|| ApiError::bad_request(format_args!("{given:?} is no grpc-timeout")))
}

/// A shard is given up a little before the time limit, so that the error can still say which.
async fn within<T>(
    limit: Option<Duration>,
    started: Instant,
    work: impl Future<Output = ApiResult<T>>,
) -> ApiResult<T> {
    let Some(limit) = limit else { return work.await };
    match timeout(limit.saturating_sub(started.elapsed()), work).await {
        Ok(Err(error))
            if error.status == StatusCode::SERVICE_UNAVAILABLE
                && started.elapsed() + (limit / 8).max(EARLY_END) >= limit =>
        {
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, error.message))
        }
        Ok(outcome) => outcome,
        Err(_) => Err(ApiError::new(
            StatusCode::REQUEST_TIMEOUT,
            format_args!("the time limit of {limit:?} has passed"),
        )),
    }
}
