//! A collection's vectors, as the command line shows, reads and sends them.
//!
//! Commands hold each point with its vectors packed, as the collection stores it. Only a plain
//! collection takes and gives such points; for any other they travel as records, which an older
//! server does not know.

use dvs_shared::{
    Client, Distance, Element, Fields, Load, NamedVector, Point, PointId, Record, Result, Schema,
    ScrollPage, ScrollRequest, VectorConfig, VectorKind,
};
use serde_json::{Value, json};

/// The shape of the first dense vector, as the JSON of `info` and `list` has it.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct FirstDense {
    pub dimension: Option<usize>,
    pub element: Option<Element>,
    pub metric: Option<Distance>,
}

impl FirstDense {
    pub fn of(schema: &Schema) -> Self {
        let first = schema.dense().next().map(|(_, config)| config);
        Self {
            dimension: first.map(|config| config.dimension),
            element: first.map(|config| config.space().element),
            metric: first.map(|config| config.distance),
        }
    }
}

/// Each vector's settings, for scripts.
pub fn as_json(schema: &Schema) -> Vec<Value> {
    let rows = |name: &str, kind: &str, config: &VectorConfig| {
        let VectorConfig { dimension, datatype, distance, .. } = config;
        json!({ "name": name, "kind": kind, "dimension": dimension, "element": datatype, "metric": distance })
    };
    let one = |NamedVector { name, kind, .. }: &NamedVector| match kind {
        VectorKind::Dense(config) => rows(name, "dense", config),
        VectorKind::Multi(config) => rows(name, "multi", config),
        VectorKind::Sparse(config) => {
            json!({ "name": name, "kind": "sparse", "idf": config.idf, "text_field": config.text_field })
        }
        _ => json!({ "name": name }),
    };
    schema.vectors().iter().map(one).collect()
}

/// One vector's settings, for people.
pub fn describe(NamedVector { name, kind, .. }: &NamedVector) -> String {
    let shape = |config: &VectorConfig| {
        let space = config.space();
        let metric = match config.distance {
            Distance::Manhattan => "manhattan".into(),
            _ => space.metric.to_string(),
        };
        format!("{} × {}, {metric}", space.dimension, space.element)
    };
    let settings = match kind {
        VectorKind::Dense(config) => shape(config),
        VectorKind::Multi(config) => format!("rows of {}", shape(config)),
        VectorKind::Sparse(config) if config.text_field.is_some() => "BM25".into(),
        VectorKind::Sparse(config) if config.idf => "sparse, with IDF".into(),
        other => other.to_string(),
    };
    if name.is_empty() { settings } else { format!("{name:?}: {settings}") }
}

/// All of them on one line.
pub fn describe_all(schema: &Schema) -> String {
    let all: Vec<_> = schema.vectors().iter().map(describe).collect();
    if all.is_empty() { "no vector".into() } else { all.join("; ") }
}

/// The uncompressed size of one point's dense vectors, if it has them all.
pub fn dense_bytes(schema: &Schema) -> u64 {
    schema.dense().map(|(_, config)| config.space().vector_bytes() as u64).sum()
}

fn fits_points(schema: &Schema, points: &[Point]) -> bool {
    schema.plain().is_some() && points.iter().all(|point| !point.vector.is_empty())
}

fn unpack(schema: &Schema, points: Vec<Point>) -> Result<Vec<Record>> {
    points.into_iter().map(|point| schema.unpack(point)).collect()
}

fn pack(schema: &Schema, records: Vec<Record>) -> Result<Vec<Point>> {
    records.into_iter().map(|record| schema.pack(record)).collect()
}

pub async fn push(load: &mut Load, schema: &Schema, points: Vec<Point>) -> Result<()> {
    if fits_points(schema, &points) {
        return load.push(points).await;
    }
    load.push_records(unpack(schema, points)?).await
}

pub async fn upsert(
    client: &Client,
    name: &str,
    schema: &Schema,
    points: Vec<Point>,
) -> Result<()> {
    if fits_points(schema, &points) {
        return client.upsert(name, points).await;
    }
    client.upsert_records(name, unpack(schema, points)?).await
}

pub async fn get(
    client: &Client,
    name: &str,
    schema: &Schema,
    ids: Vec<PointId>,
) -> Result<Vec<Point>> {
    if schema.plain().is_some() {
        return client.get(name, ids, Fields::ALL).await;
    }
    pack(schema, client.get_records(name, ids, Fields::ALL).await?)
}

pub async fn scroll(
    client: &Client,
    name: &str,
    schema: &Schema,
    request: ScrollRequest,
) -> Result<ScrollPage> {
    if schema.plain().is_some() || !request.fields.vector {
        return client.scroll(name, request).await;
    }
    let page = client.scroll_records(name, request).await?;
    Ok(ScrollPage { points: pack(schema, page.records)?, next: page.next })
}
