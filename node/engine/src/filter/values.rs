//! Orders and counts a generation's points by the values of one field.

use std::collections::BTreeMap;

use dvs_shared::{Error, OrderBy, OrderValue, PayloadPath, Result, Scalar, facet_values};
use roaring::RoaringBitmap;

use super::field::{IndexedField, Postings};
use super::index_file::FieldReader;
use super::stored::{SCANNED_PER_READ, StoredPoints};
use super::{Filters, keys};
use crate::generation::Generation;
use crate::slot::SlotSet;

/// A facet reads the payloads of fewer than one row in so many, and not the field's whole index.
const FACET_READS_ONE_IN: u64 = 1024;

impl Filters {
    /// The first groups of `among` that have an equal value, until their sizes add up to `limit`.
    /// The last group is whole. A point with several values is in each of their groups.
    pub fn first_in_order(
        &self,
        generation: &Generation,
        among: &SlotSet,
        order: &OrderBy,
        limit: usize,
    ) -> Result<Vec<(OrderValue, SlotSet)>> {
        let (store, fields) = (&generation.payloads, self.fields().unwrap_or_default());
        let points = StoredPoints { filters: self, generation, fields: &fields };
        let mut first = First { order, limit: limit as u64, groups: BTreeMap::new(), slots: 0 };
        let field = IndexedField::of_values(&order.key);
        for source in store.sources() {
            let (own, rows) = (store.among(source, among), source.payloads.file.records().into());
            // A walk passes about `rows / own` rows for each one that it keeps.
            let walked = first.limit.saturating_mul(rows).checked_div(own.len()).unwrap_or(0);
            let walk = |index: &mut FieldReader| {
                keys::in_order(order).iter().try_for_each(|range| {
                    index.walk(range, order.descending, |key, rows| {
                        let value = keys::order_value(key).filter(|&value| first.admits(value));
                        value
                            .map(|it| first.add(it, store.slots_of(source, &rows) & &own))
                            .is_some()
                    })
                })
            };
            if own.len() * SCANNED_PER_READ <= walked.min(rows)
                || points.with_index(&source.payloads, &field, walk).is_none()
            {
                points.for_each_payload(&own, |slot, payload| {
                    for value in order.values(payload) {
                        if first.admits(value) {
                            first.add(value, SlotSet::from_iter([slot]));
                        }
                    }
                    Ok(())
                })?;
            }
        }
        let groups = first.groups.into_iter();
        Ok(if order.descending { groups.rev().collect() } else { groups.collect() })
    }

    /// How many of `among` have each value at `path`.
    pub fn facet(
        &self,
        generation: &Generation,
        among: &SlotSet,
        path: &PayloadPath,
        most_values: usize,
    ) -> Result<BTreeMap<Scalar, u64>> {
        let (store, fields) = (&generation.payloads, self.fields().unwrap_or_default());
        let points = StoredPoints { filters: self, generation, fields: &fields };
        let (field, mut counts) = (IndexedField::of_values(path), BTreeMap::new());
        let mut add = |value, count| {
            *counts.entry(value).or_default() += count;
            if counts.len() > most_values {
                return Err(Error::invalid(format_args!(
                    "key {:?} has more than the limit of {most_values} distinct values",
                    path.to_string()
                )));
            }
            Ok(())
        };
        for source in store.sources() {
            let (own, payloads) = (store.among(source, among), &source.payloads);
            let slots_of = |rows: &RoaringBitmap| store.slots_of(source, rows) & &own;
            let count = |index: &mut FieldReader| count_keys(index, slots_of, most_values);
            let are_many = own.len() * FACET_READS_ONE_IN >= payloads.file.records().into();
            match are_many.then(|| points.with_index(payloads, &field, count)).flatten() {
                Some(found) => {
                    found.into_iter().try_for_each(|(value, count)| add(value, count))?
                }
                None => points.for_each_payload(&own, |_, payload| {
                    facet_values(path, payload).into_iter().try_for_each(|value| add(value, 1))
                })?,
            }
        }
        Ok(counts)
    }
}

/// The number of slots of each value in one index. It stops beyond `most_values`.
fn count_keys(
    index: &mut FieldReader,
    slots_of: impl Fn(&RoaringBitmap) -> SlotSet,
    most_values: usize,
) -> Result<BTreeMap<Scalar, u64>> {
    let (mut counts, mut respelled) = (BTreeMap::new(), BTreeMap::<_, SlotSet>::new());
    index.walk(&keys::scalars(), false, |key, rows| {
        let slots = slots_of(&rows);
        if let Some(value) = keys::scalar(key).filter(|_| !slots.is_empty()) {
            match value.respelled() {
                Some(usual) => *respelled.entry(usual).or_default() |= slots,
                None => _ = counts.insert(value, slots.len()),
            }
        }
        counts.len().max(respelled.len()) <= most_values
    })?;
    // A point that has a UUID in two spellings counts once.
    for (usual, mut slots) in respelled {
        slots |= slots_of(&index.rows(&[keys::of_scalar(&usual)], &|_| true)?);
        counts.insert(usual, slots.len());
    }
    Ok(counts)
}

/// The first groups of all that have been seen.
struct First<'a> {
    order: &'a OrderBy,
    limit: u64,
    groups: BTreeMap<OrderValue, SlotSet>,
    /// The sum of their sizes.
    slots: u64,
}

impl First<'_> {
    /// The value and the size of the last group.
    fn last(&self) -> Option<(OrderValue, u64)> {
        let mut groups = self.groups.iter();
        let last = if self.order.descending { groups.next() } else { groups.next_back() };
        last.map(|(value, slots)| (*value, slots.len()))
    }

    /// If it refuses a value, it also refuses all that come after it.
    fn admits(&self, value: OrderValue) -> bool {
        self.slots < self.limit
            || self.last().is_some_and(|(last, _)| self.order.compare(value, last).is_le())
    }

    fn add(&mut self, value: OrderValue, slots: SlotSet) {
        if slots.is_empty() {
            return;
        }
        let group = self.groups.entry(value).or_default();
        self.slots += slots.difference_len(group);
        *group |= slots;
        while let Some((last, size)) = self.last().filter(|it| self.slots - it.1 >= self.limit) {
            self.groups.remove(&last);
            self.slots -= size;
        }
    }
}
