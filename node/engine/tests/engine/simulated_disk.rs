//! A file system in memory that loses power, fills up and fails when told to.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use dvs_engine::{Access, File, FileSystem};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// A device writes this much whole or not at all.
const SECTOR_BYTES: usize = 512;

/// What becomes of everything that was not synced.
#[derive(Clone, Copy, Debug)]
pub enum Crash {
    /// The power fails, and all of it is lost.
    LoseAll,
    /// The power fails, and each sector, size and change of a name survives by chance.
    LoseSome(u64),
    /// Only the process dies. It stays, and is still not durable.
    Kill,
}

/// Sees each operation that changes the disk before it happens, and may fail it.
type Hook = Arc<dyn Fn(&SimulatedDisk, &str) -> io::Result<()> + Send + Sync>;

#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    names: BTreeMap<PathBuf, Inode>,
    durable_names: BTreeMap<PathBuf, Inode>,
    /// The changes to names since the last sync of a folder. Each is atomic.
    renamings: Vec<Vec<(PathBuf, Option<Inode>)>>,
    locks: BTreeMap<PathBuf, Weak<()>>,
    /// The bytes by which files may still grow.
    room_bytes: Option<u64>,
    hook: Option<Hook>,
}

type Inode = Arc<Mutex<Contents>>;

#[derive(Clone, Default)]
struct Contents {
    now: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
}

impl Contents {
    fn after(&self, crash: Crash, random: &mut StdRng) -> Self {
        let left = match crash {
            Crash::Kill => return self.clone(),
            Crash::LoseSome(_) if !Arc::ptr_eq(&self.now, &self.durable) => {
                let (now, mut bytes) = (&self.now, self.durable.to_vec());
                let sizes =
                    [now.len(), bytes.len(), random.random_range(0..=now.len()).max(bytes.len())];
                bytes.resize(sizes[random.random_range(0..3)], 0);
                let sectors = bytes.chunks_mut(SECTOR_BYTES).zip(now.chunks(SECTOR_BYTES));
                for (old, new) in sectors.filter(|_| random.random_bool(0.7)) {
                    old.iter_mut().zip(new).for_each(|(old, new)| *old = *new);
                }
                Arc::new(bytes)
            }
            Crash::LoseSome(_) | Crash::LoseAll => self.durable.clone(),
        };
        Self { now: left.clone(), durable: left }
    }
}

fn rename(names: &mut BTreeMap<PathBuf, Inode>, renaming: &[(PathBuf, Option<Inode>)]) {
    for (path, inode) in renaming {
        match inode {
            Some(inode) => names.insert(path.clone(), inode.clone()),
            None => names.remove(path),
        };
    }
}

impl SimulatedDisk {
    /// The disk that a crash at this moment would leave. This one goes on unharmed.
    pub fn after(&self, crash: Crash) -> Self {
        let state = self.0.lock();
        let mut random =
            StdRng::seed_from_u64(if let Crash::LoseSome(seed) = crash { seed } else { 0 });
        let survives: Vec<bool> = state.renamings.iter().map(|_| random.random()).collect();
        let mut copies = BTreeMap::new();
        let mut copy = |inode: &Inode| -> Inode {
            let made = || Arc::new(Mutex::new(inode.lock().after(crash, &mut random)));
            copies.entry(Arc::as_ptr(inode)).or_insert_with(made).clone()
        };
        let mut left = State::default();
        left.names
            .extend(state.durable_names.iter().map(|(path, inode)| (path.clone(), copy(inode))));
        left.durable_names = left.names.clone();
        for (renaming, survives) in state.renamings.iter().zip(survives) {
            let renaming: Vec<_> = renaming
                .iter()
                .map(|(path, inode)| (path.clone(), inode.as_ref().map(&mut copy)))
                .collect();
            match crash {
                Crash::Kill => left.rename(renaming),
                Crash::LoseSome(_) if survives => {
                    rename(&mut left.names, &renaming);
                    rename(&mut left.durable_names, &renaming);
                }
                Crash::LoseSome(_) | Crash::LoseAll => {}
            }
        }
        Self(Arc::new(Mutex::new(left)))
    }

    pub fn set_hook(&self, hook: impl Fn(&Self, &str) -> io::Result<()> + Send + Sync + 'static) {
        self.0.lock().hook = Some(Arc::new(hook));
    }

