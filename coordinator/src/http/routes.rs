//! The steps that every request goes through, and the routes that are about the process.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request, State};
use axum::http::header::{CONTENT_TYPE, USER_AGENT};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on};
use dvs_shared::{Client, check_name, metrics};
use serde_json::json;

use super::admission::{Account, Admission, discard, inflate, is_gzip};
use super::call::Call;
use super::keys::Access::{self, Read, Write};
use super::keys::Keys;
use super::reply::{ApiError, ApiResult, json_response};
use super::{Readiness, ReplicaSource, cluster, dashboard, table};

/// The minor version of Qdrant's API that is followed.
const API_LEVEL: u32 = 20;

struct AppState {
    client: Option<Client>,
    replicas: ReplicaSource,
    readiness: Readiness,
    keys: Keys,
    admission: Admission,
}

pub(super) fn router(
    client: Option<Client>,
    replicas: ReplicaSource,
    readiness: Readiness,
    keys: Keys,
    admission: Admission,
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
            dashboard::add_to(cluster::add_to(table::add_to(routes))).router
        }
        None => router,
    };
    let state = Arc::new(AppState { client, replicas, readiness, keys, admission });
    router.fallback(unknown).method_not_allowed_fallback(unknown).with_state(state)
}

/// What a route tells of the [`Account`] of its requests.
#[derive(Clone, Copy)]
struct RouteKind {
    access: Access,
    changes_collection: bool,
}

pub(super) struct Routes {
    router: Router<Arc<AppState>>,
    client: Client,
}

impl Routes {
    pub fn add<F>(self, route: &'static str, access: Access, run: fn(Call) -> F) -> Self
    where
        F: Future<Output = ApiResult> + Send + 'static,
    {
        let (method, path) = route.split_once(' ').expect("a route is a method and a path");
        let method = method.parse::<Method>().ok().and_then(|m| MethodFilter::try_from(m).ok());
        let client = self.client.clone();
        let kind =
            RouteKind { access, changes_collection: access == Write && !path.contains("/points") };
        let handler = move |State(state): State<Arc<AppState>>, request: Request| async move {
            let started = Instant::now();
            let (head, mut body) = request.into_parts();
            let answer = state.answer(client, head, &mut body, kind, run, started).await;
            discard(body);
            let response = answer.unwrap_or_else(|error| error.response(started));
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
    async fn answer<F: Future<Output = ApiResult>>(
        &self,
        client: Client,
        mut head: Parts,
        body: &mut Body,
        RouteKind { access, changes_collection }: RouteKind,
        run: fn(Call) -> F,
        started: Instant,
    ) -> ApiResult<Response> {
        self.keys.check(&head.headers, access)?;
        let mut call = Call::new(with_timeout(client, &head)?);
        let path = RawPathParams::from_request_parts(&mut head, &())
            .await
            .map_err(ApiError::bad_request)?;
        for (key, value) in &path {
            if key == "name" {
                check_name(value).map_err(ApiError::over_limit)?;
                value.clone_into(&mut call.name);
            } else {
                value.clone_into(&mut call.part);
            }
        }
        let account = Account { access, name: call.name.as_str().into(), changes_collection };
        let gzip = is_gzip(&head.headers)?;
        let mut permit = self.admission.admit(&account, body)?;
        call.body = self.admission.read(body, &mut permit).await?;
        if gzip && !call.body.is_empty() {
            (call.body, permit) = inflate(call.body, permit).await?;
        }
        let reply = run(call).await?;
        drop(permit);
        Ok(json_response(StatusCode::OK, self.admission.hold(&account, reply.finish(started))?))
    }
}

/// Of the parameters in a URL, only `timeout` matters: every write is waited for and ordered.
fn with_timeout(client: Client, head: &Parts) -> ApiResult<Client> {
    let mut parameters = head.uri.query().unwrap_or_default().split('&');
    match parameters.find_map(|parameter| parameter.strip_prefix("timeout=")).map(str::parse) {
        None => Ok(client),
        Some(Ok(seconds @ 1..)) => Ok(client.with_timeout(Duration::from_secs(seconds))),
        Some(_) => {
            Err(ApiError::bad_request("timeout must be a whole number of seconds, 1 or more"))
        }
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
    if let Err(error) = state.keys.check(&head.headers, Read) {
        return error.response(Instant::now());
    }
    let title = concat!("dvs ", env!("CARGO_PKG_VERSION"));
    let version = format!("1.{}.0", api_level(&head.headers));
    json_response(StatusCode::OK, json!({"title": title, "version": version}).to_string())
}

/// Qdrant's clients warn unless the server's minor version is within one of theirs, and npm gives
/// an older Node an older client. Their requests are served as well, so they hear their own level.
fn api_level(headers: &HeaderMap) -> u32 {
    let of_client = || {
        let agent = headers.get(USER_AGENT)?.to_str().ok()?;
        let prefixes = ["qdrant-js/1.", "python-client/1."];
        let version = prefixes.iter().find_map(|prefix| agent.strip_prefix(prefix))?;
        version.split('.').next()?.parse().ok()
    };
    of_client().unwrap_or(API_LEVEL).min(API_LEVEL)
}

async fn ready(State(state): State<Arc<AppState>>, _: Head) -> Response {
    if let Err(reason) = (state.readiness)() {
        let message = format!("readyz check failed: {reason}");
        return (StatusCode::SERVICE_UNAVAILABLE, message).into_response();
    }
    let Some(client) = &state.client else { return "readyz check passed".into_response() };
    match client.with_timeout(Duration::from_secs(2)).collections().await {
        Ok(_) => "readyz check passed".into_response(),
        // The route needs no key, and this cause may hold addresses, so it stays out.
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "readyz check failed").into_response(),
    }
}

async fn scrape(State(state): State<Arc<AppState>>, Head(head): Head) -> Response {
    if let Err(error) = state.keys.check(&head.headers, Read) {
        return error.response(Instant::now());
    }
    let text = metrics::render(&(state.replicas)().await);
    ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response()
}

async fn unknown(State(state): State<Arc<AppState>>, Head(head): Head) -> Response {
    let error = state.keys.check(&head.headers, Read).err().unwrap_or_else(|| {
        let path = head.uri.path();
        // Under a collection, clients would take a 404 to mean that the collection is missing.
        let inside = path.starts_with("/collections/");
        let status = if inside { StatusCode::BAD_REQUEST } else { StatusCode::NOT_FOUND };
        ApiError::new(status, format_args!("{} {path} is not supported", head.method))
    });
    error.response(Instant::now())
}
