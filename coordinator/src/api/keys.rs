//! The API key and the read-only key.

use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use dvs_shared::{Error, Result};
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use super::error::ApiError;

/// The key that an operation needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Access {
    Read,
    Write,
}

/// Keys are compared by their digests, so that the time taken tells neither a prefix nor a length.
pub(crate) struct Keys {
    full: Option<Digest>,
    read_only: Option<Digest>,
}

impl Keys {
    pub fn new(full: Option<&str>, read_only: Option<&str>) -> Result<Self> {
        let read_only = read_only.filter(|key| !key.is_empty());
        if read_only.is_some() && (full.is_none() || full == read_only) {
            return Err(Error::invalid(
                "a read-only key protects nothing unless DVS_API_KEY is set to another key",
            ));
        }
        let hashed = |key: &str| digest(&SHA256, key.as_bytes());
        Ok(Self { full: full.map(hashed), read_only: read_only.map(hashed) })
    }

    pub fn check(&self, headers: &HeaderMap, access: Access) -> Result<(), ApiError> {
        if self.full.is_none() {
            return Ok(());
        }
        let unauthorized = |message| Err(ApiError::new(StatusCode::UNAUTHORIZED, message));
        let Some(given) = presented(headers).map(|key| digest(&SHA256, key)) else {
            return unauthorized("send the API key in the `api-key` header or as a Bearer token");
        };
        let is = |key: Option<Digest>| key.is_some_and(|k| k.as_ref().ct_eq(given.as_ref()).into());
        match (is(self.full), is(self.read_only), access) {
            (true, _, _) | (_, true, Access::Read) => Ok(()),
            (_, true, Access::Write) => {
                Err(ApiError::new(StatusCode::FORBIDDEN, "the key is read-only"))
            }
            (false, false, _) => unauthorized("the API key is wrong"),
        }
    }
}

fn presented(headers: &HeaderMap) -> Option<&[u8]> {
    if let Some(key) = headers.get("api-key") {
        return Some(key.as_bytes());
    }
    let (scheme, token) =
        headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}
