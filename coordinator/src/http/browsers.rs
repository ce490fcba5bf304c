//! Which web pages may call the API.
//!
//! A browser sends requests for any page that its user visits, to loopback too. A key is never
//! sent unasked, as a cookie is, so a server with a key can let every page try. A server without
//! one takes only its own page and those of this machine. Withholding the CORS headers would not
//! be enough: a plain `POST` needs no preflight, and would be carried out. Other requests
//! of a foreign page pass without those headers, so that a proxy in front can let the page in.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Request;
use axum::http::header::{ACCEPT_LANGUAGE, CONTENT_TYPE, HOST, ORIGIN, RETRY_AFTER};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::{Next, from_fn};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use super::reply::refusal;
use crate::api::ApiError;
use crate::api::admission::discard;

/// How long a browser may remember the answer to a preflight.
const PREFLIGHT_TIME: Duration = Duration::from_secs(3600);

/// What keeps strangers away from the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protection {
    Key,
    Loopback,
    None,
}

/// Answers preflights, and refuses the pages that may not call.
pub(super) fn guard(router: Router, protection: Protection) -> Router {
    let cors = CorsLayer::new()
        .allow_origin(AllowOrigin::mirror_request())
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([RETRY_AFTER])
        .max_age(PREFLIGHT_TIME);
    let router = router.layer(cors);
    if protection == Protection::Key {
        return router;
    }
    router.layer(from_fn(move |mut request: Request, next: Next| async move {
        let Some(page) = foreign_page(request.headers(), protection) else {
            return next.run(request).await;
        };
        if needs_cors_headers(&request) {
            request.headers_mut().remove(ORIGIN);
            return next.run(request).await;
        }
        let message = format!(
            "a web page at {page} may not call a server that has no key: set DVS_API_KEY, or \
             serve the page from localhost"
        );
        discard(request.into_body());
        refusal(ApiError::new(StatusCode::FORBIDDEN, message), Instant::now())
    }))
}

/// The page that made this request, if it is not one that a server without a key may trust.
fn foreign_page(headers: &HeaderMap, protection: Protection) -> Option<&str> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("a malformed name"));
    // Browsers send this to localhost and over TLS, so also through a proxy, and no script can.
    if headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin") {
        return None;
    }
    let host = text(HOST);
    if let Some(origin) = text(ORIGIN) {
        let page = origin.strip_prefix("http://").or_else(|| origin.strip_prefix("https://"));
        let trusted = page.is_some_and(|page| {
            is_loopback(page) || (protection == Protection::None && Some(page) == host)
        });
        return (!trusted).then_some(origin);
    }
    // A page can point its own name at loopback (DNS rebinding), and its `GET`s then carry no
    // origin. Programs and proxies may use any name, so only a browser on plain HTTP is refused.
    // That always states a language and never a fetch mode, while Node's `fetch` states both.
    let is_plain_browser =
        headers.contains_key(ACCEPT_LANGUAGE) && !headers.contains_key("sec-fetch-mode");
    host.filter(|host| protection == Protection::Loopback && is_plain_browser && !is_loopback(host))
}

/// Whether a browser would neither send this nor show its answer, unless CORS headers allow it.
fn needs_cors_headers(request: &Request) -> bool {
    let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let page = text(ORIGIN).map(|origin| origin.split_once("://").map_or(origin, |(_, it)| it));
    let is_cross_origin =
        page.zip(text(HOST)).is_some_and(|(page, host)| !page.eq_ignore_ascii_case(host));
    is_cross_origin
        && match *request.method() {
            Method::GET | Method::PUT | Method::PATCH | Method::DELETE => true,
            Method::POST => text(CONTENT_TYPE).is_some_and(|it| it.starts_with("application/json")),
            _ => false,
        }
}

fn is_loopback(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        let is_local_name = host == "localhost" || host.ends_with(".localhost");
        is_local_name || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_is_open_to_all_takes_its_own_page_under_any_name_and_no_other_page() {
        let refuses = |origin: &'static str| {
            let pairs = [(HOST, "db.example:6333"), (ORIGIN, origin), (ACCEPT_LANGUAGE, "en")];
            let headers = pairs.into_iter().map(|(name, text)| (name, text.parse().unwrap()));
            foreign_page(&headers.collect(), Protection::None).is_some()
        };
        assert!(!refuses("http://db.example:6333"));
        assert!(refuses("http://db.example:8080"));
        assert!(refuses("https://other.example"));
    }
}
