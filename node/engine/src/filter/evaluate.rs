//! Evaluates a condition over a whole generation, as operations on bitmaps.

use std::collections::HashMap;

use dvs_shared::{Condition, FieldCondition, Result};

use super::segments::{PayloadMatcher, SegmentFilters};
use crate::generation::Generation;
use crate::slot::SlotSet;

/// Reading one payload by itself costs about as much as this many in a scan.
const SCANNED_PER_READ: u64 = 64;

/// Payloads that are read, and held, at a time.
const READ_BATCH: usize = 64;

/// The live slots for which `condition` holds.
pub(super) fn matching(
    segments: &SegmentFilters,
    generation: &Generation,
    condition: &Condition,
) -> Result<SlotSet> {
    let mut conjuncts = Vec::new();
    flatten(condition, &mut conjuncts);
    let (cheap, costly): (Vec<_>, Vec<_>) = conjuncts
        .into_iter()
        .partition(|part| part.fields().into_iter().all(|field| segments.is_indexed(field)));

    // 1. Indexes and ids narrow the candidates down.
    let mut evaluation = Evaluation { segments, generation, read: HashMap::new() };
    let candidates = evaluation.all(cheap, generation.live())?;
    if costly.is_empty() || candidates.is_empty() {
        return Ok(candidates);
    }
    // 2. Payloads are read once for all the other fields.
    let fields = costly.iter().flat_map(|part| part.fields());
    let fields: Vec<_> = fields.filter(|field| !segments.is_indexed(field)).collect();
    let found = evaluation.read_payloads(&fields, &candidates)?;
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
    segments: &'a SegmentFilters,
    generation: &'a Generation,
    /// The fields that were tested on the payloads themselves. Right for the candidates only.
    read: HashMap<&'a FieldCondition, SlotSet>,
}

impl Evaluation<'_> {
    fn all<'c>(
        &self,
        all: impl IntoIterator<Item = &'c Condition>,
        among: SlotSet,
    ) -> Result<SlotSet> {
        all.into_iter().try_fold(among, |among, inner| self.holding(inner, &among))
    }

    /// Those of `among` for which `condition` holds.
    fn holding(&self, condition: &Condition, among: &SlotSet) -> Result<SlotSet> {
        if among.is_empty() {
            return Ok(SlotSet::new());
        }
        match condition {
            Condition::All(all) => self.all(all, among.clone()),
            Condition::NoneOf(all) => all.iter().try_fold(among.clone(), |left, inner| {
                self.holding(inner, &left).map(|holding| left - &holding)
            }),
            Condition::AtLeast(least, all) if *least > all.len() => Ok(SlotSet::new()),
            Condition::AtLeast(least, all) => {
                // `reached[n]` has the slots for which at least `n` conditions have held so far.
                let mut reached = vec![SlotSet::new(); least + 1];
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
            Condition::HasId(ids) => {
                let slots = self.generation.lookup(ids)?.into_iter().flatten();
                Ok(slots.filter(|slot| among.contains(*slot)).collect())
            }
            Condition::Field(field) => match self.read.get(field) {
                Some(slots) => Ok(slots & among),
                None => Ok(self.look_up(field)? & among),
            },
        }
    }

    fn look_up(&self, field: &FieldCondition) -> Result<SlotSet> {
        let mut slots = SlotSet::new();
        for (first, segment) in self.generation.segments() {
            let index = self.segments.index(segment, &field.path)?;
            slots |= index.passing(&field.test, first).expect("other tests were read");
        }
        Ok(slots)
    }

    fn read_payloads(
        &self,
        fields: &[&FieldCondition],
        candidates: &SlotSet,
    ) -> Result<Vec<SlotSet>> {
        let mut few = Vec::new();
        let mut found = vec![SlotSet::new(); fields.len()];
        for (first, segment) in self.generation.segments() {
            let range = segment.slots_from(first);
            let count = candidates.range_len(range);
            let scanned = if count * SCANNED_PER_READ < u64::from(segment.slots()) {
                self.segments.scanned(segment, fields)
            } else {
                Some(self.segments.scan(segment, fields)?)
            };
            match scanned {
                Some(scanned) => (found.iter_mut().zip(scanned))
                    .for_each(|(found, rows)| *found |= SlotSet::of_rows(first, &rows)),
                None => few.extend(candidates.range(range)),
            }
        }
        let mut read = vec![SlotSet::new(); fields.len()];
        let matcher = PayloadMatcher::new(fields);
        for batch in few.chunks(READ_BATCH) {
            for (&slot, payload) in batch.iter().zip(self.generation.payloads(batch)?) {
                matcher.test(payload.as_deref().unwrap_or_default(), |at| read[at].insert(slot));
            }
        }

        found.iter_mut().zip(read).for_each(|(found, slots)| *found |= slots);
        Ok(found)
    }
}
