//! The map from ids to slots. It stays on disk: RAM holds only the first id of each block.
//!
//! ```text
//! record   count: varint | each id | each slot, in as many bits as the highest slot needs
//! tables   points: varint | each block's first id | the last id | the dead slots, a roaring bitmap
//! ```
//!
//! Within a block a number is stored as its rise from the number before. Dead slots are those whose
//! points a consolidation took out of the graph, and left for GC. Slots here are stored ones, and
//! in a run's map they count from its first.

use dvs_shared::{PointId, Result};

use crate::codec::bits::{BitReader, BitWriter, bit_length};
use crate::codec::bytes::{Fields, Put};
use crate::io::{Access, FileId, Folder, RecordFile, RecordWriter};
use crate::slot::{Slot, SlotSet};

pub(crate) const BLOCK_IDS: usize = 192;

type Block = Vec<(PointId, Slot)>;

pub(crate) struct IdMap {
    pub file: RecordFile,
    slots: u32,
    /// The first id of each block, and the last id of all.
    firsts: Vec<PointId>,
    last: PointId,
    pub dead: SlotSet,
}

impl IdMap {
    pub fn open(folder: &Folder, id: FileId, slots: u32) -> Result<Self> {
        let (file, tables) = RecordFile::open(folder, id, Access::Read)?;
        let read = |fields: &mut Fields| {
            let points: u64 = fields.varint()?;
            let firsts: Vec<_> = (0..file.records()).map(|_| fields.id()).collect::<Option<_>>()?;
            let (last, dead) = (fields.id()?, SlotSet::read(fields.0)?);
            let fits = points.checked_add(dead.len()) == Some(slots.into())
                && dead.last() < Some(Slot(slots));
            fits.then_some((firsts, last, dead))
        };
        match read(&mut Fields(&tables)) {
            Some((firsts, last, dead)) => Ok(Self { file, slots, firsts, last, dead }),
            None => Err(file.handle().damaged("it is not the id map of these segments")),
        }
    }

    pub fn ram_bytes(&self) -> usize {
        self.file.ram_bytes() + size_of_val(&self.firsts[..]) + self.dead.size_bytes()
    }

    pub fn lookup(&self, ids: &[PointId]) -> Result<Vec<Option<Slot>>> {
        let mut order: Vec<usize> = (0..ids.len()).filter(|&i| self.may_hold(ids[i])).collect();
        order.sort_unstable_by_key(|&i| ids[i]);
        let (mut slots, mut reader) = (vec![None; ids.len()], self.file.reader());
        for same_block in order.chunk_by(|&a, &b| self.block_of(ids[a]) == self.block_of(ids[b])) {
            let block = self.block_of(ids[same_block[0]]);
            let entries = self.decode(block, reader.get(block)?)?;
            for &i in same_block {
                slots[i] = entries
                    .binary_search_by_key(&ids[i], |entry| entry.0)
                    .ok()
                    .map(|at| entries[at].1);
                // The count of points would lose this slot twice once it is deleted.
                if slots[i].is_some_and(|slot| self.dead.contains(slot)) {
                    return Err(self.file.malformed(block));
                }
            }
        }
        Ok(slots)
    }

    /// The entries in id order, from `first` on.
    pub fn entries_from(
        &self,
        first: Option<PointId>,
    ) -> impl Iterator<Item = Result<(PointId, Slot)>> {
        self.blocks_from(first).flat_map(move |(_, block)| {
            let (entries, error) = match block {
                Ok(entries) => (entries, None),
                Err(error) => (Vec::new(), Some(Err(error))),
            };
            entries.into_iter().filter(move |entry| Some(entry.0) >= first).map(Ok).chain(error)
        })
    }

    /// Each block's number and entries, from the one that would hold `first` on.
    pub fn blocks_from(
        &self,
        first: Option<PointId>,
    ) -> impl Iterator<Item = (u32, Result<Block>)> {
        let mut reader = self.file.reader();
        let blocks = first.map_or(0, |first| self.block_of(first))..self.file.records();
        blocks.map(move |block| (block, reader.get(block).and_then(|it| self.decode(block, it))))
    }

    fn may_hold(&self, id: PointId) -> bool {
        self.firsts.first().is_some_and(|&first| first <= id) && id <= self.last
    }

    pub fn block_of(&self, id: PointId) -> u32 {
        self.firsts.partition_point(|&first| first <= id).saturating_sub(1) as u32
    }

