//! The cache's memory: frames of one page each, which readers pin and then use in place.
//!
//! A frame is written only while no page table names it as ready, and is read only under a pin that
//! was taken while one did. A reader pins and then checks the table again; the cache clears the
//! table and then looks for pins. Both are sequentially consistent, so one sees the other.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32};

use memmap2::{Advice, MmapMut, MmapRaw, UncheckedAdvice};

use crate::io::PAGE_BYTES;

/// The frames of one huge page. Memory is taken and given back in such blocks.
pub(super) const BLOCK_FRAMES: u32 = 512;
const BLOCK_BYTES: usize = BLOCK_FRAMES as usize * PAGE_BYTES;

/// The frames of one mapping. A process may have only about 65,000 mappings.
const SLAB_FRAMES: u32 = 32 * BLOCK_FRAMES;

const MAX_USES: u8 = 3;

#[derive(Default)]
pub(super) struct State {
    pins: AtomicU32,
    /// Hits that eviction has not yet counted against it. A race may lose one.
    pub uses: AtomicU8,
}

impl State {
    pub fn is_pinned(&self) -> bool {
        self.pins.load(SeqCst) > 0
    }
}

struct Slab {
    memory: MmapRaw,
    /// Where the first whole huge page starts.
    start: usize,
    states: Box<[State]>,
}

/// Slabs are added and never removed, so addresses in them last as long as this does.
#[derive(Default)]
pub(super) struct Frames(boxcar::Vec<Slab>);

impl Frames {
    /// Makes `frame` usable, given that all before it are. It takes addresses, and no memory yet.
    pub fn reserve(&self, frame: u32) -> std::io::Result<()> {
        if (frame / SLAB_FRAMES) as usize == self.0.count() {
            let memory = MmapMut::map_anon(SLAB_FRAMES as usize * PAGE_BYTES + BLOCK_BYTES)?;
            let start = memory.as_ptr().align_offset(BLOCK_BYTES);
            let states = std::iter::repeat_with(State::default).take(SLAB_FRAMES as usize);
            self.0.push(Slab { memory: memory.into(), start, states: states.collect() });
        }
        Ok(())
    }

    #[inline]
    fn locate(&self, frame: u32) -> (&Slab, usize) {
        (&self.0[(frame / SLAB_FRAMES) as usize], (frame % SLAB_FRAMES) as usize)
    }

    pub fn state(&self, frame: u32) -> &State {
        let (slab, at) = self.locate(frame);
        &slab.states[at]
    }

    /// Says whether a block that is about to be used should be one huge page. It is only a hint.
    pub fn advise(&self, block: u32, is_huge: bool) {
        let (slab, at) = self.locate(block * BLOCK_FRAMES);
        let advice = if is_huge { Advice::HugePage } else { Advice::NoHugePage };
        let _ = slab.memory.advise_range(advice, slab.start + at * PAGE_BYTES, BLOCK_BYTES);
    }

    /// Gives a block's memory back to the system.
    ///
    /// # Safety
    /// Each of its frames must have been seen unpinned since a page table last named it.
    pub unsafe fn discard(&self, block: u32) {
        let (slab, at) = self.locate(block * BLOCK_FRAMES);
        let offset = slab.start + at * PAGE_BYTES;
        // SAFETY: nobody reads or writes these frames, as the caller promises.
        let _ = unsafe {
            slab.memory.unchecked_advise_range(UncheckedAdvice::DontNeed, offset, BLOCK_BYTES)
        };
    }

    /// Keeps the frame from being reused until [`Frames::fill`] has ended.
    pub fn begin_fill(&self, frame: u32) {
        self.state(frame).pins.fetch_add(1, SeqCst);
    }

    /// Copies `page` into the frame, and then runs `publish`.
    ///
    /// # Safety
    /// The frame must have been seen unpinned since a page table last named it as ready, and the
    /// caller must be the only one to have called [`Frames::begin_fill`] on it since.
    pub unsafe fn fill(&self, frame: u32, page: &[u8; PAGE_BYTES], publish: impl FnOnce()) {
        let (slab, at) = self.locate(frame);
        // SAFETY: the frame lies in the slab, and the caller has it alone.
        unsafe { slab.page(at).write(*page) };
        publish();
        slab.states[at].pins.fetch_sub(1, Release);
    }
}

impl Slab {
    #[inline]
    fn page(&self, at: usize) -> *mut [u8; PAGE_BYTES] {
        self.memory.as_mut_ptr().wrapping_add(self.start + at * PAGE_BYTES).cast()
    }
}

/// Holds at most one page in the cache, until it is released, used again or dropped.
#[derive(Default)]
pub(crate) struct Pin {
    /// It stays after a release, so that a hit does not touch a count that all threads share.
    frames: Option<Arc<Frames>>,
    held: Option<(NonNull<State>, *const [u8; PAGE_BYTES])>,
}

impl Pin {
    /// Pins `frame` if `is_ready` holds afterwards.
    ///
    /// # Safety
    /// `is_ready` must tell, by a sequentially consistent load, whether a page table names the
    /// frame as ready.
    #[inline]
    pub(super) unsafe fn take(
        &mut self,
        frames: &Arc<Frames>,
        frame: u32,
        is_ready: impl FnOnce() -> bool,
    ) {
        self.release();
        if !self.frames.as_ref().is_some_and(|known| Arc::ptr_eq(known, frames)) {
            self.frames = Some(frames.clone());
        }
        let (slab, at) = frames.locate(frame);
        let state = &slab.states[at];
        state.pins.fetch_add(1, SeqCst);
        if is_ready() {
            state.uses.store((state.uses.load(Relaxed) + 1).min(MAX_USES), Relaxed);
            self.held = Some((state.into(), slab.page(at)));
        } else {
            state.pins.fetch_sub(1, Release);
        }
    }

    #[inline]
    pub fn page(&self) -> Option<&[u8]> {
        // SAFETY: `frames` keeps the memory mapped, and a pinned frame is not written.
        self.held.map(|(_, page)| unsafe { &*page }.as_slice())
    }

    #[inline]
    pub fn release(&mut self) {
        if let Some((state, _)) = self.held.take() {
            // SAFETY: `frames` owns the state.
            unsafe { state.as_ref() }.pins.fetch_sub(1, Release);
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.release();
    }
}
