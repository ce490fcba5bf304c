//! A bounded set of frames, and the choice of the pages that are in them: S3-FIFO.
//!
//! While there is room, every page is taken. A new page waits in a small queue, and moves to the
//! main one only if it is used again, so pages that are read once cannot push out the others. A
//! page that leaves the small queue unused leaves a ghost: the time, in its entry of the page
//! table. If it is read again before as many newer ghosts are made as the pool has frames, it goes
//! straight to the main queue.
//!
//! In a full pool only graph pages enter the small queue, because one walk may come back to a page.
//! The others start as ghosts, so most of their misses take no lock and copy nothing.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use parking_lot::Mutex;

use super::frames::{BLOCK_FRAMES, Frames, Pin, State};
use crate::io::{PAGE_BYTES, PageNo};

/// A page, and what the pool knows of its frame.
pub(super) const FRAME_BYTES: u64 = (PAGE_BYTES + size_of::<Frame>() + size_of::<State>()) as u64;

/// The small queue's share of the frames is one in this many.
const SMALL_ONE_IN: u32 = 10;

/// A search for a frame gives up after this many, and the page is not kept.
const MAX_EVICTION_STEPS: usize = 64;

/// An entry of a page table is zero, a ghost's time, or these flags and a frame's number.
const HAS_FRAME: u32 = 1 << 31;
const READY: u32 = 1 << 30;
const IN_SHARED_POOL: u32 = 1 << 29;
const NUMBER: u32 = IN_SHARED_POOL - 1;

/// Where the pages of one file are. A dense table makes a lookup one load, with no lock.
pub(super) struct PageTable {
    entries: Box<[AtomicU32]>,
    is_graph: bool,
    /// The frames of all files of its partition.
    held: Arc<AtomicU64>,
}

impl PageTable {
    pub fn new(pages: u32, is_graph: bool, held: Arc<AtomicU64>) -> Self {
        Self { entries: (0..pages).map(|_| AtomicU32::new(0)).collect(), is_graph, held }
    }

    pub fn ram_bytes(&self) -> usize {
        size_of_val(&*self.entries)
    }
}

/// The lists that frames are in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum List {
    Free,
    Small,
    Main,
    /// No table names it any more, but it was still pinned.
    Retired,
    /// It is beyond the limit, which was once higher.
    Surplus,
}

struct Frame {
    table: Option<Arc<PageTable>>,
    page: PageNo,
    list: List,
    /// Each list is a circle.
    previous: u32,
    next: u32,
}

#[derive(Default)]
struct Lists {
    frames: Vec<Frame>,
    /// The oldest frame of each list, and its length.
    heads: [(u32, u32); 5],
    /// For each block, its frames that are neither free nor surplus.
    taken: Vec<u16>,
}

impl Lists {
    fn len(&self, list: List) -> u32 {
        self.heads[list as usize].1
    }

    fn oldest(&self, list: List) -> Option<u32> {
        (self.len(list) > 0).then_some(self.heads[list as usize].0)
    }

    fn link(&mut self, frame: u32, list: List) {
        let next = self.oldest(list).unwrap_or(frame);
        let previous = if next == frame { frame } else { self.frames[next as usize].previous };
        self.frames[previous as usize].next = frame;
        self.frames[next as usize].previous = frame;
        let linked = &mut self.frames[frame as usize];
        (linked.list, linked.previous, linked.next) = (list, previous, next);
        self.heads[list as usize] = (next, self.len(list) + 1);
    }

    /// Makes `frame` the newest of `list`.
    fn move_to(&mut self, frame: u32, list: List) {
        let Frame { list: from, previous, next, .. } = self.frames[frame as usize];
        self.frames[previous as usize].next = next;
        self.frames[next as usize].previous = previous;
        let (oldest, length) = &mut self.heads[from as usize];
        (*oldest, *length) = (if *oldest == frame { next } else { *oldest }, *length - 1);
        self.link(frame, list);
    }
}

/// A page table serves at most two pools: its partition's own, and one that is shared.
pub(super) struct Pool {
    frames: Arc<Frames>,
    /// The flags of its entries.
    flags: u32,
    /// Only frames below this number are used. It changes under the lock, as does `has_room`.
    limit: AtomicU32,
    has_room: AtomicBool,
    /// The ghosts made so far.
    time: AtomicU32,
    lists: Mutex<Lists>,
}

