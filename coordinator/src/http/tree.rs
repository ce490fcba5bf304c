//! Reads a query and its prefetches.

use dvs_shared::{
    Example, Lookup, MAX_EXAMPLES, MAX_K, MAX_LIST, MAX_QUERY_DEPTH, MAX_QUERY_NODES, OrderBy,
    OrderValue, Query, Ranking, Schema, Target,
};

use super::json::{Json, Object};
use super::reply::{ApiError, ApiResult};
use super::vectors::example;

/// The constant of reciprocal rank fusion, unless the query has its own.
const RRF_K: u32 = 2;

/// The keys of a vector that is given as an object.
const VECTOR_KEYS: [&str; 2] = ["indices", "model"];

/// Reads the nodes of one tree.
pub(super) struct Reader<'s> {
    schema: &'s Schema,
    nodes: usize,
}

impl<'s> Reader<'s> {
    pub fn new(schema: &'s Schema) -> Self {
        Self { schema, nodes: 0 }
    }

    /// A node of `k` hits at this depth, from all its keys but the limit.
    pub fn node(&mut self, body: &mut Object<'_>, k: u32, depth: usize) -> ApiResult<Query> {
        self.nodes += 1;
        if depth > MAX_QUERY_DEPTH || self.nodes > MAX_QUERY_NODES {
            return Err(ApiError::over_limit(format_args!(
                "a query has at most {MAX_QUERY_DEPTH} levels, and {MAX_QUERY_NODES} queries and \
                 prefetches in all"
            )));
        }
        let mut query = Query::new(Ranking::Id, k);
        let mut prefetch = |one: Json<'_>| {
            one.object(|keys| {
                let k = keys.optional("limit", |limit| limit.within(1..=MAX_K))?;
                self.node(keys, k.unwrap_or(10), depth + 1)
            })
        };
        let all =
            body.optional("prefetch", |all| all.one_or_list(MAX_QUERY_NODES, &mut prefetch))?;
        query.prefetch = all.unwrap_or_default();
        query.using = body.optional("using", Json::string)?.unwrap_or_default();
        let ranking = body.optional("query", |given| self.ranking(given, &query))?;
        query.ranking = ranking.unwrap_or(Ranking::Id);
        query.lookup = body.optional("lookup_from", |lookup| {
            lookup.object(|keys| {
                let collection = keys.required("collection", Json::string)?;
                Ok(Lookup::new(collection, keys.optional("vector", Json::string)?))
            })
        })?;
        read_options(body, &mut query).map(|()| query)
    }

    fn ranking(&self, given: Json<'_>, query: &Query) -> ApiResult<Ranking> {
        let example = |given: Json<'_>| {
            example(given, self.schema.kind(self.schema.position(&query.using)?)?)
        };
        let is_vector = |keys: &mut Object<'_>| {
            let is_vector = keys.keys().any(|key| VECTOR_KEYS.contains(&key));
            keys.ignore_rest();
            Ok(is_vector)
        };
        if !given.is_object() || given.object(is_vector)? {
            return Ok(Ranking::Vector(Target::Nearest(example(given)?)));
        }
        let pairs = |all: Json<'_>| {
            all.one_or_list(MAX_EXAMPLES / 2, |pair| {
                pair.object(|it| {
                    Ok((it.required("positive", example)?, it.required("negative", example)?))
                })
            })
        };
        given.object(|keys| {
            let kind = keys.keys().find(|key| *key != "mmr").unwrap_or("nearest").to_owned();
            let mmr = if kind == "nearest" { keys.optional("mmr", Ok)? } else { None };
            keys.required(&kind, |value| {
                Ok(match kind.as_str() {
                    "nearest" => match mmr {
                        Some(mmr) => {
                            mmr.object(|it| read_mmr(it, example(value)?, query.params.k))?
                        }
                        None => Ranking::Vector(Target::Nearest(example(value)?)),
                    },
                    "recommend" => Ranking::Vector(value.object(|it| recommend(it, example))?),
                    "discover" => Ranking::Vector(value.object(|keys| {
                        let target = keys.required("target", example)?;
                        Ok(Target::Discover {
                            target,
                            pairs: keys.optional("context", pairs)?.unwrap_or_default(),
                        })
                    })?),
                    "context" => Ranking::Vector(Target::Context(pairs(value)?)),
                    "fusion" => value.one_of(&[
                        ("rrf", Ranking::Rrf { k: RRF_K, weights: Vec::new() }),
                        ("dbsf", Ranking::Dbsf),
                    ])?,
                    "rrf" => value.object(|keys| {
                        let k = keys.optional("k", |k| k.within(1..=u32::MAX))?.unwrap_or(RRF_K);
                        let weights =
                            keys.optional("weights", |it| it.list(MAX_QUERY_NODES, Json::float))?;
                        Ok(Ranking::Rrf { k, weights: weights.unwrap_or_default() })
                    })?,
                    "order_by" => Ranking::Order(order_by(value)?),
                    "sample" => value.one_of(&[("random", Ranking::Sample)])?,
                    _ => return Err(ApiError::bad_request("it is not supported")),
                })
            })
        })
    }
}

