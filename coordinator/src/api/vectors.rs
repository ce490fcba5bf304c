//! Vectors as clients write them: to be stored, or as the examples of a query.

use dvs_shared::{
    Bm25, Example, MAX_EXAMPLE_ROWS, MAX_POINT_VECTOR_BYTES, MAX_SPARSE_VALUES, Record, Schema,
    SparseVector, Vector, VectorConfig, VectorKind,
};

use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};

/// `record` with the vectors in `given`: a list for the unnamed one, or an object of names.
pub(super) fn with_vectors(
    mut record: Record,
    given: Input<'_>,
    schema: &Schema,
) -> ApiResult<Record> {
    for (name, vector) in by_name(given, schema, stored)? {
        record = record.with_named_vector(&name, vector);
    }
    Ok(record)
}

/// What `read` makes of the value for each vector in `given`.
pub(super) fn by_name<'a, T>(
    given: Input<'a>,
    schema: &Schema,
    read: impl Fn(Input<'a>, &VectorKind) -> ApiResult<T>,
) -> ApiResult<Vec<(String, T)>> {
    let kind = |name: &str| schema.kind(schema.position(name)?);
    let is_document = |keys: &mut Object<'_>| {
        let model = keys.optional("model", |model| Ok(model.string().is_ok()))?;
        keys.ignore_rest();
        Ok(model == Some(true))
    };
    if !given.is_object() || (given.may_have("model") && given.object(is_document)?) {
        return Ok(vec![(String::new(), read(given, kind("")?)?)]);
    }
    given.object(|names| {
        let all: Vec<String> = names.keys().map(str::to_owned).collect();
        let read_one = |name: String| {
            let kind = kind(&name)?;
            names.required(&name, |value| read(value, kind)).map(|value| (name, value))
        };
        all.into_iter().map(read_one).collect()
    })
}

pub(super) fn stored(given: Input<'_>, kind: &VectorKind) -> ApiResult<Vector> {
    let narrow = |row: Input<'_>, config: &VectorConfig| {
        let (values, space) = (row.floats()?, config.space());
        space.check_query(&values)?;
        Ok(space.element.narrow(&values)?)
    };
    match kind {
        VectorKind::Dense(config) => narrow(given, config).map(Vector::Dense),
        VectorKind::Multi(config) => {
            let most = MAX_POINT_VECTOR_BYTES / config.space().vector_bytes();
            Ok(Vector::Multi(rows(given, most, |row| narrow(row, config))?.concat()))
        }
        _ => sparse(given, Bm25::document).map(Vector::Sparse),
    }
}

/// A point's id, or a vector of this kind.
pub(super) fn example(given: Input<'_>, kind: &VectorKind) -> ApiResult<Example> {
    if !given.is_list() && !given.is_object() {
        return given.id().map(Example::Point);
    }
    let example = match kind {
        VectorKind::Dense(_) => Example::Dense(given.floats()?),
        VectorKind::Multi(_) => Example::Multi(rows(given, MAX_EXAMPLE_ROWS, Input::floats)?),
        _ => Example::Sparse(sparse(given, Bm25::query)?),
    };
    kind.check_example(&example)?;
    Ok(example)
}

/// A plain list of numbers counts as one row.
fn rows<'a, T>(
    given: Input<'a>,
    most: usize,
    read: impl Fn(Input<'a>) -> ApiResult<T>,
) -> ApiResult<Vec<T>> {
    if given.is_list_of_lists() {
        return given.list(most, read);
    }
    Ok(vec![read(given)?])
}

/// Indices with their values, or a text for BM25.
fn sparse(given: Input<'_>, embed: fn(&Bm25, &str) -> Vec<(u32, f32)>) -> ApiResult<SparseVector> {
    if !given.is_object() {
        return Err(ApiError::bad_request("the vector is sparse: give \"indices\" and \"values\""));
    }
    given.object(|keys| {
        if let Some(model) = keys.optional("model", Input::string)? {
            if !["qdrant/bm25", "bm25"].iter().any(|known| model.eq_ignore_ascii_case(known)) {
                return Err(ApiError::bad_request(format_args!(
                    "inference by {model:?} is not supported; the only model is \"qdrant/bm25\""
                )));
            }
            let options =
                keys.optional("options", |options| Ok(Bm25::from_json(&options.text())?))?;
            let text = keys.required("text", Input::string)?;
            return Ok(SparseVector::new(embed(&options.unwrap_or_default(), &text))?);
        }
        let indices = keys.required("indices", |all| all.indices(MAX_SPARSE_VALUES))?;
        let values = keys.required("values", |all| all.numbers(MAX_SPARSE_VALUES))?;
        if indices.len() != values.len() {
            let (indices, values) = (indices.len(), values.len());
            return Err(ApiError::over_limit(format_args!(
                "{indices} indices have {values} values"
            )));
        }
        SparseVector::new(indices.into_iter().zip(values).collect()).map_err(ApiError::over_limit)
    })
}
