//! The messages of queries, and of the older searches.

use ::qdrant_client::qdrant::*;

use super::convert::{
    Convert, Names, choices, chosen, name_of, object, present, requests, take_key, wrappers,
};
use super::points::{dense_or_sparse, floats};
use crate::api::{ApiResult, Decoded};

const DIRECTIONS: Names = &["asc", "desc"];
const FUSIONS: Names = &["rrf", "dbsf"];
const SAMPLES: Names = &["random"];
const STRATEGIES: Names = &["average_vector", "best_score", "sum_scores"];

requests! {
    QueryPoints {
        collection_name, timeout, shard_key_selector as "shard_key", prefetch, query, using, filter,
        params, score_threshold, lookup_from, limit, offset, with_payload, with_vectors;
        read_consistency
    }
    QueryPointGroups {
        collection_name, timeout, shard_key_selector as "shard_key", prefetch, query, using, filter,
        params, score_threshold, lookup_from, limit, group_by, group_size, with_lookup,
        with_payload, with_vectors; read_consistency
    }
    DiscoverPoints {
        collection_name, timeout, shard_key_selector as "shard_key", target, context, using, filter,
        params, lookup_from, limit, offset, with_payload, with_vectors; read_consistency
    }
    SearchMatrixPoints {
        collection_name, timeout, shard_key_selector as "shard_key", filter, sample, limit, using;
        read_consistency
    }
    QueryBatchPoints {
        collection_name, timeout, query_points as "searches" with searches; read_consistency
    }
    SearchBatchPoints {
        collection_name, timeout, search_points as "searches" with searches; read_consistency
    }
    RecommendBatchPoints {
        collection_name, timeout, recommend_points as "searches" with searches; read_consistency
    }
    DiscoverBatchPoints {
        collection_name, timeout, discover_points as "searches" with searches; read_consistency
    }

    PrefetchQuery { prefetch, query, using, filter, params, score_threshold, limit, lookup_from }
    SearchParams { hnsw_ef, exact, quantization, idf; indexed_only, acorn }
    QuantizationSearchParams { ignore, rescore, oversampling }
    IdfParams { corpus }
    LookupLocation {
        collection_name as "collection", vector_name as "vector", shard_key_selector as "shard_key",
    }
    WithLookup { collection, with_payload, with_vectors }

    RecommendInput { positive, negative, strategy in STRATEGIES }
    DiscoverInput { target, context }
    ContextInputPair { positive, negative }
    ContextExamplePair { positive, negative }
    NearestInputWithMmr { nearest, mmr }
    Mmr { diversity, candidates_limit }
    Rrf { k, weights with floats }
    OrderBy { key, direction in DIRECTIONS, start_from }

    Formula { expression as "formula" with chosen, defaults }
    GeoDistance { origin, to }
    MultExpression { mult }
    SumExpression { sum }
    MaxExpression { max }
    MinExpression { min }
    DivExpression { left, right, by_zero_default }
    PowExpression { base, exponent }
    DecayParamsExpression { x, target, scale, midpoint }
}

wrappers! {
    Query { variant with chosen }
    VectorInput { variant with chosen }
    ContextInput { pairs }
    TargetVector { target with chosen }
    VectorExample { example with chosen }
    StartFrom { value with chosen }
    Expression { variant with chosen }
}

choices! {
    query::Variant {
        Nearest as "nearest", NearestWithMmr, Recommend as "recommend", Discover as "discover",
        Context as "context", OrderBy as "order_by", Fusion as "fusion" in FUSIONS, Rrf as "rrf",
        Sample as "sample" in SAMPLES, Formula,
        RelevanceFeedback as "relevance_feedback" with present, Text as "text" with present,
    }
    vector_input::Variant { Id, Dense, Sparse, MultiDense, Document, Image, Object }
    target_vector::Target { Single }
    vector_example::Example { Id, Vector }
    start_from::Value { Float, Integer, Timestamp, Datetime }
    expression::Variant {
        Constant, Variable, Condition, Mult, Sum, Max, Min, GeoDistance as "geo_distance",
        Datetime as "datetime", DatetimeKey as "datetime_key", Div as "div", Neg as "neg",
        Abs as "abs", Sqrt as "sqrt", Pow as "pow", Exp as "exp", Log10 as "log10", Ln as "ln",
        Acosh as "acosh", ExpDecay as "exp_decay", GaussDecay as "gauss_decay",
        LinDecay as "lin_decay",
    }
}

/// The batch's own collection and time limit hold for all of it.
fn searches(all: Vec<impl Convert>) -> ApiResult<Decoded> {
    let mut all = all.convert()?;
    if let Decoded::List(searches) = &mut all {
        for search in searches {
            take_key(search, "collection_name");
            take_key(search, "timeout");
        }
    }
    Ok(all)
}

/// The older messages spread one key of the REST API over several fields. A row names the function
/// that joins those, and then the other fields.
macro_rules! older {
    ($($message:ty { $join:ident($($joined:ident),*), $($field:ident),* })*) => {$(
        impl Convert for $message {
            fn convert(self) -> ApiResult<Decoded> {
                let Self { $($joined,)* $($field,)* shard_key_selector, read_consistency: _ } = self;
                object([
                    ("..", $join($($joined),*)),
                    ("shard_key", shard_key_selector.convert()),
                    $((stringify!($field), $field.convert())),*
                ])
            }
        }
    )*};
}

older! {
    SearchPoints {
        named_vector(vector_name, vector, sparse_indices), collection_name, timeout, filter, params,
        score_threshold, limit, offset, with_payload, with_vectors
    }
    SearchPointGroups {
        named_vector(vector_name, vector, sparse_indices), collection_name, timeout, filter, params,
        score_threshold, limit, group_by, group_size, with_lookup, with_payload, with_vectors
    }
    RecommendPoints {
        examples(positive, positive_vectors, negative, negative_vectors, strategy), collection_name,
        timeout, using, filter, params, score_threshold, lookup_from, limit, offset, with_payload,
        with_vectors
    }
    RecommendPointGroups {
        examples(positive, positive_vectors, negative, negative_vectors, strategy), collection_name,
        timeout, using, filter, params, score_threshold, lookup_from, limit, group_by, group_size,
        with_lookup, with_payload, with_vectors
    }
}

fn named_vector(
    name: Option<String>,
    values: Vec<f32>,
    indices: Option<SparseIndices>,
) -> ApiResult<Decoded> {
    let named = [
        ("name", name.unwrap_or_default().convert()),
        ("vector", dense_or_sparse(values, indices)),
    ];
    object([("vector", object(named))])
}

fn examples(
    positive: Vec<PointId>,
    positive_vectors: Vec<Vector>,
    negative: Vec<PointId>,
    negative_vectors: Vec<Vector>,
    strategy: Option<i32>,
) -> ApiResult<Decoded> {
    let both = |ids: Vec<PointId>, vectors: Vec<Vector>| {
        let all =
            ids.into_iter().map(Convert::convert).chain(vectors.into_iter().map(Convert::convert));
        all.collect::<ApiResult<_>>().map(Decoded::List)
    };
    object([
        ("positive", both(positive, positive_vectors)),
        ("negative", both(negative, negative_vectors)),
        ("strategy", name_of(STRATEGIES, strategy)),
    ])
}
