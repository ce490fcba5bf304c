//! The payloads of a segment, or of some edited points. Each is compressed on its own, with the
//! file's zstd dictionary. A segment's extras are stored in the same way.
//!
//! ```text
//! record   nothing, for no payload | 0, then the bytes | their count: varint, then a zstd frame
//!          without its four magic bytes
//! tables   the dictionary, which is empty if there was too little to train one on
//! ```

use std::io;

use dvs_shared::{Error, MAX_PAYLOAD_BYTES, MAX_POINT_VECTOR_BYTES, Result};
use zstd::bulk::{Compressor, Decompressor};
use zstd::dict::{DecoderDictionary, EncoderDictionary};
use zstd::zstd_safe::DCtx;

use crate::codec::bytes::{Fields, Put};
use crate::filter::Indexes;
use crate::io::{Access, FileId, FileKind, Folder, RecordFile, RecordReader, RecordWriter};
use crate::job::Phase;

const LEVEL: i32 = 6;
const MAX_DICTIONARY_BYTES: usize = 96 << 10;
/// Training a dictionary takes this much of each sampled payload.
pub(super) const SAMPLED_BYTES: usize = 16 << 10;
const FRAME_MAGIC: [u8; 4] = zstd::zstd_safe::MAGICNUMBER.to_le_bytes();

fn zstd_failed(cause: io::Error) -> Error {
    Error::unavailable(format_args!("zstd failed: {cause}"))
}

pub(crate) struct Payloads {
    pub id: FileId,
    pub file: RecordFile,
    pub indexes: Indexes,
    dictionary: DecoderDictionary<'static>,
    dictionary_bytes: usize,
}

impl Payloads {
    pub fn open(folder: &Folder, id: FileId, slots: u32) -> Result<Self> {
        let (file, tables) = RecordFile::open(folder, id, Access::Read)?;
        // Preparing a dictionary that zstd rejects would panic.
        if file.records() != slots || Decompressor::with_dictionary(&tables).is_err() {
            return Err(file.handle().damaged("it does not hold this segment's payloads"));
        }
        Ok(Self {
            id,
            file,
            indexes: Indexes::default(),
            dictionary: DecoderDictionary::copy(&tables),
            dictionary_bytes: tables.len(),
        })
    }

    pub fn ram_bytes(&self) -> usize {
        self.file.ram_bytes() + self.dictionary_bytes + self.indexes.ram_bytes()
    }

    pub fn reader(&self) -> PayloadReader<'_> {
        PayloadReader { payloads: self, records: self.file.reader() }
    }

    /// Streams the payloads of the rows that have one, dead ones included.
    pub fn for_each(&self, mut each: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<()> {
        let mut unpacker = Unpacker::default();
        self.file.for_each(0..self.file.records(), |row, record| {
            unpacker.unpack(self, row, record)?.map_or(Ok(()), |payload| each(row, &payload))
        })
    }
}

pub(crate) struct PayloadReader<'a> {
    payloads: &'a Payloads,
    records: RecordReader<'a>,
}

impl PayloadReader<'_> {
    pub fn get(&mut self, row: u32, unpacker: &mut Unpacker) -> Result<Option<Vec<u8>>> {
        unpacker.unpack(self.payloads, row, self.records.get(row)?)
    }
}

/// Room to decompress one payload after another, from any file.
#[derive(Default)]
pub(crate) struct Unpacker(Option<DCtx<'static>>);

impl Unpacker {
    pub fn unpack(&mut self, from: &Payloads, row: u32, record: &[u8]) -> Result<Option<Vec<u8>>> {
        if record.is_empty() {
            return Ok(None);
        }
        let (mut fields, malformed) = (Fields(record), || from.file.malformed(row));
        let most = match from.id.kind {
            FileKind::Extras => MAX_POINT_VECTOR_BYTES,
            _ => MAX_PAYLOAD_BYTES,
        };
        let size = fields.varint().filter(|&size| size <= most).ok_or_else(malformed)?;
        if size == 0 {
            return Ok(Some(fields.0.to_vec()));
        }
        let (frame, mut payload) = ([&FRAME_MAGIC, fields.0].concat(), Vec::with_capacity(size));
        let zstd = self.0.get_or_insert_with(DCtx::create);
        let unpacked =
            zstd.decompress_using_ddict(&mut payload, &frame, from.dictionary.as_ddict());
        if unpacked == Ok(size) { Ok(Some(payload)) } else { Err(malformed()) }
    }
}

/// Writes a file of `rows` payloads, of which there is at least one. `fetch` gets ascending rows.
pub(crate) fn write_payloads(
    (folder, id): (&Folder, FileId),
    rows: u32,
    phase: Phase,
    mut fetch: impl FnMut(&[u32]) -> Result<Vec<Option<Vec<u8>>>>,
) -> Result<()> {
    const SAMPLED_ROWS: u32 = 2048;
    /// Each may have a payload of 1 MiB.
    const BATCH_ROWS: usize = 64;
    let (sampled, mut sample) =
        ((0..rows).step_by(rows.div_ceil(SAMPLED_ROWS) as usize), Vec::new());
    for batch in sampled.collect::<Vec<_>>().chunks(BATCH_ROWS) {
        let payloads = fetch(batch)?.into_iter().flatten();
        sample.extend(payloads.map(|it| it[..it.len().min(SAMPLED_BYTES)].to_vec()));
    }
    let (encoder, mut file) =
        (PayloadEncoder::train(&sample), RecordWriter::create(folder, id, 0)?);
    for first in (0..rows).step_by(BATCH_ROWS) {
        phase.reached(first as usize, rows as usize)?;
        let payloads = fetch(&(first..rows).take(BATCH_ROWS).collect::<Vec<_>>())?;
        let records = encoder.encode(payloads.iter().map(Option::as_deref))?;
        records.iter().try_for_each(|record| file.push(record))?;
    }
    file.finish(&encoder.tables)
}

pub(super) struct PayloadEncoder {
    pub tables: Vec<u8>,
    dictionary: EncoderDictionary<'static>,
}

impl PayloadEncoder {
    pub fn train(sample: &[Vec<u8>]) -> Self {
        let size = (sample.iter().map(Vec::len).sum::<usize>() / 32).min(MAX_DICTIONARY_BYTES);
        let tables = zstd::dict::from_samples(sample, size).unwrap_or_default();
        Self { dictionary: EncoderDictionary::copy(&tables, LEVEL), tables }
    }

    pub fn encode<'a>(
        &self,
        payloads: impl Iterator<Item = Option<&'a [u8]>>,
    ) -> Result<Vec<Vec<u8>>> {
        let mut zstd =
            Compressor::with_prepared_dictionary(&self.dictionary).map_err(zstd_failed)?;
        zstd.include_dictid(false).map_err(zstd_failed)?;
        let encode = |payload: Option<&[u8]>| {
            let mut record = Vec::new();
            if let Some(payload) = payload {
                let frame = zstd.compress(payload).map_err(zstd_failed)?;
                let packed = &frame[FRAME_MAGIC.len()..];
                let (size, bytes) = if packed.len() < payload.len() {
                    (payload.len(), packed)
                } else {
                    (0, payload)
                };
                record.put_varint(size as u64);
                record.extend(bytes);
            }
            Ok(record)
        };
        payloads.map(encode).collect()
    }
}