impl Pool {
    pub fn new(is_shared: bool) -> Self {
        let (frames, limit, has_room, time, lists) = Default::default();
        let flags = HAS_FRAME | if is_shared { IN_SHARED_POOL } else { 0 };
        Self { frames, flags, limit, has_room, time, lists }
    }

    pub fn limit_bytes(&self) -> u64 {
        u64::from(self.limit.load(Relaxed)) * FRAME_BYTES
    }

    pub fn held_bytes(&self) -> u64 {
        let lists = self.lists.lock();
        u64::from(lists.len(List::Small) + lists.len(List::Main)) * FRAME_BYTES
    }

    /// Has the empty `pin` hold the page, if it is here.
    #[inline]
    pub fn get(&self, table: &PageTable, page: PageNo, pin: &mut Pin) {
        let Some(entry) = table.entries.get(page.0 as usize) else { return };
        let found = entry.load(SeqCst);
        if found & !NUMBER == self.flags | READY {
            // SAFETY: the entry names this pool's frame as ready for as long as it is unchanged.
            unsafe { pin.take(&self.frames, found & NUMBER, || entry.load(SeqCst) == found) };
        }
    }

    /// Tells of a checked page that had to be read. The pool may keep a copy.
    #[inline]
    pub fn offer(&self, table: &Arc<PageTable>, page: PageNo, bytes: &[u8; PAGE_BYTES]) {
        let Some(entry) = table.entries.get(page.0 as usize) else { return };
        let (found, limit) = (entry.load(Relaxed), self.limit.load(Relaxed));
        if limit == 0 || found & HAS_FRAME != 0 {
            return;
        }
        let is_recent = found != 0 && self.time.load(Relaxed).wrapping_sub(found) & NUMBER < limit;
        let lists = match self.has_room.load(Relaxed) {
            true => Some(self.lists.lock()),
            false if is_recent || table.is_graph => self.lists.try_lock(),
            false => None,
        };
        let taken = lists.and_then(|mut lists| {
            let frame = self.take_frame(&mut lists)?;
            let is_ours = entry.compare_exchange(found, self.flags | frame, SeqCst, SeqCst).is_ok();
            if is_ours {
                self.frames.begin_fill(frame);
                self.frames.state(frame).uses.store(0, Relaxed);
                table.held.fetch_add(1, Relaxed);
                let taken = &mut lists.frames[frame as usize];
                (taken.table, taken.page) = (Some(table.clone()), page);
                lists.move_to(frame, if is_recent { List::Main } else { List::Small });
            } else {
                self.free(&mut lists, frame);
            }
            self.note_room(&lists);
            is_ours.then_some(frame)
        });
        let Some(frame) = taken else {
            let _ = entry.compare_exchange(found, self.new_ghost(), Relaxed, Relaxed);
            return;
        };
        // The page may have been removed meanwhile, and then it stays so.
        let filling = self.flags | frame;
        let publish = || _ = entry.compare_exchange(filling, filling | READY, SeqCst, SeqCst);
        // SAFETY: `take_frame` gives only frames that were unpinned after they left their table.
        unsafe { self.frames.fill(frame, bytes, publish) };
    }

    /// Removes the pages of one file, and its ghosts.
    pub fn remove(&self, table: &PageTable) {
        // The lock is let go now and then, since searches may be waiting for it.
        for entries in table.entries.chunks(BLOCK_FRAMES as usize) {
            let mut lists = self.lists.lock();
            for entry in entries {
                match entry.load(SeqCst) {
                    0 => {}
                    found if found & !(NUMBER | READY) == self.flags => {
                        self.retire(&mut lists, found & NUMBER, 0);
                    }
                    found if found & HAS_FRAME != 0 => {}
                    ghost => _ = entry.compare_exchange(ghost, 0, Relaxed, Relaxed),
                }
            }
            self.free_retired(&mut lists);
        }
    }

