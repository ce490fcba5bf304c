//! Where each slot and each cell lies among the segments. This is all of a generation but its graph
//! and id map, so it is what a new graph is linked from.

use std::sync::Arc;

use dvs_shared::{Metric, PointId, Result, Space};
use itertools::Itertools;

use crate::cells::Cells;
use crate::graph::Coded;
use crate::io::{Access, FileId, Folder, Handle};
use crate::model::Model;
use crate::quantize::FrameNo;
use crate::segment::{Decoding, LONGEST_ROWS, Segment, SegmentFiles};
use crate::slot::{Slot, SlotRange, checked_slots};

pub(crate) struct Layout {
    pub model: Arc<Model>,
    pub cells: Arc<Cells>,
    /// These stay open so that they can be verified.
    pub model_file: Handle,
    pub cells_file: Handle,
    segments: Vec<Arc<Segment>>,
    /// The slot after each segment's last.
    ends: Vec<Slot>,
    /// A cell's runs of slots are `runs[run_starts[cell]..run_starts[cell + 1]]`.
    run_starts: Vec<u32>,
    runs: Vec<SlotRange>,
    /// The least and the greatest of the slots' lengths.
    pub length_range: [f32; 2],
    /// Under dot, the slots of the longest vectors, longest first.
    pub longest: Vec<Slot>,
}

