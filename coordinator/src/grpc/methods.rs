//! The methods of the services, each with its operation and its messages.

use std::convert::identity;

use ::qdrant_client::qdrant::*;
use axum::body::Bytes;
use futures::future::BoxFuture;

use super::answers::Show;
use super::exchange::Exchange;
use super::status::framed;
use super::weight::Place;
use crate::api::ApiResult;
use crate::api::operations::*;

/// The places of the points, the payloads and the ids in each kind of request.
const POINTS: &[Place] = &[&[3]];
const IDS: &[Place] = &[&[2]];
const SELECTED: &[Place] = &[&[3, 1]];
const EDITED: &[Place] = &[&[3], &[5, 1]];
const BATCHED: &[Place] = &[&[3, 1, 1], &[3, 3, 1], &[3, 4, 1], &[3, 7, 1], &[3, 9, 1, 1]];

/// A row is `"Service/Method" (Request, places) OPERATION["key"] => Response.field`. The operation's
/// answer, or what is under its key, becomes the response, or that one field of it.
macro_rules! methods {
    ($(
        $path:literal ($request:ty $(, $light:ident)?) $operation:ident $([$key:literal])?
        => $response:ident $(.$field:ident)?;
    )*) => {
        /// The method's name for the metrics, and its answer.
        pub(super) fn find<'a>(
            path: &'a str,
            exchange: Exchange<'a>,
        ) -> (&'static str, BoxFuture<'a, ApiResult<Bytes>>) {
            match path {
                "/qdrant.Qdrant/HealthCheck" => ("Qdrant/HealthCheck", Box::pin(exchange.about())),
                "/grpc.health.v1.Health/Check" => ("Health/Check", Box::pin(exchange.health())),
                $(concat!("/qdrant.", $path) => {
                    let light = None$(.or(Some($light)))?.unwrap_or_default();
                    let answer = exchange.run::<$request, _>($operation, light, |answer, style| {
                        let mut response = $response::default();
                        let result = &mut response$(.$field)?;
                        *result = identity(answer)$([$key].take())?.show(style)?;
                        response.time = style.seconds;
                        framed(&response)
                    });
                    ($path, Box::pin(answer))
                })*
                _ => ("unknown", Box::pin(exchange.unknown(path))),
            }
        }
    };
}

methods! {
    "Collections/List" (ListCollectionsRequest) LIST_COLLECTIONS["collections"]
        => ListCollectionsResponse.collections;
    "Collections/Get" (GetCollectionInfoRequest) DESCRIBE_COLLECTION
        => GetCollectionInfoResponse.result;
    "Collections/CollectionExists" (CollectionExistsRequest) COLLECTION_EXISTS
        => CollectionExistsResponse.result;
    "Collections/Create" (CreateCollection) CREATE_COLLECTION => CollectionOperationResponse.result;
    "Collections/Update" (UpdateCollection) UPDATE_COLLECTION => CollectionOperationResponse.result;
    "Collections/Delete" (DeleteCollection) DELETE_COLLECTION => CollectionOperationResponse.result;
    "Collections/UpdateAliases" (ChangeAliases) CHANGE_ALIASES
        => CollectionOperationResponse.result;
    "Collections/ListAliases" (ListAliasesRequest) LIST_ALIASES["aliases"]
        => ListAliasesResponse.aliases;
    "Collections/ListCollectionAliases" (ListCollectionAliasesRequest) COLLECTION_ALIASES["aliases"]
        => ListAliasesResponse.aliases;
    "Collections/CollectionClusterInfo" (CollectionClusterInfoRequest) COLLECTION_CLUSTER
        => CollectionClusterInfoResponse;

    "Snapshots/Create" (CreateSnapshotRequest) CREATE_SNAPSHOT
        => CreateSnapshotResponse.snapshot_description;
    "Snapshots/List" (ListSnapshotsRequest) LIST_SNAPSHOTS
        => ListSnapshotsResponse.snapshot_descriptions;
    "Snapshots/Delete" (DeleteSnapshotRequest) DELETE_SNAPSHOT => DeleteSnapshotResponse;

    "Points/CreateFieldIndex" (CreateFieldIndexCollection) CREATE_INDEX
        => PointsOperationResponse.result;
    "Points/DeleteFieldIndex" (DeleteFieldIndexCollection) DELETE_INDEX
        => PointsOperationResponse.result;
    "Points/Upsert" (UpsertPoints, POINTS) UPSERT => PointsOperationResponse.result;
    "Points/Delete" (DeletePoints, SELECTED) DELETE_POINTS => PointsOperationResponse.result;
    "Points/SetPayload" (SetPayloadPoints, EDITED) SET_PAYLOAD => PointsOperationResponse.result;
    "Points/OverwritePayload" (SetPayloadPoints, EDITED) OVERWRITE_PAYLOAD
        => PointsOperationResponse.result;
    "Points/DeletePayload" (DeletePayloadPoints, EDITED) DELETE_PAYLOAD
        => PointsOperationResponse.result;
    "Points/ClearPayload" (ClearPayloadPoints, SELECTED) CLEAR_PAYLOAD
        => PointsOperationResponse.result;
    "Points/UpdateVectors" (UpdatePointVectors, POINTS) UPDATE_VECTORS
        => PointsOperationResponse.result;
    "Points/DeleteVectors" (DeletePointVectors, SELECTED) DELETE_VECTORS
        => PointsOperationResponse.result;
    "Points/UpdateBatch" (UpdateBatchPoints, BATCHED) UPDATE_BATCH => UpdateBatchResponse.result;

    "Points/Get" (GetPoints, IDS) RETRIEVE => GetResponse.result;
    "Points/Scroll" (ScrollPoints) SCROLL => ScrollResponse;
    "Points/Count" (CountPoints) COUNT => CountResponse.result;
    "Points/Facet" (FacetCounts) FACET["hits"] => FacetResponse.hits;

    "Points/Query" (QueryPoints) QUERY => QueryResponse.result;
    "Points/QueryBatch" (QueryBatchPoints) QUERY_BATCH => QueryBatchResponse.result;
    "Points/QueryGroups" (QueryPointGroups) QUERY_GROUPS => QueryGroupsResponse.result;
    "Points/Search" (SearchPoints) SEARCH => SearchResponse.result;
    "Points/SearchBatch" (SearchBatchPoints) SEARCH_BATCH => SearchBatchResponse.result;
    "Points/SearchGroups" (SearchPointGroups) SEARCH_GROUPS => SearchGroupsResponse.result;
    "Points/Recommend" (RecommendPoints) RECOMMEND => RecommendResponse.result;
    "Points/RecommendBatch" (RecommendBatchPoints) RECOMMEND_BATCH => RecommendBatchResponse.result;
    "Points/RecommendGroups" (RecommendPointGroups) RECOMMEND_GROUPS
        => RecommendGroupsResponse.result;
    "Points/Discover" (DiscoverPoints) DISCOVER => DiscoverResponse.result;
    "Points/DiscoverBatch" (DiscoverBatchPoints) DISCOVER_BATCH => DiscoverBatchResponse.result;
    "Points/SearchMatrixPairs" (SearchMatrixPoints) MATRIX_PAIRS
        => SearchMatrixPairsResponse.result;
    "Points/SearchMatrixOffsets" (SearchMatrixPoints) MATRIX_OFFSETS
        => SearchMatrixOffsetsResponse.result;
}
