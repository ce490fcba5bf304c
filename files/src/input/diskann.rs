//! DiskANN's `_disk.index`, with its graph.
//!
//! ```text
//! page 0    two i32, then as u64: points, dimension, medoid, record length, records a page,
//!           frozen points, where they are, whether full vectors are appended
//! page 1..  records: the vector, a u32 degree, u32 neighbours, padding
//! ```
//!
//! With 0 records a page, each record starts on a page of its own.

use std::fs::{self, File};
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::{Element, MAX_DEGREE, MAX_DIMENSION, Metric};

use super::{FileInfo, Row, RowReader};

const PAGE_BYTES: u64 = 4096;
const MAX_RECORD_BYTES: u64 = 1 << 20;
/// Records that must make sense before a size of element is believed.
const SAMPLE_RECORDS: u64 = 256;

pub struct DiskIndex {
    file: BufReader<File>,
    layout: Layout,
    info: FileInfo,
    record: Vec<u8>,
    rows_read: u64,
    position: u64,
}

#[derive(Clone, Copy, Debug)]
struct Layout {
    points: u64,
    dimension: u64,
    record_bytes: u64,
    records_a_page: u64,
}

impl Layout {
    fn offset(&self, row: u64) -> u64 {
        match self.records_a_page {
            0 => PAGE_BYTES + row * self.record_bytes.next_multiple_of(PAGE_BYTES),
            many => PAGE_BYTES * (1 + row / many) + row % many * self.record_bytes,
        }
    }

    fn read(file: &mut File) -> Result<Self> {
        let mut header = [0; 72];
        file.read_exact(&mut header).ok().context("it is cut off in its header")?;
        let field = |at: usize| u64::from_le_bytes(header.as_chunks().0[1 + at]);
        let (points, dimension, medoid) = (field(0), field(1), field(2));
        let layout = Self { points, dimension, record_bytes: field(3), records_a_page: field(4) };
        ensure!(
            (1..=u32::MAX.into()).contains(&points)
                && medoid < points
                && (1..=MAX_DIMENSION as u64).contains(&dimension)
                && (dimension + 4..=MAX_RECORD_BYTES).contains(&layout.record_bytes)
                && layout.records_a_page <= PAGE_BYTES / layout.record_bytes,
            "it does not start as a DiskANN _disk.index does"
        );
        ensure!(field(5) == 0, "it has frozen points; build from the original vectors");
        ensure!(field(7) == 0, "its records hold codes; build from the original vectors");
        let size_bytes = file.metadata()?.len();
        let is_whole = |row: u64| layout.offset(row) + layout.record_bytes <= size_bytes;
        if !is_whole(points - 1) {
            let row = (0..points).find(|row| !is_whole(*row)).unwrap_or_default();
            bail!("it is cut off in row {row}; its header promises {points} rows");
        }
        Ok(layout)
    }
}

pub fn open(path: &Path, element: Option<Element>) -> Result<DiskIndex> {
    let lossy = [
        ("_disk.index_max_base_norm.bin", "its vectors were rescaled for the inner product"),
        ("_disk.index_pq_pivots.bin", "its records hold codes"),
    ];
    for (suffix, cause) in lossy {
        let found = beside(path, suffix).is_some_and(|path| path.exists());
        ensure!(!found, "{cause}; build from the original vectors");
    }
    let layout = Layout::read(&mut File::open(path)?)?;
    let (recorded, metric) = recorded_types(path, &layout).unzip();
    let element = match recorded.or(element) {
        Some(element) => element,
        None => detect_element(path, layout)?,
    };
    let mut index = DiskIndex::new(path, layout, element)?;
    index.info.metric = metric.flatten();
    Ok(index)
}

/// Another file of the same index.
fn beside(path: &Path, suffix: &str) -> Option<PathBuf> {
    let prefix = path.file_name()?.to_str()?.strip_suffix("_disk.index")?;
    Some(path.with_file_name(format!("{prefix}{suffix}")))
}

