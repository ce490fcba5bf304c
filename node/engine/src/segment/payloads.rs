//! A segment's payloads, each compressed on its own with the segment's zstd dictionary.
//!
//! ```text
//! record   nothing, for no payload | 0, then the bytes | their count: varint, then a zstd frame
//!          without its four magic bytes
//! tables   the dictionary, which is empty if there was too little to train one on
//! ```

use std::io;

use dvs_shared::{Error, MAX_PAYLOAD_BYTES, Result};
use zstd::bulk::{Compressor, Decompressor};
use zstd::dict::{DecoderDictionary, EncoderDictionary};

use crate::codec::bytes::{Fields, Put};
use crate::io::{Access, FileId, Folder, RecordFile, RecordReader};

const LEVEL: i32 = 6;
const MAX_DICTIONARY_BYTES: usize = 96 << 10;
const FRAME_MAGIC: [u8; 4] = zstd::zstd_safe::MAGICNUMBER.to_le_bytes();

fn zstd_failed(cause: io::Error) -> Error {
    Error::unavailable(format_args!("zstd failed: {cause}"))
}

pub(crate) struct Payloads {
    pub file: RecordFile,
    dictionary: DecoderDictionary<'static>,
    dictionary_bytes: usize,
}

impl Payloads {
    pub(super) fn open(folder: &Folder, id: FileId, slots: u32) -> Result<Self> {
        let (file, tables) = RecordFile::open(folder, id, Access::Read)?;
        // Preparing a dictionary that zstd rejects would panic.
        if file.records() != slots || Decompressor::with_dictionary(&tables).is_err() {
            return Err(file.handle().damaged("it does not hold this segment's payloads"));
        }
        Ok(Self {
            file,
            dictionary: DecoderDictionary::copy(&tables),
            dictionary_bytes: tables.len(),
        })
    }

    pub fn ram_bytes(&self) -> usize {
        self.file.ram_bytes() + self.dictionary_bytes
    }

    pub fn reader(&self) -> PayloadReader<'_> {
        PayloadReader {
            records: self.file.reader(),
            unpacker: Unpacker { payloads: self, zstd: None },
        }
    }

    pub(super) fn for_each(&self, mut each: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<()> {
        let mut unpacker = Unpacker { payloads: self, zstd: None };
        self.file.for_each(0..self.file.records(), |row, record| {
            unpacker.unpack(row, record)?.map_or(Ok(()), |payload| each(row, &payload))
        })
    }
}

pub(crate) struct PayloadReader<'a> {
    records: RecordReader<'a>,
    unpacker: Unpacker<'a>,
}

impl PayloadReader<'_> {
    pub fn get(&mut self, row: u32) -> Result<Option<Vec<u8>>> {
        self.unpacker.unpack(row, self.records.get(row)?)
    }
}

struct Unpacker<'a> {
    payloads: &'a Payloads,
    zstd: Option<Decompressor<'a>>,
}

impl Unpacker<'_> {
    fn unpack(&mut self, row: u32, record: &[u8]) -> Result<Option<Vec<u8>>> {
        if record.is_empty() {
            return Ok(None);
        }
        let (mut fields, malformed) = (Fields(record), || self.payloads.file.malformed(row));
        let size =
            fields.varint().filter(|&size| size <= MAX_PAYLOAD_BYTES).ok_or_else(malformed)?;
        if size == 0 {
            return Ok(Some(fields.0.to_vec()));
        }
        let zstd = match &mut self.zstd {
            Some(zstd) => zstd,
            none => none.insert(
                Decompressor::with_prepared_dictionary(&self.payloads.dictionary)
                    .map_err(zstd_failed)?,
            ),
        };
        let payload = zstd.decompress(&[&FRAME_MAGIC, fields.0].concat(), size).ok();
        payload.filter(|payload| payload.len() == size).map(Some).ok_or_else(malformed)
    }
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
