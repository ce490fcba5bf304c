//! Evaluates a condition over many points at once, as operations on bitmaps.

use std::collections::HashMap;
use std::rc::Rc;

use dvs_shared::{
    Condition, FieldCondition, FieldTest, PayloadKeys, PayloadPath, PointId, Result, Scalar, Slice,
};
use itertools::Itertools;
use roaring::RoaringBitmap;

use super::cache::Cache;
use super::field::{Found, is_exact};

/// The most RAM in which one evaluation keeps lookups, for the conditions that a filter repeats.
const LOOKUPS_BYTES: usize = 32 << 20;

/// Numbered points: a generation's slots, or the buffer's rows.
pub(crate) trait Points {
    /// Whether [`Points::look_up`] can answer.
    fn is_indexed(&self, field: &FieldCondition) -> bool;
    fn look_up(&self, field: &FieldCondition) -> Result<Found>;
    /// Those of `candidates` for which `field` holds. It reads no other payloads.
    fn confirm(&self, field: &FieldCondition, candidates: RoaringBitmap) -> Result<RoaringBitmap>;
    fn with_ids(&self, ids: &[PointId]) -> Result<RoaringBitmap>;
    /// Those whose extras have a part at `position`.
    fn with_extra(&self, position: u8) -> RoaringBitmap;
    /// Right for `candidates` only.
    fn in_slice(&self, slice: Slice, candidates: &RoaringBitmap) -> Result<RoaringBitmap>;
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
    let (mut cheap, costly): (Vec<_>, Vec<_>) = conjuncts
        .into_iter()
        .partition(|part| part.fields().into_iter().all(|field| points.is_indexed(field)));

    // 1. Indexes and ids narrow the candidates down. What may need payloads for that comes last.
    cheap.sort_by_cached_key(|part| !part.fields().iter().all(|field| is_exact(&field.test)));
    let mut evaluation =
        Evaluation { points, read: HashMap::new(), lookups: Cache::new(LOOKUPS_BYTES) };
    let candidates = evaluation.all(cheap, among)?;
    if costly.is_empty() || candidates.is_empty() {
        return Ok(candidates);
    }
    // 2. Payloads are read once for all the other fields.
    let fields = costly.iter().flat_map(|part| part.fields());
    let fields: Vec<_> = fields.filter(|field| !points.is_indexed(field)).unique().collect();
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
    lookups: Cache<&'a FieldCondition, Rc<Found>>,
}

impl<'a> Evaluation<'a> {
    fn all(
        &mut self,
        all: impl IntoIterator<Item = &'a Condition>,
        among: RoaringBitmap,
    ) -> Result<RoaringBitmap> {
        all.into_iter().try_fold(among, |among, inner| self.holding(inner, &among))
    }

    /// Those of `among` for which `condition` holds.
    fn holding(
        &mut self,
        condition: &'a Condition,
        among: &RoaringBitmap,
    ) -> Result<RoaringBitmap> {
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
            Condition::HasVector(_) => Ok(RoaringBitmap::new()),
            Condition::HasExtra(position) => Ok(self.points.with_extra(*position) & among),
            Condition::Slice(slice) => Ok(self.points.in_slice(*slice, among)? & among),
            Condition::Field(field) => match self.read.get(field) {
                Some(found) => Ok(found & among),
                None => self.by_index(field, among),
            },
        }
    }

    fn by_index(
        &mut self,
        field: &'a FieldCondition,
        among: &RoaringBitmap,
    ) -> Result<RoaringBitmap> {
        let found = match self.lookups.get(&field) {
            Some(found) => Rc::clone(found),
            None => {
                let found = Rc::new(self.points.look_up(field)?);
                let size_bytes = found.passing.serialized_size() + found.unsure.serialized_size();
                self.lookups.insert(field, Rc::clone(&found), size_bytes);
                found
            }
        };
        let (passing, unsure) = (&found.passing & among, &found.unsure & among);
        Ok(if unsure.is_empty() {
            passing
        } else {
            passing | self.points.confirm(field, unsure)?
        })
    }
}

/// Tests payloads, one after the other, against several distinct conditions.
pub(crate) struct PayloadMatcher<'a> {
    /// The places of the matches of one value. A filter may have thousands on a few paths.
    by_value: HashMap<&'a PayloadPath, HashMap<&'a Scalar, usize>>,
    others: Vec<(usize, &'a FieldCondition)>,
    keys: PayloadKeys,
    /// For each condition, the points for which it has held.
    pub found: Vec<RoaringBitmap>,
}

impl<'a> PayloadMatcher<'a> {
    pub fn new(fields: &[&'a FieldCondition]) -> Self {
        let (mut by_value, mut others) = (HashMap::<_, HashMap<_, _>>::new(), Vec::new());
        for (at, &field) in fields.iter().enumerate() {
            match &field.test {
                FieldTest::OneOf(set) if set.len() == 1 => {
                    by_value.entry(&field.path).or_default().extend(set.iter().zip([at]));
                }
                _ => others.push((at, field)),
            }
        }
        let keys = PayloadKeys::of(fields.iter().map(|field| &field.path));
        Self { by_value, others, keys, found: vec![RoaringBitmap::new(); fields.len()] }
    }

    pub fn test(&mut self, point: u32, payload: Option<&[u8]>) {
        let payload = self.keys.parse(payload);
        for (path, places) in &self.by_value {
            path.any(&payload, |value| {
                for scalar in FieldTest::elements(value).iter().filter_map(Scalar::of) {
                    if let Some(&at) = places.get(&scalar) {
                        self.found[at].insert(point);
                    }
                }
                false
            });
        }
        for (at, _) in self.others.iter().filter(|(_, field)| field.holds(&payload)) {
            self.found[*at].insert(point);
        }
    }
}
