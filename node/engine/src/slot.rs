//! A point's number inside one generation.

/// A point's dense number inside one generation, shared by its code, vector and neighbour list.
///
/// The index's inner loops and bitmaps hold slots as plain `u32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Slot(pub u32);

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
