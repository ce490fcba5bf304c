//! Long sequential reads, for merge, GC, export, exact search and verification.
//!
//! Direct I/O has no read-ahead, so a tokio-uring thread keeps the next chunks coming while the
//! caller decodes this one.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::rc::Rc;

use crossbeam_channel::{Receiver, Sender};
use dvs_shared::{Error, Result};
use tokio_uring::buf::{BoundedBuf, IoBuf, IoBufMut};

use super::{Aligned, Handle, PAGE_BYTES, Span, ring};

const CHUNK_BYTES: usize = 64 * PAGE_BYTES;
const CHUNKS_AHEAD: usize = 4;

/// Hands the pages of `span` to `each`, in order, a chunk at a time.
pub(super) fn read(
    file: &Handle,
    span: Span,
    mut each: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (start, end) = (span.first.offset(), span.end().offset());
    let chunks = (start..end).step_by(CHUNK_BYTES);
    let mut chunks = chunks.map(move |offset| (offset, CHUNK_BYTES.min((end - offset) as usize)));
    if let Some(copy) = duplicate(file).filter(|_| span.size_bytes() > CHUNKS_AHEAD * CHUNK_BYTES) {
        let ahead = chunks.clone();
        std::thread::scope(|scope| {
            let (filled_in, filled) = crossbeam_channel::bounded(CHUNKS_AHEAD);
            let (empty_in, empty) = crossbeam_channel::bounded(CHUNKS_AHEAD);
            for _ in 0..CHUNKS_AHEAD {
                let _ = empty_in.send(Buffer(Aligned::new(CHUNK_BYTES)?));
            }
            // If the thread or its ring cannot be had, or a read fails, it ends early. The loop
            // below then takes over, and reports any error that remains.
            let thread = std::thread::Builder::new().name("dvs-read-ahead".into());
            let _ = thread.spawn_scoped(scope, move || read_ahead(copy, ahead, &empty, &filled_in));
            for buffer in filled {
                let Some((_, size)) = chunks.next() else { break };
                each(&buffer.0[..size])?;
                let _ = empty_in.send(buffer);
            }
            Ok::<_, Error>(())
        })?;
    }
    let mut buffer = Aligned::new(CHUNK_BYTES.min(span.size_bytes()))?;
    chunks.try_for_each(|(offset, size)| {
        file.read_at(&mut buffer[..size], offset)?;
        each(&buffer[..size])
    })
}

fn duplicate(file: &Handle) -> Option<std::fs::File> {
    ring::is_permitted().then(|| file.duplicate_descriptor().ok()?).flatten().map(Into::into)
}

fn read_ahead(
    file: std::fs::File,
    mut chunks: impl Iterator<Item = (u64, usize)>,
    empty: &Receiver<Buffer>,
    filled: &Sender<Buffer>,
) -> Option<()> {
    let runtime = tokio_uring::Runtime::new(tokio_uring::builder().entries(8)).ok()?;
    runtime.block_on(async {
        let file = Rc::new(tokio_uring::fs::File::from_std(file));
        let mut reads = VecDeque::new();
        loop {
            // Blocking is harmless only while no read is waiting to be submitted.
            while let Some(buffer) =
                if reads.is_empty() { empty.recv().ok() } else { empty.try_recv().ok() }
            {
                let Some((offset, size)) = chunks.next() else { break };
                let file = file.clone();
                reads.push_back(tokio_uring::spawn(async move {
                    let (read, buffer) = file.read_at(buffer.slice(..size), offset).await;
                    (read.ok()? == size).then(|| buffer.into_inner())
                }));
            }
            filled.send(reads.pop_front()?.await.ok()??).ok()?;
        }
    })
}

struct Buffer(Aligned);

// SAFETY: the memory is mapped, so it stays where it is when the buffer moves, and all of it is
// initialised.
unsafe impl IoBuf for Buffer {
    fn stable_ptr(&self) -> *const u8 {
        self.0.as_ptr()
    }

    fn bytes_init(&self) -> usize {
        self.0.len()
    }

    fn bytes_total(&self) -> usize {
        self.0.len()
    }
}

// SAFETY: as above.
unsafe impl IoBufMut for Buffer {
    fn stable_mut_ptr(&mut self) -> *mut u8 {
        self.0.as_mut_ptr()
    }

    unsafe fn set_init(&mut self, _: usize) {}
}
