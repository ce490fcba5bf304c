//! Exact search: every vector against every query, in one pass over the disk.

use dvs_shared::{Hit, Result, SearchCost};

use super::{Generation, Scope};
use crate::distance::Query;
use crate::io::PAGE_BYTES;
use crate::slot::Slot;
use crate::top_k::TopK;

/// A filter's matches are fetched singly if they are fewer than one slot in this many.
const SPARSE: u64 = 256;

impl Generation {
    /// The nearest `k` of `scope` to each query, and the cost of them all.
    pub fn search_exact(
        &self,
        queries: &[&[f32]],
        k: usize,
        scope: &Scope,
    ) -> Result<(Vec<Vec<Hit>>, SearchCost)> {
        let space = self.layout.model.space;
        let mut searches: Vec<_> =
            queries.iter().map(|query| (Query::new(space, query), TopK::new(k, &[]))).collect();
        let mut offer = |id, stored: &[u8]| {
            for (query, best) in &mut searches {
                best.offer(Hit { id, distance: query.distance(stored) });
            }
        };
        let is_live = |slot: &Slot| !scope.deleted.contains(*slot) && !self.dead.contains(*slot);
        let mut cost = SearchCost::default();
        match &scope.allowed {
            Some(allowed) if allowed.len() < u64::from(self.slots()) / SPARSE => {
                let mut slots: Vec<Slot> =
                    allowed.range(self.layout.all()).filter(is_live).collect();
                slots.sort_unstable();
                let mut spans = Vec::new();
                for slots in slots.chunks(1024) {
                    self.read(slots, false)?
                        .iter()
                        .for_each(|point| offer(point.id, &point.vector));
                    spans.clear();
                    spans.extend(slots.iter().map(|slot| {
                        let (first, segment) = self.layout.locate(*slot);
                        (first, segment.vectors.span(*slot - first))
                    }));
                    spans.dedup();
                    cost.vector_pages +=
                        spans.iter().map(|(_, span)| u64::from(span.pages)).sum::<u64>();
                }
            }
            allowed => {
                self.layout.for_each_vector(self.layout.all(), |slot, id, stored| {
                    if is_live(&slot)
                        && allowed.as_ref().is_none_or(|allowed| allowed.contains(slot))
                    {
                        offer(id, stored);
                    }
                    Ok(())
                })?;
                cost.vector_pages = self.bytes.vectors / PAGE_BYTES as u64;
            }
        }
        Ok((searches.into_iter().map(|(_, best)| best.finish()).collect(), cost))
    }
}
