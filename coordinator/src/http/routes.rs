//! The steps that every request goes through, and the routes that are about the process.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request, State};
use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on};
use dvs_shared::{Client, metrics};
use futures::future::BoxFuture;
use serde_json::json;

use super::reply::{envelope, json_response, refusal};
use super::{Readiness, ReplicaSource, dashboard, table};
use crate::api::Access::Read;
use crate::api::admission::{check_size, discard, inflate};
use crate::api::{
    self, Answer, ApiError, ApiResult, BLOCKING_BYTES, Call, Content, Gateway, Kind, Operation,
    compute,
};

/// An answer up to this size is not charged. A connection has only one at a time.
const SMALL_ANSWER_BYTES: usize = 16 << 10;

struct AppState {
    client: Option<Client>,
    replicas: ReplicaSource,
    readiness: Readiness,
    gateway: Arc<Gateway>,
}

pub(super) fn router(
    client: Option<Client>,
    replicas: ReplicaSource,
    readiness: Readiness,
    gateway: Arc<Gateway>,
) -> Router {
    let router = Router::new()
        .route("/", get(about))
        .route("/healthz", get(async |_: Head| "healthz check passed"))
        .route("/livez", get(async |_: Head| "livez check passed"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape));
    let router = match &client {
        Some(client) => {
            let routes = Routes { router, client: client.clone() };
            dashboard::add_to(table::add_to(routes)).router
        }
        None => router,
    };
    let state = Arc::new(AppState { client, replicas, readiness, gateway });
    router.fallback(unknown).method_not_allowed_fallback(unknown).with_state(state)
}

/// A request that has the right key, and has not been admitted yet.
pub(super) struct Exchange<'a> {
    pub call: Call,
    pub head: &'a Parts,
    pub body: &'a mut Body,
    pub started: Instant,
}

pub(super) struct Routes {
    router: Router<Arc<AppState>>,
    client: Client,
}

impl Routes {
    pub fn add<T: Answer>(self, route: &'static str, operation: &'static Operation<T>) -> Self {
        self.add_raw(route, operation.kind, move |exchange| Box::pin(answer(exchange, operation)))
    }

    /// Adds a route that takes its own permit, and reads its own body.
    pub fn add_raw(
        self,
        route: &'static str,
        kind: Kind,
        run: impl Fn(Exchange<'_>) -> BoxFuture<'_, ApiResult<Response>> + Clone + Send + Sync + 'static,
    ) -> Self {
        let (method, path) = route.split_once(' ').expect("a route is a method and a path");
        let method = method.parse::<Method>().ok().and_then(|m| MethodFilter::try_from(m).ok());
        let client = self.client.clone();
        let handler = move |State(state): State<Arc<AppState>>, request: Request| async move {
            let started = Instant::now();
            let (mut head, mut body) = request.into_parts();
            let answer = match state.call(client, &mut head, kind).await {
                Ok(call) => run(Exchange { call, head: &head, body: &mut body, started }).await,
                Err(error) => Err(error),
            };
            discard(body);
            let response = answer.unwrap_or_else(|error| refusal(error, started));
            metrics::observe_http(route, response.status().as_u16(), started.elapsed());
            response
        };
        let method = method.expect("a route starts with a known method");
        Self { router: self.router.route(path, on(method, handler)), ..self }
    }

    /// Adds a `GET` that needs no key, so its answer must be no secret.
    pub fn add_public(
        self,
        path: &str,
        answer: impl Fn() -> Response + Clone + Send + Sync + 'static,
    ) -> Self {
        Self { router: self.router.route(path, get(async move |_: Head| answer())), ..self }
    }
}

impl AppState {
    async fn call(&self, client: Client, head: &mut Parts, kind: Kind) -> ApiResult<Call> {
        self.gateway.keys.check(&head.headers, kind.access())?;
        let mut call = Call::new(Arc::clone(&self.gateway), client, kind);
        // `wait`, `ordering` and `consistency` do not matter: every write is waited for and ordered.
        if let Some(seconds) = parameter(head, "timeout") {
            call.set_timeout(seconds)?;
        }
        let path =
            RawPathParams::from_request_parts(head, &()).await.map_err(ApiError::bad_request)?;
        for (key, value) in &path {
            match key {
                "name" => call.set_name(value.into())?,
                _ => call.part = value.into(),
            }
        }
        Ok(call)
    }
}

async fn answer<T: Answer>(
    exchange: Exchange<'_>,
    operation: &Operation<T>,
) -> ApiResult<Response> {
    let Exchange { mut call, head, body, started } = exchange;
    let (gateway, account) = (Arc::clone(&call.gateway), operation.kind.account(call.name()));
    let gzip = is_gzip(&head.headers)?;
    // The head alone decides, before any memory is taken for the body.
    let declared_bytes = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    check_size(declared_bytes)?;
    let mut permit = gateway.admission.admit(&account, declared_bytes)?;
    let mut text = gateway.admission.read(body, &mut permit, |_| declared_bytes).await?;
    if gzip && !text.is_empty() {
        (text, permit) = inflate(text, permit).await?;
    }
    call.body = Content::Json(text);
    let answer = (operation.run)(call).await?;
    let text =
        compute(answer.size_bytes() > BLOCKING_BYTES, move || envelope(&answer, started)).await?;
    drop(permit);
    Ok(json_response(StatusCode::OK, gateway.admission.hold(&account, text, SMALL_ANSWER_BYTES)?))
}

/// The value of a parameter in the URL, with its escapes.
pub(super) fn parameter<'a>(head: &'a Parts, key: &str) -> Option<&'a str> {
    head.uri.query()?.split('&').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
}

