//! Reads a query and its prefetches, and the older requests that each stand for one node.

use dvs_shared::{
    Example, Formula, Lookup, MAX_EXAMPLES, MAX_K, MAX_LIST, MAX_QUERY_DEPTH, MAX_QUERY_NODES,
    OrderBy, OrderValue, Query, Ranking, Target,
};

use super::call::Context;
use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};
use super::vectors::example;

/// The keys of a vector that is given as an object.
const VECTOR_KEYS: [&str; 2] = ["indices", "model"];

pub(super) fn read_query(body: &mut Object<'_>, context: &Context, k: u32) -> ApiResult<Query> {
    Reader { context, nodes: 0 }.node(body, k, 1)
}

pub(super) fn read_search(body: &mut Object<'_>, context: &Context, k: u32) -> ApiResult<Query> {
    let nearest = |name: &str, vector: Input<'_>| match example_for(vector, context, name)? {
        Example::Point(_) => Err(ApiError::bad_request("expected a vector")),
        example => Ok(Query::nearest(name, example, k)),
    };
    let mut query = body.required("vector", |given| {
        if !given.is_object() {
            return nearest("", given);
        }
        given.object(|keys| {
            let name = keys.required("name", Input::string)?;
            keys.required("vector", |vector| nearest(&name, vector))
        })
    })?;
    read_options(body, context, &mut query).map(|()| query)
}

pub(super) fn read_recommend(body: &mut Object<'_>, context: &Context, k: u32) -> ApiResult<Query> {
    let mut query = read_common(body, context, k)?;
    let target = recommend(body, |given| example_for(given, context, &query.using))?;
    query.ranking = Ranking::Vector(target);
    Ok(query)
}

pub(super) fn read_discover(body: &mut Object<'_>, context: &Context, k: u32) -> ApiResult<Query> {
    let mut query = read_common(body, context, k)?;
    let example = |given: Input<'_>| example_for(given, context, &query.using);
    let pairs = body.optional("context", |all| pairs(all, example))?.unwrap_or_default();
    query.ranking = Ranking::Vector(match body.optional("target", example)? {
        Some(target) => Target::Discover { target, pairs },
        None if pairs.is_empty() => {
            return Err(ApiError::bad_request("give a \"target\", a \"context\" or both"));
        }
        None => Target::Context(pairs),
    });
    Ok(query)
}

fn example_for(
    given: Input<'_>,
    Context { schema, .. }: &Context,
    using: &str,
) -> ApiResult<Example> {
    example(given, schema.kind(schema.position(using)?)?)
}

/// A node with all but its ranking and its prefetches.
fn read_common(body: &mut Object<'_>, context: &Context, k: u32) -> ApiResult<Query> {
    let mut query = Query::new(Ranking::Id, k);
    query.using = body.optional("using", Input::string)?.unwrap_or_default();
    query.lookup = body.optional("lookup_from", |lookup| {
        lookup.object(|keys| {
            let collection = keys.required("collection", Input::string)?;
            Ok(Lookup::new(collection, keys.optional("vector", Input::string)?))
        })
    })?;
    read_options(body, context, &mut query).map(|()| query)
}

/// Reads the nodes of one tree.
struct Reader<'c> {
    context: &'c Context,
    nodes: usize,
}

