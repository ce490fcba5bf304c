//! The one file that says which others are live. It is replaced atomically.
//!
//! [`Manifest`] is what the engine works with, and may change freely. What is stored is a type of
//! the format that the file's header names, such as [`v1::Manifest`].

mod store;
mod v1;
mod v2;

use std::collections::HashSet;

use bincode::Options;
use dvs_shared::{
    CollectionConfig, Epoch, Error, Position, RequestId, Result, Schema, Upkeep, VectorConfig,
};

use super::shape::Shape;
use crate::generation::GenerationFiles;
use crate::io::{Access, FileId, FileKind, Folder, Format, blob, header};
use crate::log::LogName;
use crate::slot::MAX_SHARD_POINTS;
pub(super) use store::ManifestStore;

pub(super) const NAME: &str = "manifest";
/// The next manifest, while it is written.
const TEMP_NAME: &str = "manifest.new";

/// No count comes near this, so sums and small multiples of counts cannot overflow.
const MAX_COUNT: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Manifest {
    /// That of the whole folder, the log included. It rises at the first need, and never falls.
    pub format: Format,
    /// A plain one's vector has no name here.
    pub schema: Schema,
    /// The highest epoch seen.
    pub epoch: Epoch,
    /// One for each [`Shape`] of the schema.
    pub columns: Vec<ColumnFiles>,
    /// Files of payloads, each with its index.
    pub indexes: Vec<(FileId, FileId)>,
    /// Oldest first. They reach back at least to what every column covers.
    pub logs: Vec<LogName>,
    /// The newest requests that every column covers, oldest first.
    pub requests: Vec<(RequestId, Position)>,
    /// The log bytes are those of the entries that every column covers.
    pub upkeep: Upkeep,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ColumnFiles {
    /// The index, unless no point was ever merged or none is left.
    pub generation: Option<GenerationFiles>,
    /// The index holds the effect of the entries up to this one, and of no later one.
    pub covered: Position,
}

impl Manifest {
    /// That of an empty partition.
    pub fn new(schema: Schema, log: LogName) -> Self {
        let column = ColumnFiles { generation: None, covered: log.after };
        Self {
            format: if schema.plain().is_some() { Format::V1 } else { Format::V2 },
            epoch: Epoch::default(),
            columns: vec![column; Shape::all(&schema).len()],
            indexes: Vec::new(),
            logs: vec![log],
            requests: Vec::new(),
            upkeep: Upkeep::default(),
            schema,
        }
    }

    /// The last entry that every column covers.
    pub fn covered(&self) -> Position {
        self.columns.iter().map(|it| it.covered).min_by_key(|it| it.seq).unwrap_or_default()
    }

    /// The size of the vectors that the log stores without one.
    pub fn vector_bytes(&self) -> usize {
        self.schema.plain().map_or(0, |space| space.vector_bytes())
    }

    fn generations(&self) -> impl Iterator<Item = &GenerationFiles> {
        self.columns.iter().filter_map(|column| column.generation.as_ref())
    }

    pub fn load(folder: &Folder) -> Result<Self> {
        let file = folder.file(NAME, Access::Read)?;
        let decoded = match blob::read(&file, FileKind::Manifest)? {
            (Format::V1, body) => bincode::options().deserialize(&body).map(Self::from_v1).map(Ok),
            (Format::V2, body) => {
                bincode::options().deserialize::<v2::Manifest>(&body).map(v2::Manifest::into_live)
            }
        };
        let manifest = decoded.map_err(|cause| file.damaged(cause))?;
        let manifest = manifest.map_err(|cause| file.damaged(cause))?;
        manifest.schema.check().map_err(|cause| file.damaged(cause))?;
        manifest.check().map_err(|cause| file.damaged(cause))?;
        Ok(manifest)
    }

    fn check(&self) -> Result<(), &'static str> {
        let Upkeep { merges, collections, builds, log_bytes, .. } = self.upkeep;
        let Upkeep { merge_bytes, gc_bytes, build_bytes, .. } = self.upkeep;
        let mut counts =
            vec![merges, collections, builds, log_bytes, merge_bytes, gc_bytes, build_bytes];
        let covered = self.columns.iter().map(|column| column.covered);
        counts.extend(self.logs.iter().map(|log| log.after).chain(covered).map(|at| at.seq.0));
        if self.columns.len() != Shape::all(&self.schema).len() {
            return Err("its columns are not those of its vectors");
        }
        for index in self.generations() {
            counts.extend([index.points_at_build, index.points_merged_since_build]);
            if index.segments.is_empty() || index.all_segments().any(|files| files.slots == 0) {
                return Err("its index or a segment has no slots");
            }
            if index.runs.iter().any(|run| run.segments.is_empty() != run.ids.is_none()) {
                return Err("a run has points without ids, or ids without points");
            }
            let mut ranges = index.collected.iter().chain(&index.folded);
            if ranges.any(|range| range.is_empty() || u64::from(range.end.0) > MAX_SHARD_POINTS) {
                return Err("a range of slots is impossible");
            }
        }
        if counts.into_iter().any(|count| count > MAX_COUNT) {
            return Err("a count is impossibly large");
        }
        let mut named = HashSet::new();
        if !self.files().into_iter().all(|id| named.insert(id)) {
            return Err("it names a file twice");
        }
        Ok(())
    }

    fn from_v1(stored: v1::Manifest) -> Self {
        let request = |(id, at): (u128, v1::Position)| (RequestId(id), at.into());
        let vector = VectorConfig::from_parts(stored.space.into(), stored.options.into());
        let generations = [stored.generation.map(Into::into), None];
        let covered = stored.covered.into();
        Self {
            format: Format::V1,
            indexes: Vec::new(),
            schema: CollectionConfig::of(vector).schema(),
            epoch: Epoch(stored.epoch),
            columns: generations.map(|generation| ColumnFiles { generation, covered }).into(),
            logs: stored.logs.into_iter().map(Into::into).collect(),
            requests: stored.requests.into_iter().map(request).collect(),
            upkeep: stored.upkeep.into(),
        }
    }

    fn to_v1(&self) -> v1::Manifest {
        let Self { ref schema, epoch, ref columns, ref logs, ref requests, upkeep, .. } = *self;
        let first = &Shape::all(schema)[0];
        v1::Manifest {
            space: first.space.into(),
            options: first.options.into(),
            epoch: epoch.0,
            generation: columns[0].generation.clone().map(Into::into),
            covered: columns[0].covered.into(),
            logs: logs.iter().map(|&log| log.into()).collect(),
            requests: requests.iter().map(|&(id, at)| (id.0, at.into())).collect(),
            upkeep: upkeep.into(),
        }
    }

    /// The whole file.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let body = match self.format {
            Format::V1 => bincode::options().serialize(&self.to_v1()),
            Format::V2 => bincode::options().serialize(&v2::Manifest::from(self)),
        };
        let body = body.map_err(Error::invalid)?;
        let sum = header::checksum(&body).to_le_bytes();
        Ok([&header::encode(self.format, FileKind::Manifest)[..], &body, &sum].concat())
    }

    /// Writes the temporary file, and gives its size. The live manifest is untouched.
    fn write_temp(&self, folder: &Folder) -> Result<u64> {
        let (bytes, file) = (self.encode()?, folder.file(TEMP_NAME, Access::Create)?);
        file.write_at(&bytes, 0)?;
        file.sync()?;
        // The names of the files that it lists must be durable before it is.
        folder.sync()?;
        Ok(bytes.len() as u64)
    }

    /// Makes the temporary file live. After a failure, either manifest may be the one that a crash leaves.
    fn rename_temp(folder: &Folder) -> Result<()> {
        let (from, to) = (folder.path().join(TEMP_NAME), folder.path().join(NAME));
        folder.fs().rename(&from, &to).map_err(|cause| Error::io(&to, cause))?;
        folder.sync()
    }

    pub fn index_files(&self) -> Vec<FileId> {
        let files = self.generations().flat_map(GenerationFiles::ids);
        files.chain(self.indexes.iter().map(|&(_, index)| index)).collect()
    }

    /// Raises the format to what its files need.
    fn raise_format(&mut self) {
        let has_later_columns = self.columns[1..].iter().any(|it| it.generation.is_some());
        let of_rest = (has_later_columns || !self.indexes.is_empty()).then_some(Format::V2);
        let needed = self.generations().map(GenerationFiles::format).chain(of_rest);
        self.format = needed.fold(self.format, Format::max);
    }

    pub fn files(&self) -> Vec<FileId> {
        self.index_files().into_iter().chain(self.logs.iter().map(|log| log.id)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use dvs_shared::{Codecs, Element, ErrorKind, IndexOptions, Metric, Point, Seq, Space};

    use super::*;
    use crate::{Disk, Partition, Settings};

    fn index(manifest: &mut Manifest) -> &mut GenerationFiles {
        manifest.columns[0].generation.as_mut().unwrap()
    }

    #[test]
    fn every_element_metric_and_codec_is_stored_as_in_format_1() {
        let elements = [(Element::F32, 0), (Element::F16, 1), (Element::U8, 2), (Element::I8, 3)];
        let metrics = [(Metric::L2, 0), (Metric::Cosine, 1), (Metric::Dot, 2)];
        for (element, element_byte) in elements {
            for (metric, metric_byte) in metrics {
                for (codecs, codecs_byte) in [(Codecs::Auto, 0), (Codecs::Paper, 1)] {
                    let space = Space { dimension: 300, element, metric };
                    let options = IndexOptions { degree: Some(16), code_bytes: None, codecs };
                    let start = [251, 44, 1, element_byte, metric_byte, 1, 16, 0, codecs_byte];
                    assert_stored_as(space, options, &start);
                }
            }
        }
    }

    fn assert_stored_as(space: Space, options: IndexOptions, start: &[u8]) {
        let at = |epoch, seq| Position { epoch: Epoch(epoch), seq: Seq(seq) };
        let manifest = Manifest {
            format: Format::V1,
            indexes: Vec::new(),
            schema: CollectionConfig::of(VectorConfig::from_parts(space, options)).schema(),
            epoch: Epoch(9),
            columns: vec![ColumnFiles { generation: None, covered: at(8, 70) }; 2],
            logs: vec![LogName { id: FileId { number: 5, kind: FileKind::Log }, after: at(7, 60) }],
            requests: vec![(RequestId(u128::MAX), at(6, 50))],
            upkeep: Upkeep {
                merges: 1,
                collections: 2,
                builds: 3,
                log_bytes: 4,
                merge_bytes: 5,
                gc_bytes: 6,
                build_bytes: 7,
            },
        };
        let request = [&[1, 254][..], &[255; 16], &[6, 50]].concat();
        let body =
            [start, &[9, 0, 8, 70, 1, 5, 1, 7, 60], &request, &[1, 2, 3, 4, 5, 6, 7]].concat();
        let file = manifest.encode().unwrap();
        assert_eq!(file[header::BYTES..file.len() - 4], body);
        assert_eq!(Manifest::from_v1(bincode::options().deserialize(&body).unwrap()), manifest);
    }

    #[test]
    fn a_manifest_with_a_right_checksum_and_impossible_contents_is_damage() {
        let directory = tempfile::tempdir().unwrap();
        let (path, options) = (directory.path(), IndexOptions::default());
        let space = Space { dimension: 1, element: Element::U8, metric: Metric::L2 };
        let partition = Partition::create(path, space, options, Settings::default()).unwrap();
        partition.upsert(vec![Point { id: 1.into(), vector: vec![1], payload: None }]).unwrap();
        partition.merge().unwrap();
        partition.close();
        let valid = Manifest::load(&Folder::open(Arc::new(Disk), path).unwrap()).unwrap();

        let assert_refused = |cause: &str, edit: fn(&mut Manifest)| {
            let mut manifest = valid.clone();
            edit(&mut manifest);
            std::fs::write(path.join(NAME), manifest.encode().unwrap()).unwrap();
            let error = Partition::open(path, Settings::default()).err().unwrap();
            assert_eq!(error.kind(), ErrorKind::Damaged);
            assert!(error.to_string().contains(cause), "{error}");
        };
        assert_refused("impossibly large", |it| it.upkeep.log_bytes = u64::MAX);
        assert_refused("impossibly large", |it| it.logs[0].after.seq = Seq(u64::MAX));
        assert_refused("impossibly large", |it| index(it).points_merged_since_build = u64::MAX);
        assert_refused("no slots", |it| index(it).segments.clear());
        assert_refused("no slots", |it| index(it).segments[0].slots = 0);
        assert_refused("twice", |it| index(it).segments.extend_from_within(..));
        assert_refused("its log ends before", |it| it.columns[0].covered.seq = Seq(9));
    }
}
