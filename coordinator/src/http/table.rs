//! The routes of the API, each with its operation.

use serde_json::Value;

use super::routes::Routes;
use super::snapshots::{download, upload};
use crate::api::ApiError;
use crate::api::operations::*;

/// This is `POST /collections/aliases`, written so that a collection may have that name too.
const POST_TO_COLLECTION: &Operation<Value> = &Operation {
    kind: CHANGE_ALIASES.kind,
    run: |call| match call.name() {
        "aliases" => (CHANGE_ALIASES.run)(call),
        _ => Box::pin(async {
            Err(ApiError::bad_request("POST is not supported here; PUT creates a collection"))
        }),
    },
};

#[rustfmt::skip]
pub(super) fn add_to(routes: Routes) -> Routes {
    routes
        .add("GET /collections", LIST_COLLECTIONS)
        .add("GET /collections/{name}", DESCRIBE_COLLECTION)
        .add("GET /collections/{name}/exists", COLLECTION_EXISTS)
        .add("PUT /collections/{name}", CREATE_COLLECTION)
        .add("PATCH /collections/{name}", UPDATE_COLLECTION)
        .add("DELETE /collections/{name}", DELETE_COLLECTION)
        .add("PUT /collections/{name}/index", CREATE_INDEX)
        .add("DELETE /collections/{name}/index/{part}", DELETE_INDEX)
        .add("POST /collections/{name}", POST_TO_COLLECTION)
        .add("GET /aliases", LIST_ALIASES)
        .add("GET /collections/{name}/aliases", COLLECTION_ALIASES)
        .add("GET /cluster", CLUSTER)
        .add("GET /collections/{name}/cluster", COLLECTION_CLUSTER)
        .add("GET /telemetry", TELEMETRY)
        .add("POST /collections/{name}/snapshots", CREATE_SNAPSHOT)
        .add("GET /collections/{name}/snapshots", LIST_SNAPSHOTS)
        .add("DELETE /collections/{name}/snapshots/{part}", DELETE_SNAPSHOT)
        .add("PUT /collections/{name}/snapshots/recover", RECOVER_SNAPSHOT)
        .add("PUT /collections/{name}/points", UPSERT)
        .add("POST /collections/{name}/points/delete", DELETE_POINTS)
        .add("POST /collections/{name}/points/payload", SET_PAYLOAD)
        .add("PUT /collections/{name}/points/payload", OVERWRITE_PAYLOAD)
        .add("POST /collections/{name}/points/payload/delete", DELETE_PAYLOAD)
        .add("POST /collections/{name}/points/payload/clear", CLEAR_PAYLOAD)
        .add("PUT /collections/{name}/points/vectors", UPDATE_VECTORS)
        .add("POST /collections/{name}/points/vectors/delete", DELETE_VECTORS)
        .add("POST /collections/{name}/points/batch", UPDATE_BATCH)
        .add("POST /collections/{name}/points", RETRIEVE)
        .add("GET /collections/{name}/points/{part}", POINT)
        .add("POST /collections/{name}/points/scroll", SCROLL)
        .add("POST /collections/{name}/points/count", COUNT)
        .add("POST /collections/{name}/facet", FACET)
        .add("POST /collections/{name}/points/query", QUERY)
        .add("POST /collections/{name}/points/query/batch", QUERY_BATCH)
        .add("POST /collections/{name}/points/query/groups", QUERY_GROUPS)
        .add("POST /collections/{name}/points/search", SEARCH)
        .add("POST /collections/{name}/points/search/batch", SEARCH_BATCH)
        .add("POST /collections/{name}/points/search/groups", SEARCH_GROUPS)
        .add("POST /collections/{name}/points/search/matrix/pairs", MATRIX_PAIRS)
        .add("POST /collections/{name}/points/search/matrix/offsets", MATRIX_OFFSETS)
        .add("POST /collections/{name}/points/recommend", RECOMMEND)
        .add("POST /collections/{name}/points/recommend/batch", RECOMMEND_BATCH)
        .add("POST /collections/{name}/points/recommend/groups", RECOMMEND_GROUPS)
        .add("POST /collections/{name}/points/discover", DISCOVER)
        .add("POST /collections/{name}/points/discover/batch", DISCOVER_BATCH)
        .add_raw("GET /collections/{name}/snapshots/{part}", Kind::Read, |it| Box::pin(download(it)))
        .add_raw("POST /collections/{name}/snapshots/upload", Kind::Manage, |it| Box::pin(upload(it)))
}
