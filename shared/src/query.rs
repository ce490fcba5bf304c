//! A query as a tree: its leaves search the collection, and each other node ranks what they found.

use crate::{
    Error, Fields, Filter, Formula, MAX_K, OrderBy, OrderValue, PayloadPath, PointId, Record,
    Result, Scalar, SearchCost, SearchParams, SparseVector, VectorKind,
};

/// The most levels of one [`Query`].
pub const MAX_QUERY_DEPTH: usize = 8;

/// The most nodes of one [`Query`].
pub const MAX_QUERY_NODES: usize = 64;

/// The most hits that all the nodes of all the queries in one call can ask for together.
pub const MAX_QUERY_HITS: usize = 100_000;

/// The most examples in one [`Target`].
pub const MAX_EXAMPLES: usize = 256;

/// The most rows of a multivector, and the most values of a sparse vector, in an [`Example`].
pub const MAX_EXAMPLE_ROWS: usize = 16_384;

/// What points are compared with.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Example {
    /// For a dense vector of any datatype.
    Dense(Vec<f32>),
    /// For a sparse vector. [`Bm25`](crate::Bm25) makes one of a text.
    Sparse(SparseVector),
    /// For a multivector: its rows.
    Multi(Vec<Vec<f32>>),
    /// The vector of this point, which is then left out of the answer.
    Point(PointId),
}

impl VectorKind {
    /// Refuses an example of another kind or shape.
    #[doc(hidden)]
    pub fn check_example(&self, example: &Example) -> Result<()> {
        match (self, example) {
            (Self::Dense(config), Example::Dense(values)) => config.space().check_query(values),
            (Self::Multi(config), Example::Multi(rows)) => {
                within("the number of rows", rows.len(), MAX_EXAMPLE_ROWS)?;
                rows.iter().try_for_each(|row| config.space().check_query(row))
            }
            (Self::Sparse(_), Example::Sparse(vector)) => {
                within("the number of values", vector.entries().len().max(1), MAX_EXAMPLE_ROWS)
            }
            _ => Err(Error::invalid(format_args!("the vector is {self}, and the query is not"))),
        }
    }
}

/// How a point's vector is scored. A *similarity* is the cosine, the dot product, or the negated
/// Manhattan or squared Euclidean distance.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Target {
    /// The score is the cosine or the dot product, highest first, or the Euclidean or Manhattan
    /// distance, lowest first. Of sparse vectors, only those that share an index are found.
    Nearest(Example),
    /// As [`Target::Nearest`], for the mean of `positive`, moved away from that of `negative`.
    Average {
        /// At least one.
        positive: Vec<Example>,
        /// Any number.
        negative: Vec<Example>,
    },
    /// From 0 to 1 by the most similar example if that is positive, and otherwise from −1 to 0.
    BestScore {
        /// What to be like.
        positive: Vec<Example>,
        /// What to be unlike.
        negative: Vec<Example>,
    },
    /// The sum of the similarities to `positive`, less that of those to `negative`.
    SumScores {
        /// What to be like.
        positive: Vec<Example>,
        /// What to be unlike.
        negative: Vec<Example>,
    },
    /// First by the number of pairs whose positive side the point is on, and then by `target`.
    Discover {
        /// What to be like.
        target: Example,
        /// Each a positive and a negative example.
        pairs: Vec<(Example, Example)>,
    },
    /// 0 on the positive side of every pair, and less for each step to a negative side.
    Context(Vec<(Example, Example)>),
}

impl Target {
    /// All its examples.
    #[doc(hidden)]
    pub fn examples_mut(&mut self) -> Vec<&mut Example> {
        fn both(pairs: &mut [(Example, Example)]) -> impl Iterator<Item = &mut Example> {
            pairs.iter_mut().flat_map(|(positive, negative)| [positive, negative])
        }
        match self {
            Self::Nearest(example) => vec![example],
            Self::Average { positive, negative }
            | Self::BestScore { positive, negative }
            | Self::SumScores { positive, negative } => {
                positive.iter_mut().chain(negative).collect()
            }
            Self::Discover { target, pairs } => both(pairs).chain([target]).collect(),
            Self::Context(pairs) => both(pairs).collect(),
        }
    }

    /// The indices of all its sparse examples, ascending.
    #[doc(hidden)]
    pub fn sparse_indices(&mut self) -> Vec<u32> {
        let mut indices = Vec::new();
        for example in self.examples_mut() {
            if let Example::Sparse(vector) = example {
                indices.extend(vector.entries().iter().map(|entry| entry.0));
            }
        }
        indices.sort_unstable();
        indices.dedup();
        indices
    }

