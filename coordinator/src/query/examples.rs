//! Turns a target into one that a shard can score by: with vectors for ids, and with no average.

use std::collections::BTreeMap;

use dvs_shared::transport::until;
use dvs_shared::{
    Distance, Error, Example, Fields, PointId, Query, Result, SparseVector, Target, VectorKind,
};

use super::{Runner, Scope};
use crate::read;

impl Runner<'_> {
    /// The points of this collection that it names are excluded from `scope`.
    pub(super) async fn resolve(
        &self,
        query: &Query,
        mut target: Target,
        scope: &mut Scope,
    ) -> Result<Target> {
        let kind = self.schema.kind(self.schema.position(&query.using)?)?;
        let is_average = matches!(target, Target::Average { .. });
        let mut examples = target.examples_mut();
        let ids: Vec<PointId> = examples.iter().filter_map(|it| id_of(it)).collect();
        if !ids.is_empty() {
            let (route, name) = match &query.lookup {
                Some(lookup) => (
                    self.route
                        .router
                        .route(&until(self.route.deadline), &lookup.collection)
                        .await?,
                    lookup.vector.as_ref().unwrap_or(&query.using),
                ),
                None => (self.route.clone(), &query.using),
            };
            if route.collection.id == self.route.collection.id {
                scope.excluded.extend(&ids);
            }
            let schema = route.config().schema();
            let position = schema.position(name)?;
            let points = read::get(route, ids, Fields { vector: true, payload: false }).await?;
            for example in &mut examples {
                let Some(id) = id_of(example) else { continue };
                // Clients look for these very words.
                let missing = || Error::not_found(format_args!("No point with id {id} found"));
                let point = points.iter().find(|point| point.id == id).ok_or_else(missing)?;
                let lacking =
                    || Error::not_found(format_args!("point {id} has no vector named {name:?}"));
                let part = schema.parts(&point.vector).find(|part| part.position == position);
                **example = example_of(
                    schema.kind(position)?,
                    part.ok_or_else(lacking)?.bytes,
                    is_average,
                )?;
            }
        }
        examples.into_iter().try_for_each(|example| kind.check_example(example))?;
        let Target::Average { positive, negative } = target else { return Ok(target) };
        let mean = average(&positive, &negative)?;
        kind.check_example(&mean).map(|()| Target::Nearest(mean))
    }
}

fn id_of(example: &Example) -> Option<PointId> {
    if let Example::Point(id) = example { Some(*id) } else { None }
}

/// A stored vector as an example. Under cosine its length means nothing, so for an average it can
/// be `normalized`.
pub(super) fn example_of(kind: &VectorKind, stored: &[u8], normalized: bool) -> Result<Example> {
    let (VectorKind::Dense(config) | VectorKind::Multi(config)) = kind else {
        return SparseVector::from_stored(stored).map(Example::Sparse);
    };
    let mut values = config.space().widen(stored);
    if normalized && config.distance == Distance::Cosine {
        for row in values.chunks_mut(config.dimension) {
            let length = row.iter().map(|&it| f64::from(it).powi(2)).sum::<f64>().sqrt();
            row.iter_mut()
                .for_each(|it| *it = (f64::from(*it) / length.max(f64::MIN_POSITIVE)) as f32);
        }
    }
    Ok(match kind {
        VectorKind::Multi(_) => {
            Example::Multi(values.chunks(config.dimension).map(Vec::from).collect())
        }
        _ => Example::Dense(values),
    })
}

/// The mean of `positive`, moved by as much again as it is from that of `negative`. Multivectors
/// have no mean: their rows are put together, the negative ones negated.
fn average(positive: &[Example], negative: &[Example]) -> Result<Example> {
    let own = if negative.is_empty() { 1.0 } else { 2.0 } / positive.len() as f64;
    let weighted = positive.iter().map(|it| (own, it));
    let weighted = weighted.chain(negative.iter().map(|it| (-1.0 / negative.len() as f64, it)));
    let (mut dense, mut sparse, mut multi) = (Vec::new(), BTreeMap::new(), Vec::new());
    for (weight, example) in weighted {
        match example {
            Example::Dense(values) => {
                dense.resize(values.len(), 0.0);
                dense.iter_mut().zip(values).for_each(|(sum, it)| *sum += weight * f64::from(*it));
            }
            Example::Sparse(vector) => {
                for &(index, value) in vector.entries() {
                    *sparse.entry(index).or_insert(0.0) += weight * f64::from(value);
                }
            }
            Example::Multi(rows) => {
                let sign = weight.signum() as f32;
                multi.extend(rows.iter().map(|row| row.iter().map(|it| sign * it).collect()));
            }
            _ => {}
        }
    }
    Ok(match positive.first() {
        Some(Example::Dense(_)) => Example::Dense(dense.into_iter().map(|it| it as f32).collect()),
        Some(Example::Multi(_)) => Example::Multi(multi),
        _ => {
            let entries = sparse.into_iter().map(|(index, value)| (index, value as f32));
            Example::Sparse(SparseVector::new(entries.collect())?)
        }
    })
}
