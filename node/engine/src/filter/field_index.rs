//! The index of one payload field in one segment: for each value, the rows that have it.
//!
//! It holds values of every type, whatever type the index was declared with, so that it always
//! agrees with [`FieldTest::passes`].

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Range;

use dvs_shared::{FieldTest, Interval, Scalar};
use roaring::RoaringBitmap;
use serde_json::{Number, Value};

use crate::slot::{Slot, SlotSet};

/// Distinct values in order, and the rows of each, one list after the other.
struct Column<T> {
    values: Vec<T>,
    /// Where each value's rows start, and at last where they all end.
    starts: Vec<usize>,
    rows: Vec<u32>,
}

impl<T: PartialOrd> Column<T> {
    fn new(mut entries: Vec<(T, u32)>) -> Self {
        // JSON has no NaN, so all values are comparable.
        entries.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        let (mut values, mut starts) = (Vec::new(), Vec::new());
        let mut rows = Vec::with_capacity(entries.len());
        for (value, row) in entries {
            if values.last() != Some(&value) {
                values.push(value);
                starts.push(rows.len());
            }
            rows.push(row);
        }
        starts.push(rows.len());
        values.shrink_to_fit();
        starts.shrink_to_fit();
        Self { values, starts, rows }
    }

    fn rows_of(&self, values: Range<usize>) -> &[u32] {
        &self.rows[self.starts[values.start]..self.starts[values.end]]
    }

    /// The values that `place`, which rises with the value, calls equal.
    fn find(&self, place: impl Fn(&T) -> Ordering) -> Range<usize> {
        let start = self.values.partition_point(|value| place(value).is_lt());
        start..start + self.values[start..].partition_point(|value| place(value).is_eq())
    }

    fn size_bytes(&self) -> usize {
        size_of_val(&self.values[..]) + size_of_val(&self.starts[..]) + size_of_val(&self.rows[..])
    }
}

/// Takes a field's values, row by row.
#[derive(Default)]
pub(super) struct FieldIndexBuilder {
    scalars: Vec<(Scalar, u32)>,
    floats: Vec<(f64, u32)>,
    structured: Vec<u32>,
    null: RoaringBitmap,
    present: RoaringBitmap,
}

impl FieldIndexBuilder {
    pub fn push(&mut self, row: u32, value: &Value) {
        if FieldTest::IsPresent.passes(value) {
            self.present.insert(row);
        }
        for element in FieldTest::elements(value) {
            match (Scalar::of(element), element.as_f64()) {
                (Some(scalar), _) => self.scalars.push((scalar, row)),
                (None, Some(float)) => self.floats.push((float, row)),
                (None, None) if element.is_null() => _ = self.null.insert(row),
                (None, None) => self.structured.push(row),
            }
        }
    }

    pub fn finish(self) -> FieldIndex {
        let Self { scalars, floats, structured, null, mut present } = self;
        present.optimize();
        let (scalars, floats) = (Column::new(scalars), Column::new(floats));
        let text = |value: &Scalar| if let Scalar::Keyword(text) = value { text.len() } else { 0 };
        let size_bytes = scalars.size_bytes()
            + scalars.values.iter().map(text).sum::<usize>()
            + floats.size_bytes()
            + size_of_val(&structured[..])
            + null.serialized_size()
            + present.serialized_size();
        FieldIndex { scalars, floats, structured, null, present, size_bytes }
    }
}

/// Rows count from the start of the segment.
pub(super) struct FieldIndex {
    scalars: Column<Scalar>,
    floats: Column<f64>,
    /// Rows with an object, or with an array inside an array.
    structured: Vec<u32>,
    null: RoaringBitmap,
    present: RoaringBitmap,
    size_bytes: usize,
}

impl FieldIndex {
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Whether [`FieldIndex::passing`] has an answer.
    pub fn can_answer(test: &FieldTest) -> bool {
        !matches!(test, FieldTest::Words(_) | FieldTest::Nested(_))
    }

    /// The slots that pass `test`, in a generation where the segment starts at `first`.
    pub fn passing(&self, test: &FieldTest, first: Slot) -> Option<SlotSet> {
        let lists = match test {
            FieldTest::OneOf(set) => {
                set.iter().map(|value| self.scalars.rows_of(self.position(value))).collect()
            }
            FieldTest::Except(set) => self.except(set),
            FieldTest::Within(interval) => self.within(interval),
            FieldTest::IsNull => return Some(SlotSet::of_rows(first, &self.null)),
            FieldTest::IsPresent => return Some(SlotSet::of_rows(first, &self.present)),
            FieldTest::Words(_) | FieldTest::Nested(_) => return None,
        };
        Some(union(&lists, first))
    }

