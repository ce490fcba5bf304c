//! A segment: the codes, vectors and payloads of a run of slots, sorted by cell. It never changes,
//! and generations share it. A row is a slot's distance from the segment's first.

mod codes;
mod extras;
mod payloads;
mod write;

use dvs_shared::{PointId, Result};

use crate::cells::Cells;
use crate::codec::bytes::Fields;
use crate::io::{Access, FileId, Folder, RecordFile};
use crate::model::Model;
use crate::slot::{Slot, SlotRange};
use crate::vectors::{self, VectorDecoder};

pub(crate) use codes::{Codes, Fit, LONGEST_ROWS};
pub(crate) use extras::{ExtraFiles, Extras};
pub(crate) use payloads::{PayloadReader, Payloads, Unpacker, write_payloads};
pub(crate) use write::SegmentsWriter;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SegmentFiles {
    pub slots: u32,
    pub codes: FileId,
    pub vectors: FileId,
    /// `None` if no point has a payload.
    pub payloads: Option<FileId>,
    /// `None` if no point has another vector.
    pub extras: Option<ExtraFiles>,
}

/// The codes and vectors. The payloads are opened apart, since GC may replace them alone.
pub(crate) struct Segment {
    pub codes: Codes,
    pub vectors: RecordFile,
    pub decoder: VectorDecoder,
    pub extras: Option<Extras>,
}

/// Room to decode one vector after another.
#[derive(Default)]
pub(crate) struct Decoding {
    scratch: vectors::Scratch,
    stored: Vec<u8>,
}

impl Segment {
    pub fn open(
        folder: &Folder,
        files: SegmentFiles,
        model: &Model,
        cells: &Cells,
    ) -> Result<Self> {
        let (vectors, tables) = RecordFile::open(folder, files.vectors, Access::Direct)?;
        let decoder = (vectors.records() == files.slots)
            .then(|| VectorDecoder::read(&tables, model, files.slots));
        let decoder = decoder
            .flatten()
            .ok_or_else(|| vectors.handle().damaged("it is not this segment's"))?;
        let codes = Codes::open(folder, files.codes, files.slots, model, cells)?;
        let extras = files.extras.map(|it| Extras::open(folder, it, files.slots)).transpose()?;
        Ok(Self { codes, vectors, decoder, extras })
    }

    pub fn slots(&self) -> u32 {
        self.vectors.records()
    }

    /// Its slots, in a generation where it starts at `first`.
    #[inline]
    pub fn slots_from(&self, first: Slot) -> SlotRange {
        SlotRange::of_rows(first, 0..self.slots())
    }

    pub fn ram_bytes(&self) -> usize {
        let extras = self.extras.as_ref().map_or(0, Extras::ram_bytes);
        self.codes.ram_bytes() + self.vectors.ram_bytes() + self.decoder.ram_bytes() + extras
    }

    /// Reads the extras of one row after another.
    pub fn extras_cursor(&self) -> impl FnMut(u32) -> Result<Vec<u8>> {
        let mut reader = self.extras.as_ref().map(|extras| extras.records.reader());
        let mut unpacker = Unpacker::default();
        move |row| {
            let extras = reader.as_mut().map(|reader| reader.get(row, &mut unpacker));
            Ok(extras.transpose()?.flatten().unwrap_or_default())
        }
    }

    /// The id and the stored vector in a row's record.
    #[inline]
    pub fn decode<'a>(
        &self,
        model: &Model,
        row: u32,
        record: &[u8],
        decoding: &'a mut Decoding,
    ) -> Result<(PointId, &'a [u8])> {
        let code = model.predictor(self.codes.frame(row), self.codes.rows().code(row));
        let mut fields = Fields(record);
        decoding.stored.resize(model.space.vector_bytes(), 0);
        let id = fields.id().filter(|_| {
            self.decoder
                .decode(model, (row, code), fields.0, &mut decoding.scratch, &mut decoding.stored)
                .is_some()
        });
        Ok((id.ok_or_else(|| self.vectors.malformed(row))?, &decoding.stored))
    }
}