impl Layout {
    pub fn open<'a>(
        folder: &Folder,
        space: Space,
        [model_id, cells_id]: [FileId; 2],
        segments: impl IntoIterator<Item = &'a SegmentFiles>,
    ) -> Result<Self> {
        let model_file = folder.file(&model_id.name(), Access::Read)?;
        let cells_file = folder.file(&cells_id.name(), Access::Read)?;
        let model = folder.shared(model_id, || Model::open(&model_file, space))?;
        let cells = folder.shared(cells_id, || Cells::open(&cells_file, &model))?;
        let open = |&files: &SegmentFiles| {
            folder.shared(files.vectors, || Segment::open(folder, files, &model, &cells))
        };
        let segments: Vec<_> = segments.into_iter().map(open).collect::<Result<_>>()?;
        let (mut ends, mut end) = (Vec::new(), 0);
        let (mut run_starts, mut length_range) = (vec![0u32; cells.len() + 1], [f32::MAX, 0.0]);
        for segment in &segments {
            end = checked_slots(u64::from(end) + u64::from(segment.slots()))?;
            ends.push(Slot(end));
            segment.codes.runs().for_each(|(cell, _)| run_starts[cell as usize] += 1);
            let [least, most] = segment.codes.length_range();
            length_range = [least.min(length_range[0]), most.max(length_range[1])];
        }
        // Each count becomes its cell's end, and then, as the runs are placed backwards, its start.
        (1..run_starts.len()).for_each(|cell| run_starts[cell] += run_starts[cell - 1]);
        let mut runs = vec![SlotRange::default(); run_starts[cells.len()] as usize];
        for (segment, end) in segments.iter().zip(&ends).rev() {
            let first = Slot(end.0 - segment.slots());
            for (cell, run) in segment.codes.runs() {
                run_starts[cell as usize] -= 1;
                runs[run_starts[cell as usize] as usize] = SlotRange::of_rows(first, run);
            }
        }
        let longest = segments.iter().zip(&ends).map(|(segment, end)| {
            let (codes, first) = (&segment.codes, Slot(end.0 - segment.slots()));
            codes.longest.iter().map(move |&row| (codes.length(row).to_bits(), first + row))
        });
        let longest = longest.kmerge_by(|a, b| a > b).take(LONGEST_ROWS).map(|it| it.1).collect();
        Ok(Self {
            model,
            cells,
            model_file,
            cells_file,
            segments,
            ends,
            run_starts,
            runs,
            length_range,
            longest,
        })
    }

    pub fn slots(&self) -> u32 {
        self.all().end.0
    }

    pub fn all(&self) -> SlotRange {
        SlotRange { start: Slot(0), end: self.ends.last().copied().unwrap_or_default() }
    }

    pub fn ram_bytes(&self) -> usize {
        let segments: usize = self.segments.iter().map(|segment| segment.ram_bytes()).sum();
        let runs = size_of_val(&self.run_starts[..]) + size_of_val(&self.runs[..]);
        self.model.ram_bytes()
            + self.cells.ram_bytes()
            + segments
            + runs
            + size_of_val(&self.longest[..])
    }

    /// Each segment, with its first slot.
    pub fn segments(&self) -> impl Iterator<Item = (Slot, &Arc<Segment>)> {
        self.segments
            .iter()
            .zip(&self.ends)
            .map(|(segment, end)| (Slot(end.0 - segment.slots()), segment))
    }

    /// The segment that holds `slot`, with its first slot.
    #[inline]
    pub fn locate(&self, slot: Slot) -> (Slot, &Segment) {
        // The first segment is the largest after a build, and often the only one.
        if slot < self.ends[0] {
            return (Slot(0), &self.segments[0]);
        }
        let index = self.ends.partition_point(|&end| end <= slot);
        (self.ends[index - 1], &self.segments[index])
    }

    #[inline]
    pub fn frame(&self, slot: Slot) -> FrameNo {
        let (first, segment) = self.locate(slot);
        segment.codes.frame(slot - first)
    }

    #[inline]
    pub fn length(&self, slot: Slot) -> f32 {
        let (first, segment) = self.locate(slot);
        segment.codes.length(slot - first)
    }

    /// The slots, dead ones too, whose codes fit far worse than those that the model was made for.
    pub fn untypical(&self) -> u64 {
        self.segments.iter().map(|segment| u64::from(segment.codes.untypical)).sum()
    }

    /// A cell's slots: at most one run in each segment.
    #[inline]
    pub fn runs(&self, cell: u32) -> &[SlotRange] {
        &self.runs
            [self.run_starts[cell as usize] as usize..self.run_starts[cell as usize + 1] as usize]
    }

    /// Into how many stretches of slots a cell is cut, on average.
    pub fn stretches_per_cell(&self) -> usize {
        self.runs.len() / self.cells.len()
    }

    /// What orders candidates, given a code's squared distance from a query. Under dot it is the
    /// negated product with a query of unit length, and otherwise that distance.
    #[inline]
    pub fn score(&self, slot: Slot, distance: f32) -> f32 {
        match self.model.space.metric {
            Metric::Dot => self.length(slot) * (distance / 2.0 - 1.0),
            // A zero vector is at right angles to all.
            Metric::Cosine if self.length_range[0] < 0.5 && self.length(slot) < 0.5 => 2.0,
            Metric::Cosine | Metric::L2 => distance,
        }
    }

    /// A squared distance that no code with a score of at most `score` exceeds.
    #[inline]
    pub fn reach(&self, score: f32) -> f32 {
        match self.model.space.metric {
            Metric::Dot => 2.000_01 + 2.0 * score / self.length_range[usize::from(score < 0.0)],
            Metric::Cosine if self.length_range[0] < 0.5 && score >= 2.0 => f32::INFINITY,
            Metric::Cosine | Metric::L2 => score,
        }
    }

    /// Streams the ids and vectors of the segments that start in `slots`, dead slots included.
    pub fn for_each_vector(
        &self,
        slots: SlotRange,
        mut each: impl FnMut(Slot, PointId, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut decoding = Decoding::default();
        for (first, segment) in
            self.segments().filter(|(first, _)| slots.numbers().contains(&first.0))
        {
            segment.vectors.for_each(0..segment.slots(), |row, record| {
                let (id, stored) = segment.decode(&self.model, row, record, &mut decoding)?;
                each(first + row, id, stored)
            })?;
        }
        Ok(())
    }
}

impl Coded for Layout {
    type Label = Slot;

    #[inline]
    fn code(&self, slot: Slot) -> &[u8] {
        let (first, segment) = self.locate(slot);
        segment.codes.rows().code(slot - first)
    }

    #[inline]
    fn rank(&self, slot: Slot, distance: f32) -> f32 {
        match self.model.space.metric {
            Metric::Dot => {
                self.score(slot, distance * self.model.quantizer.frames.factor(self.frame(slot)))
            }
            Metric::Cosine | Metric::L2 => distance,
        }
    }
}
