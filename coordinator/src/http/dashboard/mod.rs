//! The web page at `/dashboard`: its files, and the figures that Qdrant's API has no place for.
//!
//! The files hold no data, so they need no key. The page asks for one, and sends it with its calls.

use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use dvs_shared::{ClusterStatus, CollectionInfo, LOW_RECALL, PartitionInfo};
use serde_json::{Value, json};

use super::routes::Routes;
use crate::api::{Answer, ApiResult, Call, Kind, Operation};

/// The page loads nothing from elsewhere, and the browser refuses to turn any string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, media type and text.
const FILES: &[(&str, &str, &str)] = &[
    ("/dashboard", "text/html; charset=utf-8", include_str!("index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/dashboard/activity.js", SCRIPT, include_str!("activity.js")),
    ("/dashboard/api.js", SCRIPT, include_str!("api.js")),
    ("/dashboard/cluster.js", SCRIPT, include_str!("cluster.js")),
    ("/dashboard/collections.js", SCRIPT, include_str!("collections.js")),
    ("/dashboard/main.js", SCRIPT, include_str!("main.js")),
    ("/dashboard/points.js", SCRIPT, include_str!("points.js")),
    ("/dashboard/view.js", SCRIPT, include_str!("view.js")),
];

const STATUS: &Operation<ClusterStatus> =
    &Operation { kind: Kind::Read, run: |call| Box::pin(status(call)) };
const SUMMARY: &Operation<Value> =
    &Operation { kind: Kind::Read, run: |call| Box::pin(summary(call)) };

impl Answer for ClusterStatus {}

pub(super) fn add_to(mut routes: Routes) -> Routes {
    for &(path, media_type, text) in FILES {
        routes = routes.add_public(path, move || file(media_type, text));
    }
    routes.add("GET /dashboard/status", STATUS).add("GET /dashboard/collections/{name}", SUMMARY)
}

fn file(media_type: &'static str, text: &'static str) -> Response {
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // After an upgrade, the files of two releases must not mix.
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, text).into_response()
}

async fn status(call: Call) -> ApiResult<ClusterStatus> {
    Ok(call.client.status().await?)
}

async fn summary(call: Call) -> ApiResult<Value> {
    let info = call.client.info(call.name()).await?;
    let sum = |figure: fn(&PartitionInfo) -> u64| info.shards.iter().map(figure).sum::<u64>();
    Ok(json!({
        "points": info.points(),
        "buffered_points": sum(|shard| shard.buffered_points),
        "components": info.bytes(),
        "raw_bytes": raw_bytes(&info),
        "ram_bytes": sum(|shard| shard.ram_bytes),
        "recall": info.recall,
        "low_recall": info.recall.is_some_and(|recall| recall < LOW_RECALL),
        "busy": info.shards.iter().any(|shard| shard.busy),
        "rebuild_would_pay": info.shards.iter().any(|shard| shard.rebuild_would_pay),
    }))
}

/// The size of the collection's vectors as plain arrays. It is 0, and not shown, unless it has
/// just one dense vector.
fn raw_bytes(info: &CollectionInfo) -> u64 {
    match &info.config.vectors()[..] {
        [only] if matches!(only.kind, dvs_shared::VectorKind::Dense(_)) => {
            info.points() * info.config.space.vector_bytes() as u64
        }
        _ => 0,
    }
}
