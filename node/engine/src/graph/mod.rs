//! The neighbour lists: one record for each stored slot, sorted and compressed.
//!
//! The file's tables are one byte that names the codec (0 Elias-Fano, 1 gaps), then its own. A list
//! never crosses a page.

mod prune;

use dvs_shared::Result;

use crate::codec::bytes::Fields;
use crate::codec::elias_fano;
use crate::codec::gaps::GapCodec;
use crate::io::{Access, FileId, Folder, RecordFile};
use crate::slot::{Slot, StoredSlot};

pub(crate) use prune::{Coded, Pruner};

pub(crate) enum ListCodec {
    EliasFano,
    Gaps(GapCodec),
}

impl ListCodec {
    pub fn tables(&self) -> Vec<u8> {
        let mut tables = vec![u8::from(matches!(self, Self::Gaps(_)))];
        if let Self::Gaps(codec) = self {
            codec.write(&mut tables);
        }
        tables
    }

    fn read(fields: &mut Fields) -> Option<Self> {
        let codec = match fields.value::<u8>()? {
            0 => Self::EliasFano,
            1 => Self::Gaps(GapCodec::read(fields)?),
            _ => return None,
        };
        fields.end(codec)
    }

    pub fn encode(&self, slot: Slot, sorted: &[Slot], slots: u32) -> Vec<u8> {
        let sorted: &[u32] = bytemuck::cast_slice(sorted);
        let mut record = Vec::with_capacity(3 * sorted.len());
        match self {
            Self::EliasFano => elias_fano::encode(sorted, slots, &mut record),
            Self::Gaps(codec) => codec.encode(slot.0, sorted, &mut record),
        }
        record
    }
}

pub(crate) struct Graph {
    pub file: RecordFile,
    codec: ListCodec,
}

impl Graph {
    pub fn open(folder: &Folder, id: FileId) -> Result<Self> {
        let (file, tables) = RecordFile::open(folder, id, Access::Direct)?;
        let fits = file.records() > 0 && file.longest_span() == 1;
        match ListCodec::read(&mut Fields(&tables)).filter(|_| fits) {
            Some(codec) => Ok(Self { file, codec }),
            None => Err(file.handle().damaged("it does not hold neighbour lists")),
        }
    }

    pub fn codec_name(&self) -> &'static str {
        match self.codec {
            ListCodec::EliasFano => "Elias-Fano",
            ListCodec::Gaps(_) => "entropy-coded gaps",
        }
    }

    /// Appends the neighbours in a slot's record to `out`, by their stored numbers.
    #[inline]
    pub fn decode(&self, slot: StoredSlot, record: &[u8], out: &mut Vec<Slot>) -> Result<()> {
        // The codecs know only integers. Casting a vector keeps its memory.
        let mut numbers = bytemuck::cast_vec(std::mem::take(out));
        let decoded = match &self.codec {
            ListCodec::EliasFano => elias_fano::decode(record, self.file.records(), &mut numbers),
            ListCodec::Gaps(codec) => {
                codec.decode(slot.0, record, self.file.records(), &mut numbers)
            }
        };
        *out = bytemuck::cast_vec(numbers);
        decoded.ok_or_else(|| self.file.malformed(slot.0))
    }
}