    pub fn clear_hook(&self) {
        self.0.lock().hook = None;
    }

    pub fn set_room(&self, room_bytes: Option<u64>) {
        self.0.lock().room_bytes = room_bytes;
    }

    /// Every file's name and contents.
    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let state = self.0.lock();
        state.names.iter().map(|(path, inode)| (path.clone(), inode.lock().now.to_vec())).collect()
    }

    pub fn size_bytes(&self) -> u64 {
        self.files().values().map(|bytes| bytes.len() as u64).sum()
    }

    /// Makes a durable file, in place of any of that name.
    pub fn put(&self, path: &Path, bytes: Vec<u8>) {
        let (mut state, bytes) = (self.0.lock(), Arc::new(bytes));
        let inode = state.names.entry(path.into()).or_default().clone();
        *inode.lock() = Contents { now: bytes.clone(), durable: bytes };
        state.durable_names.insert(path.into(), inode);
    }

    fn before(&self, operation: &str, path: &Path) -> io::Result<()> {
        let hook = self.0.lock().hook.clone();
        hook.map_or(Ok(()), |hook| hook(self, &format!("{operation} {}", path.display())))
    }
}

impl State {
    fn rename(&mut self, renaming: Vec<(PathBuf, Option<Inode>)>) {
        rename(&mut self.names, &renaming);
        self.renamings.push(renaming);
    }

    fn inode(&self, path: &Path) -> io::Result<Inode> {
        self.names.get(path).cloned().ok_or(ErrorKind::NotFound.into())
    }
}

impl FileSystem for SimulatedDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        if access == Access::Create {
            self.before("create", path)?;
            let mut state = self.0.lock();
            match state.inode(path) {
                Ok(inode) => inode.lock().now = Arc::default(),
                Err(_) => state.rename(vec![(path.into(), Some(Inode::default()))]),
            }
        }
        let inode = self.0.lock().inode(path)?;
        Ok(Box::new(SimulatedFile { disk: self.clone(), path: path.into(), inode }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.before("rename", from)?;
        let mut state = self.0.lock();
        let inode = state.inode(from)?;
        state.rename(vec![(from.into(), None), (to.into(), Some(inode))]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.before("remove", path)?;
        let mut state = self.0.lock();
        state.inode(path)?;
        state.rename(vec![(path.into(), None)]);
        Ok(())
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        let inside = state.names.keys().filter_map(|file| file.strip_prefix(path).ok());
        Ok(inside.map(|name| name.display().to_string()).collect())
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.before("sync", path)?;
        let mut state = self.0.lock();
        state.durable_names = state.names.clone();
        state.renamings.clear();
        Ok(())
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let (mut state, held) = (self.0.lock(), Arc::new(()));
        let lock = state.locks.entry(path.into()).or_default();
        if lock.strong_count() > 0 {
            return Err(ErrorKind::WouldBlock.into());
        }
        *lock = Arc::downgrade(&held);
        Ok(Box::new(held))
    }

    /// The room may go to someone else at any time, so this promises plenty.
    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(u64::MAX)
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    path: PathBuf,
    inode: Inode,
}

impl File for SimulatedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let contents = self.inode.lock();
        let bytes = contents.now.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    /// On a full disk, writes what fits.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.disk.before("write", &self.path)?;
        let (mut state, mut contents) = (self.disk.0.lock(), self.inode.lock());
        let now = Arc::make_mut(&mut contents.now);
        let wanted = (offset + bytes.len() as u64).saturating_sub(now.len() as u64);
        let granted = wanted.min(state.room_bytes.unwrap_or(u64::MAX));
        state.room_bytes = state.room_bytes.map(|room| room - granted);
        now.resize(now.len() + granted as usize, 0);
        let target = now.get_mut(offset as usize..).unwrap_or_default();
        let fitting = target.len().min(bytes.len());
        target[..fitting].copy_from_slice(&bytes[..fitting]);
        if granted < wanted { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.inode.lock().now.len() as u64)
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.disk.before("resize", &self.path)?;
        Arc::make_mut(&mut self.inode.lock().now).resize(size_bytes as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.before("sync", &self.path)?;
        let mut contents = self.inode.lock();
        contents.durable = contents.now.clone();
        Ok(())
    }
}
