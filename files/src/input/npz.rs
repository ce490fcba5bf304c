//! NumPy's `.npz`: a zip archive of `.npy` files, which are stored or deflated.

use std::fs::File;
use std::io::{self, Read};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use rawzip::{CompressionMethod, RECOMMENDED_BUFFER_SIZE, ZipArchive};

use super::array::{Array, Extent, column_major};
use super::files::DataFile;
use super::npy::Header;
use super::section::Section;
use super::tensors::{MAX_TENSORS, Tensor};

#[derive(Clone)]
struct Member {
    stored: Section,
    is_deflated: bool,
    size_bytes: u64,
    checksum: u32,
}

type Contents = CrcReader<Box<dyn Read>>;

pub fn list(data: &DataFile) -> Result<Vec<Tensor>> {
    let (file, mut buffer) = (File::open(&data.path)?, vec![0; RECOMMENDED_BUFFER_SIZE]);
    let archive = ZipArchive::from_file(file.try_clone()?, &mut buffer);
    let (archive, file) = (archive.context("it is cut off, or not a zip archive")?, Rc::new(file));
    let (mut entries, mut tensors) = (archive.entries(&mut buffer), Vec::new());
    while let Some(entry) = entries.next_entry()? {
        ensure!(tensors.len() < MAX_TENSORS, "it has more than {MAX_TENSORS} arrays");
        let name = String::from_utf8_lossy(entry.file_path().as_ref()).into_owned();
        let is_deflated = entry.compression_method() == CompressionMethod::DEFLATE;
        ensure!(
            is_deflated || entry.compression_method() == CompressionMethod::STORE,
            "{name:?} is compressed by another method than deflate"
        );
        let (start, end) = archive.get_entry(entry.wayfinder())?.compressed_data_range();
        let stored = Section::new(file.clone(), start..end);
        let (size_bytes, checksum) = (entry.uncompressed_size_hint(), entry.crc32());
        let member = Member { stored, is_deflated, size_bytes, checksum };
        let header = Header::read(&mut member.contents()).with_context(|| format!("{name:?}"))?;
        let (name, label) = (name.trim_end_matches(".npy").into(), data.label.clone());
        let open = Box::new(move |extent| member.open(extent, &label));
        tensors.push(Tensor { name, scalar: header.scalar(), shape: header.shape, open });
    }
    ensure!(tensors.len() as u64 == archive.entries_hint(), "its list of arrays is damaged");
    Ok(tensors)
}

impl Member {
    fn contents(&self) -> Contents {
        let stored = self.stored.clone();
        CrcReader::new(if self.is_deflated {
            Box::new(DeflateDecoder::new(stored))
        } else {
            Box::new(stored)
        })
    }

    fn open(&self, extent: Extent, label: &str) -> Result<Array> {
        let (mut contents, checksum) = (self.contents(), self.checksum);
        let header = Header::read(&mut contents)?;
        header.announce(label);
        extent.check_size(self.size_bytes.saturating_sub(header.size_bytes))?;
        let verify = move |contents: &Contents| {
            ensure!(contents.crc().sum() == checksum, "it is damaged: an array fails its checksum");
            Ok(())
        };
        let mut array = if header.fortran_order {
            const FAILED: &str = "cannot unpack it to a temporary file";
            let mut spool = tempfile::tempfile().context(FAILED)?;
            let mut values = (&mut contents).take(extent.rows * extent.row_bytes());
            io::copy(&mut values, &mut spool).context(FAILED)?;
            verify(&contents)?;
            column_major(spool, 0, extent)
        } else {
            Array::new(extent, move |first, count| {
                let mut block = vec![0; count * extent.row_bytes() as usize];
                contents.read_exact(&mut block).context("it is damaged")?;
                if first + count as u64 == extent.rows {
                    verify(&contents)?;
                }
                Ok(block)
            })
        };
        array.big_endian = header.is_big_endian();
        Ok(array)
    }
}