fn read_mmr(keys: &mut Object<'_>, nearest: Example, k: u32) -> ApiResult<Ranking> {
    let diversity = keys.optional("diversity", Json::float)?.unwrap_or(0.5);
    if !(0.0..=1.0).contains(&diversity) {
        return Err(ApiError::over_limit(format_args!(
            "diversity is {diversity}, not from 0 to 1"
        )));
    }
    let candidates = keys.optional("candidates_limit", |limit| limit.within(1..=MAX_K))?;
    Ok(Ranking::Mmr { nearest, diversity, candidates: candidates.unwrap_or(k) })
}

/// Takes `positive`, `negative` and `strategy`.
pub(super) fn recommend(
    keys: &mut Object<'_>,
    example: impl Fn(Json<'_>) -> ApiResult<Example> + Copy,
) -> ApiResult<Target> {
    let mut examples = |key| keys.optional(key, |all| all.list(MAX_EXAMPLES, example));
    let (positive, negative) =
        (examples("positive")?.unwrap_or_default(), examples("negative")?.unwrap_or_default());
    let strategies = ["average_vector", "best_score", "sum_scores"].map(|name| (name, name));
    Ok(match keys.optional("strategy", |name| name.one_of(&strategies))? {
        Some("best_score") => Target::BestScore { positive, negative },
        Some("sum_scores") => Target::SumScores { positive, negative },
        _ => Target::Average { positive, negative },
    })
}

pub(super) fn order_by(given: Json<'_>) -> ApiResult<OrderBy> {
    if !given.is_object() {
        return given.path().map(OrderBy::new);
    }
    given.object(|keys| {
        let mut order = OrderBy::new(keys.required("key", Json::path)?);
        let direction =
            keys.optional("direction", |it| it.one_of(&[("asc", false), ("desc", true)]))?;
        order.descending = direction.unwrap_or(false);
        order.start_from = keys.optional("start_from", |start| {
            let value = OrderValue::from_json(&start.value()?);
            value.ok_or_else(|| ApiError::bad_request("expected a number or a time"))
        })?;
        Ok(order)
    })
}

/// Takes the keys that a query has in common with the older searches.
pub(super) fn read_options(body: &mut Object<'_>, query: &mut Query) -> ApiResult<()> {
    query.filter = body.optional("filter", Json::filter)?;
    query.score_threshold = body.optional("score_threshold", Json::float)?;
    let read = |keys: &mut Object<'_>| {
        keys.ignore(&["acorn", "indexed_only", "quantization"]);
        query.params.exact = keys.optional("exact", Json::bool)?.unwrap_or(false);
        // Clients without optional numbers send 0 for "not set".
        query.params.list =
            keys.optional("hnsw_ef", |ef| ef.within(0..=MAX_LIST))?.filter(|ef| *ef > 0);
        if let Some(recall) = keys.optional("recall", Json::float)? {
            query.params = query.params.with_recall(recall);
        }
        keys.ignore_if("idf", r#""global""#);
        query.idf_corpus =
            keys.optional("idf", |idf| idf.object(|it| it.required("corpus", Json::filter)))?;
        Ok(query.params.check()?)
    };
    body.optional("params", |params| params.object(read)).map(drop)
}