/// Whether the body is compressed. Encodings other than gzip are refused.
fn is_gzip(headers: &HeaderMap) -> ApiResult<bool> {
    let Some(encoding) = headers.get(CONTENT_ENCODING) else { return Ok(false) };
    match encoding.as_bytes().to_ascii_lowercase().as_slice() {
        b"" | b"identity" => Ok(false),
        b"gzip" | b"x-gzip" => Ok(true),
        _ => Err(ApiError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format_args!("the content encoding {encoding:?} is not supported; use gzip, or none"),
        )),
    }
}

/// A request whose body, if it has one, is of no interest.
struct Head(Parts);

impl<S: Sync> FromRequest<S> for Head {
    type Rejection = Infallible;

    async fn from_request(request: Request, _: &S) -> Result<Self, Infallible> {
        let (head, body) = request.into_parts();
        discard(body);
        Ok(Self(head))
    }
}

async fn about(State(state): State<Arc<AppState>>, Head(head): Head) -> Response {
    if let Err(error) = state.gateway.keys.check(&head.headers, Read) {
        return refusal(error, Instant::now());
    }
    let about = json!({"title": api::TITLE, "version": api::version_for(&head.headers)});
    json_response(StatusCode::OK, about.to_string())
}

async fn ready(State(state): State<Arc<AppState>>, _: Head) -> Response {
    if let Err(reason) = (state.readiness)() {
        let message = format!("readyz check failed: {reason}");
        return (StatusCode::SERVICE_UNAVAILABLE, message).into_response();
    }
    let Some(client) = &state.client else { return "readyz check passed".into_response() };
    match api::is_ready(client).await {
        true => "readyz check passed".into_response(),
        // The route needs no key, and the cause may hold addresses, so it stays out.
        false => (StatusCode::SERVICE_UNAVAILABLE, "readyz check failed").into_response(),
    }
}

async fn scrape(State(state): State<Arc<AppState>>, Head(head): Head) -> Response {
    if let Err(error) = state.gateway.keys.check(&head.headers, Read) {
        return refusal(error, Instant::now());
    }
    let text = metrics::render(&(state.replicas)().await);
    ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response()
}

async fn unknown(State(state): State<Arc<AppState>>, Head(head): Head) -> Response {
    let error = state.gateway.keys.check(&head.headers, Read).err().unwrap_or_else(|| {
        let path = head.uri.path();
        // Under a collection, clients would take a 404 to mean that the collection is missing.
        let inside = path.starts_with("/collections/");
        let status = if inside { StatusCode::BAD_REQUEST } else { StatusCode::NOT_FOUND };
        ApiError::new(status, format_args!("{} {path} is not supported", head.method))
    });
    refusal(error, Instant::now())
}
