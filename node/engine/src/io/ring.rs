//! A search thread's reads: io_uring where it is permitted, and `pread` where it is not.
//!
//! This drives the `io-uring` crate directly. tokio-uring submits only when its thread parks, so a
//! thread that always has another query to work on would starve its own reads.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::LazyLock;

use dvs_shared::{Error, Result};
use io_uring::{IoUring, opcode, types};

use super::{Aligned, Handle, PAGE_BYTES, Span};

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
    reading: usize,
}

impl Ring {
    /// Must be used on the thread that made it.
    pub fn new(pages: usize) -> Result<Self> {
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
        Ok(Self { uring, registered, memory, states: vec![State::Settled; pages], reading: 0 })
    }

    /// Starts reading `span` of `file` into the memory from page `at` on. `file` must stay open
    /// until the read has ended.
    pub fn start(&mut self, file: &Handle, span: Span, at: usize) {
        let pages = at..at + span.pages as usize;
        let buffer = self.pages_mut(pages.clone()).as_mut_ptr();
        let (Some(uring), Some(descriptor)) = (&mut self.uring, file.descriptor()) else {
            // `finish` reads it.
            self.states[at] = State::Failed;
            return;
        };
        let (descriptor, size) = (types::Fd(descriptor), span.size_bytes() as u32);
        let offset = span.first.offset();
        let entry = match self.registered {
            true => opcode::ReadFixed::new(descriptor, buffer, size, 0).offset(offset).build(),
            false => opcode::Read::new(descriptor, buffer, size).offset(offset).build(),
        };
        let entry = entry.user_data((at as u64) << 32 | u64::from(span.pages));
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

    /// The bytes of a read that has ended. One that failed is tried again with `pread`, which
    /// either mends it or names the cause.
    pub fn finish(&mut self, file: &Handle, span: Span, at: usize) -> Result<&[u8]> {
        let failed = self.states[at] == State::Failed;
        let bytes = self.pages_mut(at..at + span.pages as usize);
        if failed {
            file.read_at(bytes, span.first.offset())?;
        }
        Ok(bytes)
    }

    /// Memory that no read is writing to. What the caller puts there counts as a read that ended.
    pub fn pages_mut(&mut self, pages: Range<usize>) -> &mut [u8] {
        assert!(!self.states[pages.clone()].contains(&State::Reading));
        self.states[pages.clone()].fill(State::Settled);
        &mut self.memory[pages.start * PAGE_BYTES..pages.end * PAGE_BYTES]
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
            let (at, pages) =
                ((ended.user_data() >> 32) as usize, ended.user_data() as u32 as usize);
            let whole = usize::try_from(ended.result()) == Ok(pages * PAGE_BYTES);
            self.states[at..at + pages].fill(if whole { State::Settled } else { State::Failed });
            self.reading -= 1;
        }
        match entered.map_err(|cause| (cause.raw_os_error(), cause)) {
            Ok(_) | Err((Some(libc::EINTR | libc::EAGAIN | libc::EBUSY), _)) => Ok(()),
            Err((_, cause)) => Err(Error::unavailable(format_args!("io_uring failed: {cause}"))),
        }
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
