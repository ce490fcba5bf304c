//! The reads and writes of whole-file transfers, on one tokio-uring thread for the node.
//!
//! Any number of copies and backups then keep the disk busy without taking a blocking thread each,
//! which writes and reads by id need. Where io_uring is denied, they do take those.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};

use tokio::sync::{mpsc, oneshot};

/// Further operations wait for their turn.
const MAX_OPERATIONS: usize = 64;

#[derive(Clone, Copy)]
enum Direction {
    Read,
    Write,
}

struct Operation {
    direction: Direction,
    file: File,
    buffer: Vec<u8>,
    offset: u64,
    reply: oneshot::Sender<io::Result<Vec<u8>>>,
}

/// Its thread starts at the first use, and ends with the last clone.
#[derive(Clone, Default)]
pub(crate) struct FileRing(Arc<OnceLock<Option<mpsc::Sender<Operation>>>>);

impl FileRing {
    /// Exactly `size_bytes` from `offset`.
    pub async fn read(&self, file: File, offset: u64, size_bytes: usize) -> io::Result<Vec<u8>> {
        self.submit(Direction::Read, file, vec![0; size_bytes], offset).await
    }

    pub async fn write(&self, file: File, offset: u64, bytes: Vec<u8>) -> io::Result<()> {
        self.submit(Direction::Write, file, bytes, offset).await.map(drop)
    }

    async fn submit(
        &self,
        direction: Direction,
        file: File,
        buffer: Vec<u8>,
        offset: u64,
    ) -> io::Result<Vec<u8>> {
        if buffer.is_empty() {
            return Ok(buffer);
        }
        let (reply, outcome) = oneshot::channel();
        let operation = Operation { direction, file, buffer, offset, reply };
        match self.0.get_or_init(start_thread) {
            Some(queue) => drop(queue.send(operation).await),
            None => drop(tokio::task::spawn_blocking(|| operation.run_blocking())),
        }
        outcome.await.map_err(|_| io::Error::other("the transfer thread has stopped"))?
    }
}

fn start_thread() -> Option<mpsc::Sender<Operation>> {
    let (started, has_started) = std::sync::mpsc::channel();
    let run = move || {
        let runtime = tokio_uring::Runtime::new(&tokio_uring::builder()).ok()?;
        let (queue, mut operations) = mpsc::channel::<Operation>(MAX_OPERATIONS);
        started.send(queue).ok()?;
        runtime.block_on(async {
            while let Some(operation) = operations.recv().await {
                tokio_uring::spawn(operation.run());
            }
        });
        Some(())
    };
    std::thread::Builder::new().name("dvs-transfer".into()).spawn(run).ok()?;
    has_started.recv().ok()
}

impl Operation {
    async fn run(self) {
        let file = tokio_uring::fs::File::from_std(self.file);
        let (outcome, buffer) = match self.direction {
            Direction::Read => file.read_exact_at(self.buffer, self.offset).await,
            Direction::Write => file.write_all_at(self.buffer, self.offset).await,
        };
        let _ = self.reply.send(outcome.map(|()| buffer));
    }

    fn run_blocking(mut self) {
        let outcome = match self.direction {
            Direction::Read => self.file.read_exact_at(&mut self.buffer, self.offset),
            Direction::Write => self.file.write_all_at(&self.buffer, self.offset),
        };
        let _ = self.reply.send(outcome.map(|()| self.buffer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn bytes_come_back_and_a_short_file_is_an_error_with_and_without_a_ring() {
        for ring in [FileRing::default(), FileRing(Arc::new(None.into()))] {
            let file = tempfile::tempfile().unwrap();
            let open = || file.try_clone().unwrap();
            ring.write(open(), 2, b"abc".into()).await.unwrap();
            assert_eq!(ring.read(open(), 1, 3).await.unwrap(), b"\0ab");
            let error = ring.read(open(), 4, 2).await.unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof);
        }
    }
}
