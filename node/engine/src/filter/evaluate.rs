//! Evaluates a condition over many points at once, as operations on bitmaps.

use std::collections::HashMap;

use dvs_shared::{Condition, FieldCondition, PayloadKeys, PointId, Result};
use roaring::RoaringBitmap;

/// Numbered points: a generation's slots, or the buffer's rows.
pub(crate) trait Points {
    /// Whether [`Points::look_up`] can answer.
    fn is_indexed(&self, field: &FieldCondition) -> bool;
    fn look_up(&self, field: &FieldCondition) -> Result<RoaringBitmap>;
    fn with_ids(&self, ids: &[PointId]) -> Result<RoaringBitmap>;
    /// For each of `fields`, the points for which it holds. Right for `candidates` only.
    fn read_payloads(
        &self,
        fields: &[&FieldCondition],
        candidates: &RoaringBitmap,
    ) -> Result<Vec<RoaringBitmap>>;
}

/// Those of `among` for which `condition` holds.
pub(crate) fn matching(
    points: &dyn Points,
    condition: &Condition,
    among: RoaringBitmap,
) -> Result<RoaringBitmap> {
    let mut conjuncts = Vec::new();
    flatten(condition, &mut conjuncts);
    let (cheap, costly): (Vec<_>, Vec<_>) = conjuncts
        .into_iter()
        .partition(|part| part.fields().into_iter().all(|field| points.is_indexed(field)));

    // 1. Indexes and ids narrow the candidates down.
    let mut evaluation = Evaluation { points, read: HashMap::new() };
    let candidates = evaluation.all(cheap, among)?;
    if costly.is_empty() || candidates.is_empty() {
        return Ok(candidates);
    }
    // 2. Payloads are read once for all the other fields.
    let fields = costly.iter().flat_map(|part| part.fields());
    let fields: Vec<_> = fields.filter(|field| !points.is_indexed(field)).collect();
    let found = points.read_payloads(&fields, &candidates)?;
    evaluation.read = fields.into_iter().zip(found).collect();
    evaluation.all(costly, candidates)
}

fn flatten<'a>(condition: &'a Condition, conjuncts: &mut Vec<&'a Condition>) {
    match condition {
        Condition::All(all) => all.iter().for_each(|inner| flatten(inner, conjuncts)),
        _ => conjuncts.push(condition),
    }
}

struct Evaluation<'a> {
    points: &'a dyn Points,
    /// The fields that were tested on the payloads themselves. Right for the candidates only.
    read: HashMap<&'a FieldCondition, RoaringBitmap>,
}

impl Evaluation<'_> {
    fn all<'c>(
        &self,
        all: impl IntoIterator<Item = &'c Condition>,
        among: RoaringBitmap,
    ) -> Result<RoaringBitmap> {
        all.into_iter().try_fold(among, |among, inner| self.holding(inner, &among))
    }

    /// Those of `among` for which `condition` holds.
    fn holding(&self, condition: &Condition, among: &RoaringBitmap) -> Result<RoaringBitmap> {
        if among.is_empty() {
            return Ok(RoaringBitmap::new());
        }
        match condition {
            Condition::All(all) => self.all(all, among.clone()),
            Condition::NoneOf(all) => all.iter().try_fold(among.clone(), |left, inner| {
                self.holding(inner, &left).map(|holding| left - &holding)
            }),
            Condition::AtLeast(least, all) if *least > all.len() => Ok(RoaringBitmap::new()),
            Condition::AtLeast(least, all) => {
                // `reached[n]` has the points for which at least `n` conditions have held so far.
                let mut reached = vec![RoaringBitmap::new(); least + 1];
                reached[0] = among.clone();
                for inner in all {
                    let holding = self.holding(inner, among)?;
                    for count in (0..*least).rev() {
                        let more = &reached[count] & &holding;
                        reached[count + 1] |= more;
                    }
                }
                Ok(reached.swap_remove(*least))
            }
            Condition::HasId(ids) => Ok(self.points.with_ids(ids)? & among),
            Condition::Field(field) => match self.read.get(field) {
                Some(found) => Ok(found & among),
                None => Ok(self.points.look_up(field)? & among),
            },
        }
    }
}

/// Tests payloads, one after the other, against several conditions.
pub(crate) struct PayloadMatcher<'a> {
    fields: &'a [&'a FieldCondition],
    keys: PayloadKeys,
    /// For each condition, the points for which it has held.
    pub found: Vec<RoaringBitmap>,
}

impl<'a> PayloadMatcher<'a> {
    pub fn new(fields: &'a [&'a FieldCondition]) -> Self {
        let keys = PayloadKeys::of(fields.iter().map(|field| &field.path));
        Self { fields, keys, found: vec![RoaringBitmap::new(); fields.len()] }
    }

    pub fn test(&mut self, point: u32, payload: Option<&[u8]>) {
        let payload = self.keys.parse(payload);
        for (field, found) in self.fields.iter().zip(&mut self.found) {
            if field.holds(&payload) {
                found.insert(point);
            }
        }
    }
}