/// diskannpy keeps four u64 beside an index: element type, metric, points and dimension.
fn recorded_types(path: &Path, layout: &Layout) -> Option<(Element, Option<Metric>)> {
    let path = beside(path, "_metadata.bin")?;
    let bytes = (fs::metadata(&path).ok()?.len() == 32).then(|| fs::read(path).ok())??;
    let fields: Vec<u64> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    if fields.get(2..)? != [layout.points, layout.dimension] {
        return None;
    }
    let element = *[Element::F32, Element::I8, Element::U8].get(fields[0] as usize)?;
    // In older versions 1 is the inner product, but those indexes are rescaled, and refused.
    let metrics = [Metric::L2, Metric::Cosine, Metric::Cosine, Metric::Dot];
    Some((element, metrics.get(fields[1] as usize).copied()))
}

/// Only the right size of element finds a sound list of neighbours behind every vector.
fn detect_element(path: &Path, layout: Layout) -> Result<Element> {
    let fits = |element: &Element| {
        let Ok(mut index) = DiskIndex::new(path, layout, *element) else { return false };
        let has_edges = |row: Row| row.edges.is_some_and(|edges| !edges.is_empty());
        (0..SAMPLE_RECORDS.min(layout.points))
            .all(|_| index.next().is_ok_and(|row| row.is_some_and(has_edges)))
    };
    let fitting: Vec<_> =
        [Element::F32, Element::F16, Element::U8].into_iter().filter(fits).collect();
    match fitting[..] {
        [Element::U8] => bail!("it does not say if its bytes are signed; add --element u8 or i8"),
        [only] => Ok(only),
        _ => bail!("it does not say what its values are; add --element f32, f16, u8 or i8"),
    }
}

impl DiskIndex {
    fn new(path: &Path, layout: Layout, element: Element) -> Result<Self> {
        let vector_bytes = layout.dimension * element.size_bytes() as u64;
        let edge_bytes = layout.record_bytes.checked_sub(vector_bytes + 4);
        let degree =
            edge_bytes.with_context(|| format!("its records are too short for {element}"))? / 4;
        ensure!(
            degree <= MAX_DEGREE.into(),
            "with {element} values its degree is {degree}, and the most is {MAX_DEGREE}"
        );
        let mut file = BufReader::with_capacity(1 << 18, File::open(path)?);
        let position = file.seek(SeekFrom::Start(PAGE_BYTES))?;
        let info = FileInfo::new(element, Some(layout.points));
        let info = FileInfo { degree: Some(degree.max(2) as u32), ..info };
        let record = vec![0; layout.record_bytes as usize];
        Ok(Self { file, layout, info, record, rows_read: 0, position })
    }
}

impl RowReader for DiskIndex {
    fn info(&self) -> FileInfo {
        self.info
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Layout { points, dimension, record_bytes, .. } = self.layout;
        if self.rows_read == points {
            return Ok(None);
        }
        let offset = self.layout.offset(self.rows_read);
        self.file.seek_relative((offset - self.position) as i64)?;
        self.file.read_exact(&mut self.record)?;
        (self.position, self.rows_read) = (offset + record_bytes, self.rows_read + 1);

        let element = self.info.element;
        let (vector, rest) = self.record.split_at(dimension as usize * element.size_bytes());
        let mut words = rest.as_chunks().0.iter().copied().map(u32::from_le_bytes);
        let degree = words.next().unwrap_or_default() as usize;
        let edges: Vec<u32> = words.take(degree).collect();
        ensure!(
            edges.len() == degree && edges.iter().all(|row| u64::from(*row) < points),
            "its neighbours make no sense; the file is damaged, or its values are not {element}"
        );
        Ok(Some(Row { vector: vector.to_vec(), edges: Some(edges), ..Row::default() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_of_a_billion_records_is_found() {
        let points = 1_000_000_000;
        let packed = Layout { points, dimension: 128, record_bytes: 388, records_a_page: 10 };
        assert_eq!(packed.offset(points - 1), 4096 * 100_000_000 + 9 * 388);
        let spread = Layout { points, dimension: 1536, record_bytes: 6404, records_a_page: 0 };
        assert_eq!(spread.offset(points - 1), 4096 + 8192 * 999_999_999);
    }
}
