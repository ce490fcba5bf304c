//! One admitted request, as its operation sees it.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use dvs_shared::{Client, Collection, CollectionConfig, Filter, Schema, check_name};
use serde::Serialize;

use super::error::{ApiError, ApiResult};
use super::input::{Decoded, Input, Object};
use super::strict::StrictMode;
use super::{Access, Gateway, Kind};

/// Reading or writing more JSON than this would hold up the other requests of a thread.
pub(crate) const BLOCKING_BYTES: usize = 128 << 10;

pub(crate) struct Call {
    pub gateway: Arc<Gateway>,
    pub client: Client,
    kind: Kind,
    /// The collection or alias, which has been checked. Empty if there is none.
    pub(super) name: String,
    /// The point's id, or the name of the field or the snapshot. Empty if there is none.
    pub part: String,
    timeout_seconds: Option<u64>,
    pub body: Content,
}

/// A request's body.
pub(crate) enum Content {
    Json(Vec<u8>),
    Decoded { body: Decoded, is_heavy: bool },
}

/// What an operation gives. It is serialized in the shape of the REST API.
pub(crate) trait Answer: Serialize + Send + 'static {
    /// About the size of its points, which tells how much work it is to write.
    fn size_bytes(&self) -> usize {
        0
    }
}

impl Answer for serde_json::Value {}

impl<T: Answer> Answer for Vec<T> {
    fn size_bytes(&self) -> usize {
        self.iter().map(T::size_bytes).sum()
    }
}

/// The collection that a request is for.
pub(super) struct Context {
    /// Its own. Later calls must use this one, in case an alias moves meanwhile.
    pub name: String,
    pub config: CollectionConfig,
    pub schema: Schema,
    pub strict: StrictMode,
    pub access: Access,
}

impl Context {
    /// Takes the filter under `key`.
    pub fn filter(&self, body: &mut Object<'_>, key: &str) -> ApiResult<Option<Filter>> {
        body.optional(key, |given| {
            let filter = given.filter()?;
            self.check_filter(&filter).map(|()| filter)
        })
    }

    pub fn check_filter(&self, filter: &Filter) -> ApiResult<()> {
        self.strict.check_filter(filter, &self.config, self.access)
    }
}

impl Call {
    pub fn new(gateway: Arc<Gateway>, client: Client, kind: Kind) -> Self {
        let (name, part, body) = (String::new(), String::new(), Content::Json(Vec::new()));
        Self { gateway, client, kind, name, part, timeout_seconds: None, body }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn set_name(&mut self, name: String) -> ApiResult<()> {
        check_name(&name).map_err(ApiError::over_limit)?;
        self.name = name;
        Ok(())
    }

    /// Takes the text of the request's `timeout`, and gives the time limit that it stands for.
    pub fn set_timeout(&mut self, seconds: &str) -> ApiResult<Duration> {
        let Ok(seconds @ 1..) = seconds.parse() else {
            return Err(ApiError::bad_request(
                "timeout must be a whole number of seconds, 1 or more",
            ));
        };
        let limit = Duration::from_secs(seconds);
        (self.client, self.timeout_seconds) = (self.client.with_timeout(limit), Some(seconds));
        Ok(limit)
    }

    /// Reads the body, as [`Object::read`] does, and frees it.
    pub(super) async fn read<T: Send + 'static>(
        &mut self,
        read: impl FnOnce(&mut Object<'_>) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let body = mem::replace(&mut self.body, Content::Json(Vec::new()));
        let is_heavy = match &body {
            Content::Json(text) => text.len() > BLOCKING_BYTES,
            Content::Decoded { is_heavy, .. } => *is_heavy,
        };
        compute(is_heavy, move || match &body {
            Content::Json(text) => Object::read(text, read),
            Content::Decoded { body, .. } => Input::of(body).object(read),
        })
        .await
    }

    /// Finds the collection, and counts one operation against its strict mode.
    pub(super) async fn context(&self) -> ApiResult<Context> {
        let Collection { name, config, .. } = self.client.describe(&self.name).await?;
        let (schema, strict) = (config.schema(), StrictMode::of(&config)?);
        let context = Context { name, config, schema, strict, access: self.kind.access() };
        // Strict mode must not stand in the way of its own change.
        if self.kind != Kind::Manage {
            context.strict.check_timeout(self.timeout_seconds)?;
            self.spend(&context, 1)?;
        }
        Ok(context)
    }

    /// Counts operations against the collection's rate limit, if it has one.
    pub(super) fn spend(&self, context: &Context, operations: usize) -> ApiResult<()> {
        let Some(per_minute) = context.strict.rate_limit(context.access) else { return Ok(()) };
        self.gateway.rates.spend((&context.name, context.access), operations, per_minute)
    }

    /// As [`Call::read`], for a body that depends on the collection's settings.
    pub(super) async fn read_for_collection<T: Send + 'static>(
        &mut self,
        read: impl FnOnce(&mut Object<'_>, &Context) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<(Context, T)> {
        let context = self.context().await?;
        self.read(move |body| read(body, &context).map(|parsed| (context, parsed))).await
    }
}

/// Runs `work` here, or on a thread of its own if it is heavy.
pub(crate) async fn compute<T: Send + 'static>(
    heavy: bool,
    work: impl FnOnce() -> ApiResult<T> + Send + 'static,
) -> ApiResult<T> {
    if !heavy {
        return work();
    }
    let ended = tokio::task::spawn_blocking(work).await;
    ended.map_err(|cause| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?
}
