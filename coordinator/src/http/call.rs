//! One admitted request, as its route sees it.

use std::mem;

use axum::http::StatusCode;
use dvs_shared::{Client, Collection, CollectionConfig};

use super::json::Object;
use super::reply::{ApiError, ApiResult};

/// Reading or writing more JSON than this would hold up the other requests of a thread.
pub(super) const BLOCKING_BYTES: usize = 128 << 10;

pub(super) struct Call {
    pub client: Client,
    /// The collection or alias in the path, which has been checked. Empty if there is none.
    pub name: String,
    /// The point's id or the field's name in the path. Empty if there is none.
    pub part: String,
    pub body: Vec<u8>,
}

impl Call {
    pub fn new(client: Client) -> Self {
        Self { client, name: String::new(), part: String::new(), body: Vec::new() }
    }

    /// Reads the body, as [`Object::read`] does, and frees it.
    pub async fn read<T: Send + 'static>(
        &mut self,
        read: impl FnOnce(&mut Object<'_>) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let body = mem::take(&mut self.body);
        compute(body.len() > BLOCKING_BYTES, move || Object::read(&body, read)).await
    }

    /// As [`Call::read`], for a body that depends on the collection's settings. Later calls must
    /// use the name that this gives, in case an alias moves meanwhile.
    pub async fn read_for_collection<T: Send + 'static>(
        &mut self,
        read: impl FnOnce(&mut Object<'_>, &CollectionConfig) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<(Collection, T)> {
        let collection = self.client.describe(&self.name).await?;
        self.read(move |body| read(body, &collection.config).map(|parsed| (collection, parsed)))
            .await
    }
}

/// Runs `work` here, or on a thread of its own if it is heavy.
pub(super) async fn compute<T: Send + 'static>(
    heavy: bool,
    work: impl FnOnce() -> ApiResult<T> + Send + 'static,
) -> ApiResult<T> {
    if !heavy {
        return work();
    }
    let ended = tokio::task::spawn_blocking(work).await;
    ended.map_err(|cause| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?
}
