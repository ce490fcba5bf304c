//! A point's number inside one generation, and ranges and sets of such numbers.
//!
//! A *row* is a plain `u32` that counts from the start of something smaller, such as a segment.
//! Subtracting the first slot gives a row, and adding a row to it gives a slot again.

use std::fmt;
use std::ops::{Add, BitAnd, BitOr, BitOrAssign, BitXor, Range, Sub};

use bytemuck::{Pod, Zeroable};
use rayon::prelude::*;
use roaring::RoaringBitmap;

/// A point's dense number inside one generation, shared by its code, vector and neighbour list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Slot(pub u32);

impl Add<u32> for Slot {
    type Output = Self;

    #[inline]
    fn add(self, rows: u32) -> Self {
        Self(self.0 + rows)
    }
}

impl Sub for Slot {
    type Output = u32;

    #[inline]
    fn sub(self, first: Self) -> u32 {
        self.0 - first.0
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A slot as the files name it. It stays the same from one consolidation to the next, also when
/// GC closes up the slots before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct StoredSlot(pub u32);

/// Consecutive slots, without `end`. A `Range<Slot>` could not be iterated on stable Rust.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SlotRange {
    pub start: Slot,
    pub end: Slot,
}

impl SlotRange {
    /// The slots of `rows`, which count from `first`.
    #[inline]
    pub fn of_rows(first: Slot, rows: Range<u32>) -> Self {
        Self { start: first + rows.start, end: first + rows.end }
    }

    /// The inverse of [`SlotRange::of_rows`].
    #[inline]
    pub fn rows_from(self, first: Slot) -> Range<u32> {
        self.start - first..self.end - first
    }

    #[inline]
    pub fn numbers(self) -> Range<u32> {
        self.start.0..self.end.0
    }

    #[inline]
    pub fn len(self) -> usize {
        self.numbers().len()
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> {
        self.numbers().map(Slot)
    }

    pub fn par_iter(self) -> impl IndexedParallelIterator<Item = Slot> {
        self.numbers().into_par_iter().map(Slot)
    }
}

/// The set of `numbers`, which are in any order. Few are sorted, and many go through plain bits.
pub(crate) fn bitmap_of(mut numbers: Vec<u32>) -> RoaringBitmap {
    let (lowest, highest) = (numbers.iter().copied().min(), numbers.iter().copied().max());
    let Some((lowest, highest)) = lowest.zip(highest) else {
        return RoaringBitmap::new();
    };
    if numbers.len() < (highest - lowest) as usize / 512 {
        numbers.sort_unstable();
        return numbers.into_iter().collect();
    }
    let first = lowest / 8 * 8;
    let mut bits = vec![0_u8; (highest - first) as usize / 8 + 1];
    numbers.iter().map(|it| (it - first) as usize).for_each(|bit| bits[bit / 8] |= 1 << (bit % 8));
    RoaringBitmap::from_lsb0_bytes(first, &bits)
}

/// A compressed set of slots.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SlotSet(RoaringBitmap);

impl SlotSet {
    pub fn new() -> Self {
        Self::default()
    }

    /// The slots of `rows`, which count from `first`.
    pub fn of_rows(first: Slot, rows: &RoaringBitmap) -> Self {
        match first {
            Slot(0) => Self(rows.clone()),
            _ => Self(bitmap_of(rows.iter().map(|row| first.0 + row).collect())),
        }
    }

    /// Adds the slots of `rows`, in a time that goes with the number of their stretches.
    pub fn add_rows(&mut self, first: Slot, rows: &RoaringBitmap) {
        let mut rows = rows.iter();
        while let Some(stretch) = rows.next_range() {
            self.0.insert_range(first.0 + stretch.start()..=first.0 + stretch.end());
        }
    }

    pub fn numbers(&self) -> &RoaringBitmap {
        &self.0
    }

    pub fn of_numbers(numbers: RoaringBitmap) -> Self {
        Self(numbers)
    }

    pub fn into_numbers(self) -> RoaringBitmap {
        self.0
    }

    /// Reads the portable format of roaring bitmaps.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        RoaringBitmap::deserialize_from(bytes).ok().map(Self)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        self.0.serialize_into(out).expect("writing to a vector cannot fail");
    }

    pub fn size_bytes(&self) -> usize {
        self.0.serialized_size()
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.0.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0.contains(slot.0)
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0.insert(slot.0);
    }

    pub fn remove(&mut self, slot: Slot) {
        self.0.remove(slot.0);
    }

    pub fn nth(&self, rank: u64) -> Option<Slot> {
        self.0.select(rank.try_into().ok()?).map(Slot)
    }

    pub fn last(&self) -> Option<Slot> {
        self.0.max().map(Slot)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.0.iter().map(Slot)
    }

    #[inline]
    pub fn range(&self, slots: SlotRange) -> impl Iterator<Item = Slot> {
        self.0.range(slots.numbers()).map(Slot)
    }

    pub fn range_len(&self, slots: SlotRange) -> u64 {
        self.0.range_cardinality(slots.numbers())
    }

    pub fn difference_len(&self, other: &Self) -> u64 {
        self.0.difference_len(&other.0)
    }

    pub fn is_disjoint(&self, other: &Self) -> bool {
        self.0.is_disjoint(&other.0)
    }
}

impl From<SlotRange> for SlotSet {
    fn from(slots: SlotRange) -> Self {
        let mut all = RoaringBitmap::new();
        all.insert_range(slots.numbers());
        Self(all)
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        Self(bitmap_of(slots.into_iter().map(|slot| slot.0).collect()))
    }
}

impl BitOrAssign for SlotSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// An owned set on the left is changed in place, as a bitmap is.
macro_rules! set_operator {
    ($operator:ident, $method:ident) => {
        impl $operator<&SlotSet> for SlotSet {
            type Output = SlotSet;

            fn $method(self, other: &SlotSet) -> SlotSet {
                SlotSet(self.0.$method(&other.0))
            }
        }

        impl $operator<&SlotSet> for &SlotSet {
            type Output = SlotSet;

            fn $method(self, other: &SlotSet) -> SlotSet {
                SlotSet((&self.0).$method(&other.0))
            }
        }
    };
}

set_operator!(BitAnd, bitand);
set_operator!(BitOr, bitor);
set_operator!(BitXor, bitxor);
set_operator!(Sub, sub);

/// The most points in one shard, counting the deleted ones that GC has not yet removed.
pub const MAX_SHARD_POINTS: u64 = 1 << 31;

/// Refuses more slots than a shard can have.
pub(crate) fn checked_slots(slots: u64) -> dvs_shared::Result<u32> {
    if slots > MAX_SHARD_POINTS {
        return Err(dvs_shared::Error::invalid(format_args!(
            "a shard holds at most {MAX_SHARD_POINTS} points: use more shards"
        )));
    }
    Ok(slots as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_takes_a_billion_slots_and_refuses_more_than_its_limit() {
        assert_eq!(checked_slots(1_000_000_000), Ok(1_000_000_000));
        assert_eq!(checked_slots(MAX_SHARD_POINTS), Ok(1 << 31));
        assert!(checked_slots(MAX_SHARD_POINTS + 1).is_err() && checked_slots(1 << 32).is_err());
    }
}
