//! What a collection says of its ids, and the strings behind those that a search finds.

use std::collections::HashMap;

use anyhow::Result;
use dvs_files::{IdStyle, may_be_string};
use dvs_shared::{
    CollectionConfig, Fields, MAX_BATCH_BYTES, MAX_PAYLOAD_BYTES, PointId, ScrollRequest,
};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::target::Session;

const HINT: &str = "string_ids";
/// They fit one answer even with the largest payloads.
const PAYLOADS_A_CALL: usize = MAX_BATCH_BYTES / MAX_PAYLOAD_BYTES / 2;
const CALLS_AT_ONCE: usize = 8;

pub fn style_of(config: &CollectionConfig) -> IdStyle {
    let hints = config.hints.as_deref().and_then(|text| serde_json::from_str::<Value>(text).ok());
    if hints.is_some_and(|hints| hints[HINT] == true) { IdStyle::Strings } else { IdStyle::Mixed }
}

/// Makes a new collection's style [`IdStyle::Strings`].
pub fn set_strings(config: &mut CollectionConfig) {
    config.hints = Some(json!({ HINT: true }).to_string());
}

/// UUIDs come after all numbers.
pub async fn has_uuids(session: &Session) -> Result<bool> {
    let mut request = ScrollRequest::new(1, Fields::NONE);
    request.from = Some(PointId::Uuid([0; 16]));
    Ok(!session.bulk_client().scroll(&session.name, request).await?.points.is_empty())
}

/// The payloads of those `ids` that may stand for strings. For any others it makes no call.
pub async fn payloads_with_strings(
    session: &Session,
    ids: impl Iterator<Item = PointId>,
) -> Result<HashMap<PointId, Option<Vec<u8>>>> {
    let mut ids: Vec<_> = ids.filter(|id| may_be_string(*id)).collect();
    ids.sort_unstable();
    ids.dedup();
    let fields = Fields { vector: false, payload: true };
    let calls = stream::iter(ids.chunks(PAYLOADS_A_CALL))
        .map(|ids| session.client.get(&session.name, ids.to_vec(), fields));
    let points = calls.buffer_unordered(CALLS_AT_ONCE).try_concat().await?;
    Ok(points.into_iter().map(|point| (point.id, point.payload)).collect())
}
