//! A search thread's reads: from the cache, or else by io_uring where it is permitted, and `pread`
//! where it is not.
//!
//! This drives the `io-uring` crate directly. tokio-uring submits only when its thread parks, so a
//! thread that always has another query to work on would starve its own reads.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::LazyLock;

use dvs_shared::{Error, Result};
use io_uring::{IoUring, opcode, types};

use super::cache::Pin;
use super::{Aligned, PAGE_BYTES, PageNo, RecordFile, Span};

/// Whether io_uring works here. Docker's default profile denies it. Warns once if not.
pub(super) fn is_permitted() -> bool {
    static PERMITTED: LazyLock<bool> = LazyLock::new(|| {
        let refusal = IoUring::new(2).err();
        refusal
            .inspect(|cause| tracing::warn!(%cause, "io_uring is refused; reading with pread"))
            .is_none()
    });
    *PERMITTED
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Settled,
    /// The kernel may write to the page.
    Reading,
    Failed,
}

/// A ring, and the pages of memory that it reads into. A read is known by its first such page.
pub(crate) struct Ring {
    uring: Option<IoUring>,
    registered: bool,
    memory: Aligned,
    states: Vec<State>,
    /// For each page of memory, the page of the cache that is used in its place.
    pins: Vec<Pin>,
    reading: usize,
    /// Whether the pages that it reads are offered to the cache.
    pub fills_cache: bool,
}

impl Ring {
    /// Must be used on the thread that made it.
    pub fn new(pages: usize) -> Result<Self> {
        assert!(pages <= u16::MAX.into());
        let mut memory = Aligned::new(pages * PAGE_BYTES)?;
        let entries = pages.next_power_of_two() as u32;
        let uring = is_permitted().then(|| {
            // Completions then run when we ask for them, not as interruptions. Needs Linux 6.1.
            let deferred = IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(entries);
            let uring = deferred.or_else(|_| IoUring::new(entries));
            uring.inspect_err(|cause| tracing::warn!(%cause, "no io_uring for this thread; reading with pread")).ok()
        });
        let uring = uring.flatten();
        let whole = libc::iovec { iov_base: memory.as_mut_ptr().cast(), iov_len: memory.len() };
        // Registering saves pinning pages at each read. It fails under a low `ulimit -l`.
        // SAFETY: `memory` is dropped after `uring`, and after the last read has ended.
        let register = |uring: &IoUring| unsafe { uring.submitter().register_buffers(&[whole]) };
        let registered = uring.as_ref().is_some_and(|uring| register(uring).is_ok());
        let (states, pins) = (vec![State::Settled; pages], (0..pages).map(|_| Pin::default()));
        Ok(Self {
            uring,
            registered,
            memory,
            states,
            pins: pins.collect(),
            reading: 0,
            fills_cache: true,
        })
    }

    /// Starts reading `span` of `file` into the memory from page `at` on. `file` must stay open
    /// until the read has ended. Gives the number of pages that come from the device. The others
    /// are in the cache, and stay there until this memory is released or used again.
    #[inline]
    pub fn start(&mut self, file: &RecordFile, span: Span, at: usize) -> u32 {
        let pages = at..at + span.pages as usize;
        assert!(!self.states[pages.clone()].contains(&State::Reading));
        self.states[at] = State::Settled;
        for (pin, number) in self.pins[pages.clone()].iter_mut().zip(span.first.0..) {
            if let Some(page) = file.cache.get(PageNo(number), pin) {
                // The lengths of the records are at the start.
                crate::simd::prefetch(&page[..128]);
            }
        }
        let Some((missing, missing_at)) = self.missing(span, at) else { return 0 };
        self.release(missing_at..missing_at + missing.pages as usize);
        self.read(file, missing, missing_at, pages);
        missing.pages
    }

    /// The part of a span from its first page to its last that is not in the cache, with its
    /// first page of memory. One longer read costs less than two.
    #[inline]
    fn missing(&self, span: Span, at: usize) -> Option<(Span, usize)> {
        let pins = &self.pins[at..at + span.pages as usize];
        let first = pins.iter().position(|pin| pin.page().is_none())?;
        let pages = (pins.iter().rposition(|pin| pin.page().is_none())? + 1 - first) as u32;
        Some((Span { first: PageNo(span.first.0 + first as u32), pages }, at + first))
    }