    fn position(&self, wanted: &Scalar) -> Range<usize> {
        self.scalars.find(|value| value.cmp(wanted))
    }

    fn except(&self, set: &BTreeSet<Scalar>) -> Vec<&[u32]> {
        let mut lists = vec![&self.floats.rows[..], &self.structured[..]];
        let mut next = 0;
        for left_out in set.iter().map(|value| self.position(value)) {
            lists.push(self.scalars.rows_of(next..left_out.start));
            next = left_out.end;
        }
        lists.push(self.scalars.rows_of(next..self.scalars.values.len()));
        lists
    }

    fn within(&self, interval: &Interval) -> Vec<&[u32]> {
        // Each value came from a `Number`, so it converts back.
        let place = |number: Option<Number>| number.map_or(Ordering::Less, |n| interval.place(&n));
        let integers = self.scalars.find(|value| match value {
            Scalar::Bool(_) => Ordering::Less,
            Scalar::Integer(integer) => place(Number::from_i128(*integer)),
            Scalar::Keyword(_) => Ordering::Greater,
        });
        let floats = self.floats.find(|float| place(Number::from_f64(*float)));
        vec![self.scalars.rows_of(integers), self.floats.rows_of(floats)]
    }
}

/// The lists are in no common order. Few rows are sorted, and many go through a plain bit set.
fn union(lists: &[&[u32]], first: Slot) -> SlotSet {
    let rows = || lists.iter().flat_map(|list| list.iter().copied());
    let count: usize = lists.iter().map(|list| list.len()).sum();
    let Some(highest) = rows().max() else { return SlotSet::new() };
    if count < highest as usize / 512 {
        let mut sorted: Vec<_> = rows().map(|row| first + row).collect();
        sorted.sort_unstable();
        return sorted.into_iter().collect();
    }
    let skew = first.0 % 8;
    let mut bits = vec![0_u8; (highest + skew) as usize / 8 + 1];
    rows().map(|row| (row + skew) as usize).for_each(|bit| bits[bit / 8] |= 1 << (bit % 8));
    SlotSet::of_bits(Slot(first.0 - skew), &bits)
}

#[cfg(test)]
mod tests {
    use dvs_shared::Filter;
    use serde_json::json;

    use super::*;

    #[test]
    fn the_index_agrees_with_the_test_of_each_value() {
        let kinds = json!([
            null,
            [],
            [null],
            true,
            false,
            0,
            1,
            -3,
            u64::MAX,
            1.0,
            -0.0,
            2.5,
            "a",
            "b",
            "",
            {},
            [[1]],
            [1, "a"],
            [2.5, null, 7],
            ["b", "b"]
        ]);
        let kinds = kinds.as_array().unwrap();
        // A long run of absent values makes small answers take the sorting path.
        let values: Vec<(u32, &Value)> =
            (0..60).chain([90_000]).zip(kinds.iter().cycle()).collect();
        let mut builder = FieldIndexBuilder::default();
        values.iter().for_each(|(row, value)| builder.push(*row, value));
        let index = builder.finish();

        let tests = json!([
            {"match": {"value": 1}}, {"match": {"value": true}}, {"match": {"any": ["a", "", "z"]}},
            {"match": {"any": []}}, {"match": {"except": ["a", 1, 5, "zz"]}},
            {"match": {"except": []}}, {"range": {}}, {"range": {"gte": 0, "lt": 2.5}},
            {"range": {"gt": 0.0}}, {"range": {"gt": 5, "lt": 1}}, {"range": {"lte": -0.0}},
            {"is_null": true}, {"is_empty": false}
        ]);
        for mut condition in tests.as_array().unwrap().iter().cloned() {
            condition["key"] = json!("k");
            let filter = Filter::from_json(&json!({"must": condition}).to_string()).unwrap();
            let test = &filter.condition().fields()[0].test;
            for first in [Slot(0), Slot(65_531)] {
                let passing = values.iter().filter(|(_, value)| test.passes(value));
                let expected: SlotSet = passing.map(|&(row, _)| first + row).collect();
                assert_eq!(index.passing(test, first), Some(expected), "{condition}");
            }
        }
    }
}
