//! Keeps the stored payload indexes in step with the fields that are to be indexed.
//!
//! A job indexes the payloads that it writes. What is left for here are the files from before a
//! field was named, those of format 1, and those whose index was damaged.

use std::sync::Arc;

use dvs_shared::{CollectionConfig, PayloadIndex, Result};

use super::{MaintenanceTask, Partition};
use crate::filter::{IndexFile, IndexedField, build_index};
use crate::generation::Generation;
use crate::io::{FileId, Folder, Output};
use crate::segment::Payloads;

/// Gives each file of payloads the index that the manifest names, if that can be read.
pub(super) fn open_indexes(folder: &Folder, generation: &Generation, indexes: &[(FileId, FileId)]) {
    for payloads in generation.payloads.files() {
        let Some(&(_, id)) = indexes.iter().find(|(of, _)| *of == payloads.id) else { continue };
        match IndexFile::open(folder, id, payloads) {
            Ok(index) => payloads.indexes.set_stored(Some(index)),
            Err(error) => tracing::warn!(%error, "a payload index will be built again"),
        }
    }
}

impl Partition {
    /// The payload fields to index for filters. The indexes are stored, but the choice is not:
    /// make it after each opening. [`Partition::maintain`] builds those that are missing.
    pub fn set_payload_indexes(&self, indexes: Vec<PayloadIndex>) {
        let mut config = CollectionConfig::of_vectors(self.0.schema.vectors().to_vec());
        config.payload_indexes = indexes;
        self.follow(&config);
    }

    /// Takes from a collection's settings all that filters need, and that it does not store.
    #[doc(hidden)]
    pub fn follow(&self, config: &CollectionConfig) {
        let mut has_changed = false;
        for column in &self.latest_view().columns {
            let (indexes, text) = (config.payload_indexes.clone(), config.text_options.clone());
            has_changed |= column.filters.set_fields(indexes, text);
            let names = config.vectors().into_iter().map(|vector| vector.name);
            column.filters.set_vectors(names.collect(), column.shape.position);
            column.index_buffer();
        }
        if has_changed {
            // It fails only if the partition is closed, or cannot be written.
            let _ = self.note_write();
        }
    }

    /// A file whose stored index is not the wanted one, and the fields that it should have.
    pub(super) fn next_to_index(&self) -> Option<(Arc<Payloads>, Arc<Vec<IndexedField>>)> {
        let columns = &self.0.published.load().committed.columns;
        let (fields, generations) =
            (columns[0].filters.fields()?, columns.iter().flat_map(|it| &it.generation));
        let mut files = generations.flat_map(|generation| generation.payloads.files());
        let payloads = files.find(|payloads| !payloads.indexes.are_stored_for(&fields))?;
        self.may_write_v2().then(|| (payloads.clone(), fields))
    }

    pub(super) fn index_payloads(&self) -> Result<()> {
        let _indexing = self.0.indexing.lock();
        let job = self.0.jobs.start(MaintenanceTask::Index, None)?;
        while let Some((payloads, fields)) = self.next_to_index() {
            let folder = self.0.folder.metered();
            let mut output = Output::new(&folder);
            let index =
                job.compute(|| build_index(&mut output, &payloads, &fields, &job.context))?;
            output.keep()?;
            let named = index.as_ref().map(|index| (payloads.id, index.id));
            self.write(|writer| {
                let mut manifest = writer.manifests.manifest().clone();
                manifest.indexes.retain(|(of, _)| *of != payloads.id);
                manifest.upkeep += job.task.upkeep(folder.written_bytes());
                let is_live = manifest.index_files().contains(&payloads.id);
                manifest.indexes.extend(named.filter(|_| is_live));
                let stored = writer.manifests.store(manifest);
                writer.manifests.discard(named.map(|(_, id)| id));
                stored.map(|()| payloads.indexes.set_stored(index.filter(|_| is_live)))
            })?;
        }
        Ok(())
    }
}