    /// All of `pages` count as being read until `span` has been.
    fn read(&mut self, file: &RecordFile, span: Span, at: usize, pages: Range<usize>) {
        let buffer = self.memory[at * PAGE_BYTES..][..span.size_bytes()].as_mut_ptr();
        let (Some(uring), Some(descriptor)) = (&mut self.uring, file.handle().descriptor()) else {
            // `finish` reads it.
            self.states[pages].fill(State::Failed);
            return;
        };
        let (descriptor, size) = (types::Fd(descriptor), span.size_bytes() as u32);
        let offset = span.first.offset();
        let entry = match self.registered {
            true => opcode::ReadFixed::new(descriptor, buffer, size, 0).offset(offset).build(),
            false => opcode::Read::new(descriptor, buffer, size).offset(offset).build(),
        };
        let read = [pages.start as u16, pages.end as u16, span.pages as u16, 0];
        let entry = entry.user_data(bytemuck::cast(read));
        // SAFETY: the pages are marked as being read, so no reference to them is handed out, and
        // `drop` waits for them.
        let queued = unsafe { uring.submission().push(&entry) }.is_ok();
        self.states[pages].fill(if queued { State::Reading } else { State::Failed });
        self.reading += usize::from(queued);
    }

    #[inline]
    pub fn has_ended(&self, at: usize) -> bool {
        self.states[at] != State::Reading
    }

    /// The checked pages of a read that has ended. Those from the device are offered to the cache.
    /// A read that failed is tried again with `pread`, which either mends it or names the cause.
    #[inline]
    pub fn finish<'a>(
        &'a mut self,
        file: &'a RecordFile,
        span: Span,
        at: usize,
    ) -> Result<Pages<'a>> {
        let pages = at..at + span.pages as usize;
        assert!(!self.states[pages.clone()].contains(&State::Reading));
        if let Some((missing, missing_at)) = self.missing(span, at) {
            let bytes = &mut self.memory[missing_at * PAGE_BYTES..][..missing.size_bytes()];
            if self.states[at] == State::Failed {
                file.handle().read_at(bytes, missing.first.offset())?;
            }
            file.check(missing, bytes)?;
            if self.fills_cache {
                file.cache.offer(missing.first, bytes);
            }
        }
        let memory = &self.memory[at * PAGE_BYTES..][..span.size_bytes()];
        Ok(Pages { file, first: span.first, memory, pins: &self.pins[pages] })
    }

    /// Lets the cache evict what was found for these pages of memory. A query ends with this.
    #[inline]
    pub fn release(&mut self, pages: Range<usize>) {
        self.pins[pages].iter_mut().for_each(Pin::release);
    }

    /// Reads that were started but that the kernel has not been told of.
    pub fn unsubmitted(&mut self) -> usize {
        self.uring.as_mut().map_or(0, |uring| uring.submission().len())
    }

    /// Submits the reads that were started, and collects those that ended. With `wait`, it blocks
    /// until one has, if any is under way.
    pub fn turn(&mut self, wait: bool) -> Result<()> {
        const GET_EVENTS: u32 = 1;
        let Some(uring) = self.uring.as_mut().filter(|_| self.reading > 0) else { return Ok(()) };
        let queued = uring.submission().len() as u32;
        // SAFETY: no argument is passed, and every queued entry is valid as `start` explains.
        let entered = unsafe {
            uring.submitter().enter::<libc::sigset_t>(queued, wait.into(), GET_EVENTS, None)
        };
        for ended in uring.completion() {
            let [start, end, read, _] =
                bytemuck::cast::<u64, [u16; 4]>(ended.user_data()).map(usize::from);
            let whole = usize::try_from(ended.result()) == Ok(read * PAGE_BYTES);
            self.states[start..end].fill(if whole { State::Settled } else { State::Failed });
            self.reading -= 1;
        }
        match entered.map_err(|cause| (cause.raw_os_error(), cause)) {
            Ok(_) | Err((Some(libc::EINTR | libc::EAGAIN | libc::EBUSY), _)) => Ok(()),
            Err((_, cause)) => Err(Error::unavailable(format_args!("io_uring failed: {cause}"))),
        }
    }
}

/// The checked pages of one read. They need not be next to each other in memory.
#[derive(Clone, Copy)]
pub(crate) struct Pages<'a> {
    file: &'a RecordFile,
    first: PageNo,
    memory: &'a [u8],
    pins: &'a [Pin],
}

impl<'a> Pages<'a> {
    /// One of the pages, by its number in the file.
    #[inline]
    pub fn page(self, number: PageNo) -> &'a [u8] {
        let at = (number.0 - self.first.0) as usize;
        self.pins[at].page().unwrap_or_else(|| &self.memory[at * PAGE_BYTES..][..PAGE_BYTES])
    }

    /// The record whose `span` is among the pages. Pieces are put together in `joined`.
    #[inline]
    pub fn record<'j>(self, record: u32, span: Span, joined: &'j mut Vec<u8>) -> Result<&'j [u8]>
    where
        'a: 'j,
    {
        let pages =
            (span.first.0..span.end().0).map(|number| -> &'j [u8] { self.page(PageNo(number)) });
        self.file.join(record, pages, joined)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.reading > 0 && self.turn(true).is_ok() {}
        if let (true, Ok(nothing)) = (self.reading > 0, Aligned::new(0)) {
            // The kernel may still write there, so the addresses must never be used again.
            std::mem::forget(std::mem::replace(&mut self.memory, nothing));
        }
    }
}