impl Reader<'_> {
    /// A node of `k` hits at this depth, from all its keys but the limit.
    fn node(&mut self, body: &mut Object<'_>, k: u32, depth: usize) -> ApiResult<Query> {
        self.nodes += 1;
        if depth > MAX_QUERY_DEPTH || self.nodes > MAX_QUERY_NODES {
            return Err(ApiError::over_limit(format_args!(
                "a query has at most {MAX_QUERY_DEPTH} levels, and {MAX_QUERY_NODES} queries and \
                 prefetches in all"
            )));
        }
        let mut query = read_common(body, self.context, k)?;
        let mut prefetch = |one: Input<'_>| {
            one.object(|keys| {
                let k = keys.optional("limit", |limit| limit.within(1..=MAX_K))?;
                self.context.strict.check_limit(k.unwrap_or(0))?;
                self.node(keys, k.unwrap_or(10), depth + 1)
            })
        };
        let all =
            body.optional("prefetch", |all| all.one_or_list(MAX_QUERY_NODES, &mut prefetch))?;
        query.prefetch = all.unwrap_or_default();
        let ranking = body.optional("query", |given| self.ranking(given, &query))?;
        query.ranking = ranking.unwrap_or(Ranking::Id);
        Ok(query)
    }

    fn ranking(&self, given: Input<'_>, query: &Query) -> ApiResult<Ranking> {
        let example = |given: Input<'_>| example_for(given, self.context, &query.using);
        let is_vector = |keys: &mut Object<'_>| {
            let is_vector = keys.keys().any(|key| VECTOR_KEYS.contains(&key));
            keys.ignore_rest();
            Ok(is_vector)
        };
        if !given.is_object() || given.object(is_vector)? {
            return Ok(Ranking::Vector(Target::Nearest(example(given)?)));
        }
        let pairs = |all: Input<'_>| pairs(all, example);
        given.object(|keys| {
            if keys.keys().any(|key| key == "formula") {
                let formula = Formula::from_json(&keys.take_rest())?;
                formula.conditions().iter().try_for_each(|it| self.context.check_filter(it))?;
                return Ok(Ranking::Formula(formula));
            }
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
                        ("rrf", Ranking::Rrf { k: Ranking::RRF_K, weights: Vec::new() }),
                        ("dbsf", Ranking::Dbsf),
                    ])?,
                    "rrf" => value.object(|keys| {
                        let k = keys
                            .optional("k", |k| k.within(1..=u32::MAX))?
                            .unwrap_or(Ranking::RRF_K);
                        let weights = keys.optional("weights", |it| it.numbers(MAX_QUERY_NODES))?;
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

fn pairs(
    all: Input<'_>,
    example: impl Fn(Input<'_>) -> ApiResult<Example> + Copy,
) -> ApiResult<Vec<(Example, Example)>> {
    all.one_or_list(MAX_EXAMPLES / 2, |pair| {
        pair.object(|it| Ok((it.required("positive", example)?, it.required("negative", example)?)))
    })
}

fn read_mmr(keys: &mut Object<'_>, nearest: Example, k: u32) -> ApiResult<Ranking> {
    let diversity = keys.optional("diversity", Input::float)?.unwrap_or(0.5);
    if !(0.0..=1.0).contains(&diversity) {
        return Err(ApiError::over_limit(format_args!(
            "diversity is {diversity}, not from 0 to 1"
        )));
    }
    let candidates = keys.optional("candidates_limit", |limit| limit.within(1..=MAX_K))?;
    Ok(Ranking::Mmr { nearest, diversity, candidates: candidates.unwrap_or(k) })
}

/// Takes `positive`, `negative` and `strategy`.
fn recommend(
    keys: &mut Object<'_>,
    example: impl Fn(Input<'_>) -> ApiResult<Example> + Copy,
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

pub(super) fn order_by(given: Input<'_>) -> ApiResult<OrderBy> {
    if !given.is_object() {
        return given.path().map(OrderBy::new);
    }
    given.object(|keys| {
        let mut order = OrderBy::new(keys.required("key", Input::path)?);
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
fn read_options(body: &mut Object<'_>, context: &Context, query: &mut Query) -> ApiResult<()> {
    query.filter = context.filter(body, "filter")?;
    query.score_threshold = body.optional("score_threshold", Input::float)?;
    let read = |keys: &mut Object<'_>| {
        keys.ignore(&["acorn", "indexed_only"]);
        let quantization = keys.optional("quantization", Input::value)?.unwrap_or_default();
        query.params.exact = keys.optional("exact", Input::bool)?.unwrap_or(false);
        // Clients without optional numbers send 0 for "not set".
        query.params.list =
            keys.optional("hnsw_ef", |ef| ef.within(0..=MAX_LIST))?.filter(|ef| *ef > 0);
        if let Some(recall) = keys.optional("recall", Input::float)? {
            query.params = query.params.with_recall(recall);
        }
        keys.ignore_if("idf", r#""global""#);
        query.idf_corpus =
            keys.optional("idf", |idf| idf.object(|it| context.filter(it, "corpus")))?.flatten();
        let oversampling = quantization["oversampling"].as_f64().map(|factor| factor as f32);
        context.strict.check_params(&query.params, oversampling)?;
        Ok(query.params.check()?)
    };
    body.optional("params", |params| params.object(read)).map(drop)
}