    fn decode(&self, block: u32, record: &[u8]) -> Result<Block> {
        let decode = |fields: &mut Fields| {
            let count = fields.varint().filter(|&count| count <= BLOCK_IDS)?;
            let (mut entries, mut number) = (Vec::with_capacity(count), 0u64);
            for _ in 0..count {
                let mut id = fields.id()?;
                if let PointId::Number(rise) = &mut id {
                    number = number.checked_add(*rise)?;
                    *rise = number;
                }
                entries.push((id, Slot(0)));
            }
            let mut bits = BitReader::new(fields.0);
            for entry in &mut entries {
                entry.1 = Slot(
                    Some(bits.take(bit_length(self.slots - 1)))
                        .filter(|&slot| slot < self.slots)?,
                );
            }
            bits.bytes_read().map(|_| entries)
        };
        decode(&mut Fields(record)).ok_or_else(|| self.file.malformed(block))
    }
}

pub(crate) struct IdWriter {
    file: RecordWriter,
    slots: u32,
    block: Vec<(PointId, Slot)>,
    firsts: Vec<u8>,
    last: Option<PointId>,
    points: u64,
}

impl IdWriter {
    pub fn create(folder: &Folder, id: FileId, slots: u32) -> Result<Self> {
        let file = RecordWriter::create(folder, id, 0)?;
        Ok(Self { file, slots, block: Vec::new(), firsts: Vec::new(), last: None, points: 0 })
    }

    /// Ids must strictly ascend.
    pub fn push(&mut self, id: PointId, slot: Slot) -> Result<()> {
        if self.last.replace(id) >= Some(id) {
            return Err(dvs_shared::Error::conflict(format_args!(
                "point {id} would be in the index twice"
            )));
        }
        if self.block.len() == BLOCK_IDS {
            self.write_block()?;
        }
        self.block.push((id, slot));
        self.points += 1;
        Ok(())
    }

    /// At least one id must have been pushed.
    pub fn finish(mut self, dead: &SlotSet) -> Result<()> {
        self.write_block()?;
        let mut tables = Vec::new();
        tables.put_varint(self.points);
        tables.extend(self.firsts);
        self.last.into_iter().for_each(|last| tables.put_id(last));
        dead.write(&mut tables);
        self.file.finish(&tables)
    }

    fn write_block(&mut self) -> Result<()> {
        self.firsts.put_id(self.block[0].0);
        let (mut record, mut before) = (Vec::new(), 0);
        record.put_varint(self.block.len() as u64);
        for &(id, _) in &self.block {
            record.put_id(match id {
                PointId::Number(number) => {
                    PointId::Number(number - std::mem::replace(&mut before, number))
                }
                uuid => uuid,
            });
        }
        let mut bits = BitWriter::new(&mut record);
        self.block.drain(..).for_each(|(_, slot)| bits.put(slot.0, bit_length(self.slots - 1)));
        bits.finish();
        self.file.push(&record)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;
    use crate::io::{Disk, FileKind};

    fn any_id() -> impl Strategy<Value = PointId> {
        let number = prop_oneof![0..999u64, any::<u64>()];
        prop_oneof![number.prop_map(PointId::Number), any::<[u8; 16]>().prop_map(PointId::Uuid)]
    }

    #[test]
    fn an_id_in_a_dead_slot_is_damage() {
        let directory = tempfile::tempdir().unwrap();
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        let file = folder.allocate(FileKind::Ids);
        let mut writer = IdWriter::create(&folder, file, 2).unwrap();
        writer.push(7.into(), Slot(1)).unwrap();
        writer.finish(&SlotSet::from_iter([Slot(1)])).unwrap();
        let error = IdMap::open(&folder, file, 2).unwrap().lookup(&[7.into()]).unwrap_err();
        assert_eq!(error.kind(), dvs_shared::ErrorKind::Damaged);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 16, ..crate::codec::seeded() })]

        #[test]
        fn ids_map_to_their_slots_in_the_largest_shard(
            ids in prop::collection::btree_set(any_id(), 1..900),
            probes in prop::collection::vec(any_id(), 50),
        ) {
            let directory = tempfile::tempdir().unwrap();
            let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
            let (file, slots) = (folder.allocate(FileKind::Ids), crate::MAX_SHARD_POINTS as u32);
            let entries: Vec<_> = ids.into_iter().zip((0..slots).rev().map(Slot)).collect();
            let mut writer = IdWriter::create(&folder, file, slots).unwrap();
            entries.iter().for_each(|&(id, slot)| writer.push(id, slot).unwrap());
            writer.points = slots.into();
            writer.finish(&SlotSet::new()).unwrap();

            let map = IdMap::open(&folder, file, slots).unwrap();
            let asked: Vec<_> = entries.iter().map(|entry| entry.0).chain(probes.clone()).collect();
            let slot_of = |id: &PointId| entries.iter().find(|entry| entry.0 == *id).map(|entry| entry.1);
            prop_assert_eq!(map.lookup(&asked).unwrap(), asked.iter().map(slot_of).collect::<Vec<_>>());
            let from = entries.iter().copied().filter(|entry| entry.0 >= probes[0]);
            prop_assert!(map.entries_from(Some(probes[0])).map(Result::unwrap).eq(from));
        }
    }
}
