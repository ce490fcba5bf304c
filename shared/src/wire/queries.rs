//! The layouts of query trees, their leaves and their answers, and of the stages of a search. They
//! came with version 2.

use super::codec::{Reader, Wire, Writer, encode_list};
use super::table::{enums, structs};
use crate::{
    Answer, Candidate, Example, Fields, Filter, Finding, Findings, Formula, Group, GroupsRequest,
    Hit, Leaf, Lookup, OrderBy, OrderValue, PayloadPath, Picks, PointId, Query, QueryRequest,
    QueryResponse, Ranking, Record, Result, Scalar, ScoredRecord, SearchCost, SearchParams,
    ShardAnswer, ShardQuery, ShardSearch, SparseVector, Stage, Target,
};

structs! {
    Query {
        prefetch: Vec<Query>, ranking: Ranking, using: String, filter: Option<Filter>,
        params: SearchParams, score_threshold: Option<f32>, lookup: Option<Lookup>,
        idf_corpus: Option<Filter>,
    }
    Lookup { collection: String, vector: Option<String> }
    OrderBy { key: PayloadPath, descending: bool, start_from: Option<OrderValue> }
    QueryRequest { query: Query, offset: u32, fields: Fields }
    QueryResponse { hits: Vec<Vec<ScoredRecord>>, cost: SearchCost }
    ScoredRecord { record: Record, score: f32, order_value: Option<OrderValue> }
    GroupsRequest { query: Query, by: PayloadPath, size: u32, fields: Fields }
    Group { value: Scalar, hits: Vec<ScoredRecord> }
    ShardQuery { filter: Option<Filter>, leaf: Leaf }
    ShardAnswer {
        hits: Vec<Hit>, frequencies: Vec<u64>, ordered: Vec<(OrderValue, PointId)>,
        counts: Vec<(Scalar, u64)>, cost: SearchCost,
    }
    ShardSearch { rows: Vec<u32>, stage: Stage }
    Picks { slots: Vec<(u32, f32)>, least_gain: f32 }
    Findings { generation: u64, list: f32, queries: Vec<Finding> }
    Finding { answer: Answer, candidates: Vec<Candidate>, picked: Vec<u32> }
    Candidate {
        slot: u32, estimate: f32, spread: f32, is_untypical: bool, is_marginal: bool,
        must_be_read: bool,
    }
}

enums! {
    Example {
        0 => Dense(values: Vec<f32>),
        1 => Sparse(vector: SparseVector),
        2 => Multi(rows: Vec<Vec<f32>>),
        3 => Point(id: PointId),
    }
    Target {
        0 => Nearest(example: Example),
        1 => Average { positive: Vec<Example>, negative: Vec<Example> },
        2 => BestScore { positive: Vec<Example>, negative: Vec<Example> },
        3 => SumScores { positive: Vec<Example>, negative: Vec<Example> },
        4 => Discover { target: Example, pairs: Vec<(Example, Example)> },
        5 => Context(pairs: Vec<(Example, Example)>),
    }
    Ranking {
        0 => Id,
        1 => Vector(target: Target),
        2 => Mmr { nearest: Example, diversity: f32, candidates: u32 },
        3 => Rrf { k: u32, weights: Vec<f32> },
        4 => Dbsf,
        5 => Order(order: OrderBy),
        6 => Sample,
        7 => Formula(formula: Formula),
    }
    Leaf {
        0 => Vector {
            position: u8, target: Target, params: SearchParams, among: Option<Vec<PointId>>,
            idf: bool,
        },
        1 => Frequencies { position: u8, indices: Vec<u32> },
        2 => Order(order: OrderBy, limit: u32),
        3 => Sample(limit: u32),
        4 => Facet(field: PayloadPath),
    }
    Stage {
        0 => Whole,
        1 => Shortlist,
        2 => Rerank { generation: u64, picks: Vec<Picks> },
        3 => Within(bounds: Vec<f32>),
    }
    OrderValue { 0 => Integer(value: i64), 1 => Float(value: f64) }
    Scalar { 0 => Bool(value: bool), 1 => Integer(value: i128), 2 => Keyword(text: Box<str>) }
}

impl Wire for Box<str> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        encode_list(self.as_bytes(), out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        String::decode(input).map(Self::from)
    }
}

impl Wire for Formula {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        encode_list(self.as_json().as_bytes(), out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Self::from_json(&String::decode(input)?)
    }
}
