//! Join: the newest runs become one, so that searches and lookups visit few.

use std::sync::Arc;

use dvs_shared::Result;

use super::renumber::{Renumbering, members};
use super::rewrite::{Rewrite, copy_edits};
use crate::generation::{Generation, Run, RunFiles, SlotList};
use crate::ids::IdWriter;
use crate::io::{FileKind, Folder, Output};
use crate::job::JobContext;
use crate::quantize::Sketcher;
use crate::slot::{Slot, SlotRange, SlotSet};

/// Runs are joined this many at a time, or more.
const FAN_IN: usize = 4;

/// With this many, the newest are joined whatever their sizes.
const MANY_RUNS: usize = 12;

/// A deleted slot costs this many times less to copy than a point or a payload.
const DELETES_PER_POINT: u64 = 64;

/// How many of the newest `runs` should be joined.
pub(crate) fn runs_to_join(runs: &[Run]) -> Option<usize> {
    let size =
        |run: &Run| (run.slots.len() as u64 + run.edited) * DELETES_PER_POINT + run.deleted();
    tier(&runs.iter().map(size).collect::<Vec<_>>())
}

/// A run joins once the newer ones together are three times its size. So a point is copied a
/// logarithmic number of times between its flush and its consolidation.
fn tier(sizes: &[u64]) -> Option<usize> {
    let is_outweighed = |&count: &usize| {
        let (oldest, newer) = (sizes[sizes.len() - count], &sizes[sizes.len() - count + 1..]);
        (FAN_IN as u64 - 1) * oldest <= newer.iter().sum::<u64>()
    };
    (FAN_IN..=sizes.len())
        .rev()
        .find(is_outweighed)
        .or((sizes.len() >= MANY_RUNS).then_some(FAN_IN))
}

/// `old`, with its newest `count` runs as one.
pub(crate) fn join(
    folder: &Folder,
    old: &Generation,
    count: usize,
    job: &JobContext,
) -> Result<Rewrite> {
    let (mut output, mut files) = (Output::new(folder), old.files().clone());
    let (runs, joined) =
        (&old.runs[old.runs.len() - count..], files.runs.split_off(old.runs.len() - count));
    let first = runs[0].slots.start;
    let segments = old.segments().map(|(first, segment)| segment.slots_from(first));
    let copied: Vec<SlotRange> = segments.filter(|slots| slots.start >= first).collect();
    let sketcher = Sketcher::new(old.layout.model.codebook());
    let new = Renumbering::new(old, &copied, members(old, &copied, &old.dead), &sketcher);
    let mut run = RunFiles {
        segments: new.copy_points(&mut output, (old, &old.layout.cells), (job, 0.9))?,
        ..RunFiles::default()
    };
    if !run.segments.is_empty() {
        let file = *run.ids.insert(output.allocate(FileKind::Ids));
        let mut writer = IdWriter::create(folder, file, new.slots - first.0)?;
        for entry in old.ids_among(first, None) {
            entry.and_then(|(id, slot)| writer.push(id, Slot(new.of(slot) - first)))?;
        }
        writer.finish(&SlotSet::new())?;
    }

    // What the runs did to each other's points is now in the segments.
    let end = old.gaps.stored(first);
    let deletes = runs.iter().flat_map(|run| &run.deletes).flat_map(|list| &list.slots);
    let mut deletes: Vec<_> = deletes.copied().filter(|&slot| slot < end).collect();
    deletes.sort_unstable();
    run.deletes = SlotList::write(&mut output, &deletes)?;

    let mut edited = SlotSet::new();
    for edits in joined.iter().filter_map(|run| run.edits) {
        let list = SlotList::open(folder, edits.slots)?;
        edited |=
            list.slots.iter().filter(|&&it| it < end).map(|&it| old.gaps.slot_from(it)).collect();
    }
    let (edited, phase) = (edited - &old.dead, job.phase("copying payloads", 0.9, 1.0));
    run.edits = copy_edits(&mut output, (old, &edited), |slot| old.gaps.stored(slot), phase)?;

    files.runs.extend((run != RunFiles::default()).then_some(run));
    let generation = Arc::new(Generation::from_output(output, old.space(), files)?);
    Ok(Rewrite { generation, renumbering: Some(new) })
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// The most runs that stand after any of `flushes`, and how often a point is copied.
    fn simulate(flushes: impl Iterator<Item = u64>) -> (usize, f64) {
        let (mut sizes, mut most, mut copied) = (Vec::new(), 0, 0);
        for size in flushes {
            sizes.push(size);
            while let Some(count) = tier(&sizes) {
                let joined = sizes.drain(sizes.len() - count..).sum();
                sizes.push(joined);
                copied += joined;
            }
            most = most.max(sizes.len());
        }
        (most, copied as f64 / sizes.iter().sum::<u64>() as f64)
    }

    #[test]
    fn runs_stay_few_and_points_are_copied_seldom_whatever_the_flushes() {
        assert_eq!(simulate((0..15).map(|_| 1000)), (6, 0.8));
        let mut random = StdRng::seed_from_u64(1);
        let outcomes = [
            simulate((0..200).map(|_| 40_000)),
            simulate((0..200).map(|_| 1 << random.random_range(8..16))),
            simulate((0..200).map(|flush| 1_000_000 / (1 + flush * flush))),
        ];
        assert!(outcomes.iter().all(|it| it.0 < MANY_RUNS && it.1 < 4.0), "{outcomes:?}");
    }
}
