//! Distance matrices: the nearest neighbours of some random points, among those points.

use dvs_shared::{
    Example, Fields, Filter, MAX_BATCH_QUERIES, MAX_QUERY_HITS, PointId, Query, QueryRequest,
    Ranking, SparseVector,
};
use serde::Serialize;
use serde_json::{Value, json};

use super::call::{Answer, Call, Context};
use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};
use super::record::{Id, Values};

/// Each point of the sample is compared with all the others.
const MAX_SAMPLE: u32 = 4096;

#[derive(Serialize)]
pub(crate) struct Pairs {
    pub pairs: Vec<Pair>,
}

#[derive(Serialize)]
pub(crate) struct Pair {
    pub a: Id,
    pub b: Id,
    pub score: f32,
}

/// A sparse matrix, whose rows and columns are places in `ids`.
#[derive(Default, Serialize)]
pub(crate) struct Offsets {
    pub offsets_row: Vec<u64>,
    pub offsets_col: Vec<u64>,
    pub scores: Vec<f32>,
    pub ids: Vec<Id>,
}

impl Answer for Pairs {
    fn size_bytes(&self) -> usize {
        size_of_val(&self.pairs[..])
    }
}

impl Answer for Offsets {
    fn size_bytes(&self) -> usize {
        self.scores.len() * size_of::<Pair>()
    }
}

pub(super) async fn pairs(call: Call) -> ApiResult<Pairs> {
    let Offsets { offsets_row, offsets_col, scores, ids } = offsets(call).await?;
    let pair =
        |((row, column), score)| Pair { a: ids[row as usize], b: ids[column as usize], score };
    Ok(Pairs { pairs: offsets_row.into_iter().zip(offsets_col).zip(scores).map(pair).collect() })
}

pub(super) async fn offsets(mut call: Call) -> ApiResult<Offsets> {
    let (context, (sample, using, limit)) = call.read_for_collection(read).await?;
    let mut points = call
        .client
        .query(&context.name, vec![sample])
        .await?
        .hits
        .into_iter()
        .flatten()
        .map(|hit| hit.record)
        .collect::<Vec<_>>();
    points.retain(|record| record.named_vector(&using).is_some());
    points.sort_unstable_by_key(|record| record.id());
    let (ids, mut matrix) =
        (points.iter().map(|it| it.id()).collect::<Vec<PointId>>(), Offsets::default());
    if ids.len() < 2 {
        return Ok(matrix);
    }
    let listed: Value = ids.iter().map(|id| id.to_json()).collect();
    let among = Filter::from_json(&json!({"must": {"has_id": listed}}).to_string())?;
    let mut found = Vec::new();
    for batch in points.chunks(MAX_BATCH_QUERIES) {
        let mut requests = Vec::new();
        for record in batch {
            let values =
                record.named_vector(&using).and_then(|it| Values::of(&context.schema, &using, it));
            let values =
                values.ok_or_else(|| ApiError::bad_request("the collection has changed"))?;
            // One more, since a point finds itself.
            let mut query = Query::nearest(&using, example(values)?, limit + 1);
            (query.filter, query.params.exact) = (Some(among.clone()), true);
            requests.push(QueryRequest::new(query));
        }
        found.extend(call.client.query(&context.name, requests).await?.hits);
    }
    for (row, hits) in found.into_iter().enumerate() {
        let places =
            hits.iter().filter_map(|it| Some((ids.binary_search(&it.record.id()).ok()?, it.score)));
        for (column, score) in places.filter(|(column, _)| *column != row).take(limit as usize) {
            matrix.offsets_row.push(row as u64);
            matrix.offsets_col.push(column as u64);
            matrix.scores.push(score);
        }
    }
    matrix.ids = ids.into_iter().map(Id).collect();
    Ok(matrix)
}

/// The query for the sample, the vector's name, and the most neighbours of one point.
fn read(body: &mut Object<'_>, context: &Context) -> ApiResult<(QueryRequest, String, u32)> {
    let sample = body.optional("sample", |size| size.within(2..=MAX_SAMPLE))?.unwrap_or(10);
    let limit =
        body.optional("limit", |limit| limit.within(1..=u32::MAX))?.unwrap_or(3).min(sample - 1);
    if (sample * limit) as usize > MAX_QUERY_HITS {
        return Err(ApiError::over_limit(format_args!(
            "{sample} points with {limit} neighbours each are over the limit of {MAX_QUERY_HITS} pairs"
        )));
    }
    context.strict.check_limit(sample * limit)?;
    let using = body.optional("using", Input::string)?.unwrap_or_default();
    context.schema.position(&using)?;
    let mut all = vec![json!({"has_vector": using}).to_string()];
    all.extend(context.filter(body, "filter")?.map(|filter| filter.as_json().to_owned()));
    let mut request = QueryRequest::new(Query::new(Ranking::Sample, sample));
    request.query.filter = Some(Filter::from_json(&format!(r#"{{"must":[{}]}}"#, all.join(",")))?);
    request.fields = Fields { vector: true, payload: false };
    Ok((request, using, limit))
}

fn example(values: Values) -> ApiResult<Example> {
    Ok(match values {
        Values::Dense(values) => Example::Dense(values),
        Values::Multi(rows) => Example::Multi(rows),
        Values::Sparse { indices, values } => {
            Example::Sparse(SparseVector::new(indices.into_iter().zip(values).collect())?)
        }
    })
}
