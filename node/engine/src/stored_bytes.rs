//! Shows that this build writes what release 0.1.0 wrote, so that a process can go back to it.
//!
//! Each file of the stored partitions is decoded and written again, and must come out the same.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::generation::Generation;
use crate::ids::IdWriter;
use crate::io::{Disk, FileId, FileKind, Folder, Output};
use crate::job::JobContext;
use crate::linking::{Edges, write_graph};
use crate::partition::Manifest;
use crate::quantize::Sketcher;
use crate::segment::SegmentsWriter;
use crate::slot::SlotSet;

/// The folders of the stored partitions. Tests only read them.
pub(crate) fn released_partitions() -> Vec<PathBuf> {
    let replicas = "../../tests/fixtures/stored/format-1/node/replicas";
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(replicas)).unwrap();
    let partitions: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert_eq!(partitions.len(), 5);
    partitions
}

struct Rewrite {
    released: Folder,
    manifest: Manifest,
    generation: Generation,
    /// Where the files are written again.
    folder: Folder,
}

impl Rewrite {
    fn for_each(check: impl Fn(&Self)) {
        for path in released_partitions() {
            let directory = tempfile::tempdir().unwrap();
            let [released, folder] =
                [&path, directory.path()].map(|path| Folder::open(Arc::new(Disk), path).unwrap());
            let manifest = Manifest::load(&released).unwrap();
            let files = manifest.columns[0].generation.as_ref().unwrap();
            let generation =
                Generation::open(&released, manifest.schema.plain().unwrap(), files.clone())
                    .unwrap();
            check(&Self { released, manifest, generation, folder });
        }
    }

    fn assert_same(&self, released: FileId, written: FileId) {
        let path = self.released.path().join(released.name());
        let written = fs::read(self.folder.path().join(written.name())).unwrap();
        assert!(fs::read(&path).unwrap() == written, "{} comes out differently", path.display());
    }
}

#[test]
fn the_manifest_is_written_as_released() {
    Rewrite::for_each(|Rewrite { released, manifest, .. }| {
        assert_eq!(manifest.encode().unwrap(), fs::read(released.path().join("manifest")).unwrap());
    });
}

#[test]
fn the_model_and_the_cells_are_written_as_released() {
    Rewrite::for_each(|rewrite @ Rewrite { generation, folder, .. }| {
        let files = generation.files();
        generation.layout.model.write(folder, files.model).unwrap();
        generation.layout.cells.write(folder, files.cells).unwrap();
        rewrite.assert_same(files.model, files.model);
        rewrite.assert_same(files.cells, files.cells);
    });
}

#[test]
fn the_id_map_is_written_as_released() {
    Rewrite::for_each(|rewrite @ Rewrite { generation, folder, .. }| {
        let file = folder.allocate(FileKind::Ids);
        let mut writer = IdWriter::create(folder, file, generation.slots()).unwrap();
        for (id, slot) in generation.ids_from(None).map(Result::unwrap) {
            writer.push(id, slot).unwrap();
        }
        writer.finish(&generation.dead).unwrap();
        rewrite.assert_same(generation.files().ids, file);
    });
}

#[test]
fn the_graph_is_written_as_released() {
    Rewrite::for_each(|rewrite @ Rewrite { generation, folder, .. }| {
        let (layout, file) = (&generation.layout, folder.allocate(FileKind::Graph));
        let mut edges =
            Edges::new(folder, layout.slots(), layout.model.degree, &JobContext::default());
        let copy = |slot, list: &[_]| edges.add_list(slot, &mut list.to_vec());
        generation.for_each_list(layout.all(), copy).unwrap();
        let (sketcher, job) = (Sketcher::new(layout.model.codebook()), JobContext::default());
        let phase = job.phase("writing", 0.0, 1.0);
        write_graph((folder, file), (layout, &sketcher), &edges, phase, |_, _| Ok(())).unwrap();
        rewrite.assert_same(generation.files().graph, file);
    });
}

#[test]
fn codes_vectors_and_payloads_are_written_as_released() {
    Rewrite::for_each(|rewrite @ Rewrite { generation, folder, .. }| {
        // The points in dead slots are still in their segments, and must be read too.
        let (layout, job) = (&generation.layout, JobContext::default());
        for ((first, segment), files) in layout.segments().zip(&generation.files().segments) {
            let mut writer = SegmentsWriter::new(folder, &layout.model, segment.slots(), 0, &job);
            generation
                .for_each_in(first, segment, &SlotSet::new(), |slot, point| {
                    writer.put(slot - first, point, segment.codes.rows().code(slot - first))
                })
                .unwrap();
            let runs = segment.codes.runs().map(|(cell, run)| (cell, run.len() as u32));
            let (mut output, phase) = (Output::new(folder), job.phase("writing", 0.0, 1.0));
            let written = writer.finish(&mut output, &layout.cells, runs, phase).unwrap()[0];
            rewrite.assert_same(files.codes, written.codes);
            rewrite.assert_same(files.vectors, written.vectors);
            rewrite.assert_same(files.payloads.unwrap(), written.payloads.unwrap());
        }
    });
}