    /// Multiplies each sparse value by its index's inverse document frequency. `counts` has the
    /// number of points, and then how many of them have each of `indices`.
    #[doc(hidden)]
    pub fn weigh_by_idf(&mut self, indices: &[u32], counts: &[u64]) {
        let count = |at: usize| counts.get(at).copied().unwrap_or(0);
        let frequency = |index| indices.binary_search(&index).map_or(0, |at| count(at + 1));
        for example in self.examples_mut() {
            if let Example::Sparse(vector) = example {
                vector.weigh_by_idf(count(0), frequency);
            }
        }
    }

    fn check(&self) -> Result<()> {
        let examples = match self {
            Self::Nearest(_) => 1,
            Self::Average { positive, .. } if positive.is_empty() => {
                return Err(Error::invalid("an average needs a positive example"));
            }
            Self::Average { positive, negative }
            | Self::BestScore { positive, negative }
            | Self::SumScores { positive, negative } => positive.len() + negative.len(),
            Self::Discover { pairs, .. } => 1 + 2 * pairs.len(),
            Self::Context(pairs) => 2 * pairs.len(),
        };
        within("the number of examples", examples, MAX_EXAMPLES)
    }
}

/// How one node of a [`Query`] orders its points. Equal ones go by id.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Ranking {
    /// By id.
    Id,
    /// By the vector that [`Query::using`] names.
    Vector(Target),
    /// By maximal marginal relevance: of the nearest points, those that also differ from each other.
    Mmr {
        /// As in [`Target::Nearest`].
        nearest: Example,
        /// From 0, for the plain order, to 1.
        diversity: f32,
        /// How many of the nearest to choose from.
        candidates: u32,
    },
    /// By reciprocal rank fusion: the sum of `1 / ((rank + 1) / weight + k − 1)` over the
    /// prefetches, with ranks from 0.
    Rrf {
        /// At least 1.
        k: u32,
        /// One for each prefetch, or none for all 1.
        weights: Vec<f32>,
    },
    /// By the sum of the prefetches' scores, each scaled so that three standard deviations around
    /// its list's mean run from 0 to 1.
    Dbsf,
    /// By a number or a time in the payload. A point comes once for each value that it has.
    Order(OrderBy),
    /// At random.
    Sample,
    /// By a formula over the prefetches' scores and the payload, highest first.
    Formula(Formula),
}

impl Ranking {
    /// The usual `k` of [`Ranking::Rrf`].
    pub const RRF_K: u32 = 2;
}

/// Where the vectors of [`Example::Point`]s are, if not in the vector that is searched.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Lookup {
    /// A collection, or an alias.
    pub collection: String,
    /// `None` takes [`Query::using`].
    pub vector: Option<String>,
}

impl Lookup {
    /// In this collection, under this name.
    pub fn new(collection: String, vector: Option<String>) -> Self {
        Self { collection, vector }
    }
}

/// One node of a query tree. Its answer does not depend on the number of shards, beyond the
/// recall of a search of dense vectors.
///
/// ```
/// use dvs_shared::{Bm25, Example, Query, Ranking, SparseVector};
///
/// let words = SparseVector::new(Bm25::default().query("desert planet"))?;
/// let mut hybrid = Query::new(Ranking::Rrf { k: 2, weights: Vec::new() }, 10);
/// hybrid.prefetch = vec![
///     Query::nearest("meaning", Example::Dense(vec![0.6, 0.8]), 50),
///     Query::nearest("words", Example::Sparse(words), 50),
/// ];
/// # Ok::<(), dvs_shared::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Query {
    /// The points to rank are those that these find. Without any, they are the whole collection's.
    pub prefetch: Vec<Query>,
    /// How to rank them.
    pub ranking: Ranking,
    /// The name of the vector to compare. An unnamed one has the empty name.
    pub using: String,
    /// Only points that match are found, by the prefetches too.
    pub filter: Option<Filter>,
    /// Its `k` is the number of hits. The rest applies to a search of dense vectors.
    pub params: SearchParams,
    /// Keeps the scores that are better. After a fusion or a formula, an equal one stays too.
    pub score_threshold: Option<f32>,
    /// Where examples that are given by id are.
    pub lookup: Option<Lookup>,
    /// The points over which inverse document frequencies are counted, if not all.
    pub idf_corpus: Option<Filter>,
}

impl Query {
    /// The first `k` points of the collection by this ranking.
    pub fn new(ranking: Ranking, k: u32) -> Self {
        Self {
            prefetch: Vec::new(),
            ranking,
            using: String::new(),
            filter: None,
            params: SearchParams::top(k),
            score_threshold: None,
            lookup: None,
            idf_corpus: None,
        }
    }

    /// The `k` points whose vector of this name is nearest to `example`.
    pub fn nearest(using: &str, example: Example, k: u32) -> Self {
        Self { using: using.into(), ..Self::new(Ranking::Vector(Target::Nearest(example)), k) }
    }