    /// Sets the limit, to at most 2 TiB. The pages in frames beyond it go, and so does their memory.
    pub fn resize(&self, size_bytes: u64) {
        let limit = (size_bytes / FRAME_BYTES).min(NUMBER.into()) as u32;
        let mut lists = self.lists.lock();
        let before = self.limit.swap(limit, Relaxed);
        for frame in limit.min(before)..limit.max(before).min(lists.frames.len() as u32) {
            match lists.frames[frame as usize].list {
                List::Surplus => lists.move_to(frame, List::Free),
                List::Free => lists.move_to(frame, List::Surplus),
                List::Small | List::Main => self.retire(&mut lists, frame, 0),
                List::Retired => {}
            }
        }
        self.free_retired(&mut lists);
    }

    fn new_ghost(&self) -> u32 {
        self.time.fetch_add(1, Relaxed).wrapping_add(1) & NUMBER
    }

    fn note_room(&self, lists: &Lists) {
        let is_all_used = lists.frames.len() as u32 >= self.limit.load(Relaxed);
        let has_room = !is_all_used || lists.len(List::Free) > 0;
        if self.has_room.load(Relaxed) != has_room {
            self.has_room.store(has_room, Relaxed);
        }
    }

    /// A frame that nobody uses. It counts as taken, and the caller moves it to its list.
    fn take_frame(&self, lists: &mut Lists) -> Option<u32> {
        self.free_retired(lists);
        let (limit, new) = (self.limit.load(Relaxed), lists.frames.len() as u32);
        if lists.len(List::Free) == 0 && new < limit && self.frames.reserve(new).is_ok() {
            let (page, list) = (PageNo(0), List::Free);
            lists.frames.push(Frame { table: None, page, list, previous: new, next: new });
            lists.link(new, list);
            lists.taken.resize((new / BLOCK_FRAMES) as usize + 1, 0);
        }
        let Some(frame) = lists.oldest(List::Free) else { return self.evict(lists, limit) };
        let block = frame / BLOCK_FRAMES;
        if lists.taken[block as usize] == 0 {
            // A huge page across the limit would take more memory than was allowed.
            self.frames.advise(block, (block + 1) * BLOCK_FRAMES <= limit);
        }
        lists.taken[block as usize] += 1;
        Some(frame)
    }

    fn evict(&self, lists: &mut Lists, limit: u32) -> Option<u32> {
        for _ in 0..MAX_EVICTION_STEPS {
            let from_small =
                lists.len(List::Small) > limit / SMALL_ONE_IN || lists.len(List::Main) == 0;
            let frame = lists.oldest(if from_small { List::Small } else { List::Main })?;
            let state = self.frames.state(frame);
            let uses = state.uses.load(Relaxed);
            if uses > 0 || state.is_pinned() {
                state.uses.store(if from_small { 0 } else { uses.saturating_sub(1) }, Relaxed);
                lists.move_to(frame, List::Main);
                continue;
            }
            self.retire(lists, frame, if from_small { self.new_ghost() } else { 0 });
            if !state.is_pinned() {
                return Some(frame);
            }
        }
        None
    }

    /// Takes a frame out of its table, whose entry becomes `ghost`.
    fn retire(&self, lists: &mut Lists, frame: u32, ghost: u32) {
        let Frame { table, page, .. } = &mut lists.frames[frame as usize];
        if let Some(table) = table.take() {
            table.entries[page.0 as usize].store(ghost, SeqCst);
            table.held.fetch_sub(1, Relaxed);
        }
        lists.move_to(frame, List::Retired);
    }

    fn free_retired(&self, lists: &mut Lists) {
        for _ in 0..lists.len(List::Retired) {
            let frame = lists.heads[List::Retired as usize].0;
            match self.frames.state(frame).is_pinned() {
                true => lists.move_to(frame, List::Retired),
                false => self.free(lists, frame),
            }
        }
        self.note_room(lists);
    }

    /// The frame must have been seen unpinned since it left its table.
    fn free(&self, lists: &mut Lists, frame: u32) {
        let is_allowed = frame < self.limit.load(Relaxed);
        lists.move_to(frame, if is_allowed { List::Free } else { List::Surplus });
        let block = frame / BLOCK_FRAMES;
        lists.taken[block as usize] -= 1;
        if lists.taken[block as usize] == 0 {
            // SAFETY: every frame of the block has come through here, or was never used.
            unsafe { self.frames.discard(block) };
        }
    }
}