    /// Refuses a tree that is beyond the limits or has no meaning. Answers the hits that it asks for.
    #[doc(hidden)]
    pub fn check(&self) -> Result<usize> {
        let (mut level, mut depth, mut nodes, mut hits) = (vec![self], 0, 0, 0);
        while !level.is_empty() {
            (depth, nodes) = (depth + 1, nodes + level.len());
            within("the depth of the query", depth, MAX_QUERY_DEPTH)?;
            within("the number of queries and prefetches", nodes, MAX_QUERY_NODES)?;
            for node in &level {
                hits += node.check_node()?;
            }
            level = level.into_iter().flat_map(|node| &node.prefetch).collect();
        }
        Ok(hits)
    }

    fn check_node(&self) -> Result<usize> {
        self.params.check()?;
        let (lists, has_threshold) = (self.prefetch.len(), self.score_threshold.is_some());
        let fault = match &self.ranking {
            Ranking::Id if lists > 0 => "a query is needed to merge the prefetches",
            Ranking::Id | Ranking::Order(_) if has_threshold => {
                "this query has no scores for a threshold"
            }
            Ranking::Rrf { .. } | Ranking::Dbsf if lists == 0 => "a fusion needs prefetches",
            Ranking::Formula(_) if lists == 0 => "a formula needs prefetches",
            Ranking::Rrf { k: 0, .. } => "the k of a fusion must be at least 1",
            Ranking::Rrf { weights, .. } if ![0, lists].contains(&weights.len()) => {
                "a fusion needs one weight for each prefetch"
            }
            Ranking::Rrf { weights, .. } if !weights.iter().all(|it| it.is_finite()) => {
                "the weights of a fusion must be finite"
            }
            Ranking::Mmr { diversity, .. } if !(0.0..=1.0).contains(diversity) => {
                "the diversity must be from 0 to 1"
            }
            Ranking::Mmr { candidates, .. } => {
                within("the number of candidates", *candidates as usize, MAX_K as usize)?;
                return Ok(self.params.k.max(*candidates) as usize);
            }
            Ranking::Vector(target) => return target.check().map(|()| self.params.k as usize),
            _ => return Ok(self.params.k as usize),
        };
        Err(Error::invalid(fault))
    }
}

fn within(what: &str, value: usize, most: usize) -> Result<()> {
    if (1..=most).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(format_args!("{what} is {value}; it must be from 1 to {most}")))
}

/// A [`Query`], and what to return of its hits.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct QueryRequest {
    /// The root of the tree.
    pub query: Query,
    /// The hits to skip. With the root's `k`, it is at most [`MAX_K`].
    pub offset: u32,
    /// What to read of each hit.
    pub fields: Fields,
}

impl QueryRequest {
    /// For the ids and scores of the first hits.
    pub fn new(query: Query) -> Self {
        Self { query, offset: 0, fields: Fields::NONE }
    }
}

/// A point that a [`Query`] found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ScoredRecord {
    /// With the parts that were asked for.
    pub record: Record,
    /// As the [`Ranking`] says. It is 1 where that has no scores.
    pub score: f32,
    /// The value by which [`Ranking::Order`] placed it.
    pub order_value: Option<OrderValue>,
}

impl ScoredRecord {
    #[doc(hidden)]
    pub fn new(record: Record, score: f32, order_value: Option<OrderValue>) -> Self {
        Self { record, score, order_value }
    }
}

/// The answer to some [`QueryRequest`]s.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct QueryResponse {
    /// For each its hits, best first.
    pub hits: Vec<Vec<ScoredRecord>>,
    /// The work that their searches of dense vectors took.
    pub cost: SearchCost,
}

/// A query whose hits are grouped by the strings and integers at one place in their payloads.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GroupsRequest {
    /// Its `k` is the number of groups.
    pub query: Query,
    /// A point with several values is in each of their groups.
    pub by: PayloadPath,
    /// The most hits of one group. All groups together have at most [`MAX_K`].
    pub size: u32,
    /// What to read of each hit.
    pub fields: Fields,
}

impl GroupsRequest {
    /// For the ids and scores of the best `size` hits of each group.
    pub fn new(query: Query, by: PayloadPath, size: u32) -> Self {
        Self { query, by, size, fields: Fields::NONE }
    }
}

/// The hits that share a value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Group {
    /// A string or an integer.
    pub value: Scalar,
    /// Best first.
    pub hits: Vec<ScoredRecord>,
}

impl Group {
    #[doc(hidden)]
    pub fn new(value: Scalar, hits: Vec<ScoredRecord>) -> Self {
        Self { value, hits }
    }
}
