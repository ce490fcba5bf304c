//! A stretch of a file, of which many can be read side by side.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

#[derive(Clone)]
pub struct Section {
    file: Rc<File>,
    /// What has not been read yet.
    rest: Range<u64>,
}

impl Section {
    pub fn new(file: Rc<File>, range: Range<u64>) -> Self {
        Self { file, rest: range }
    }

    pub fn size_bytes(&self) -> u64 {
        self.rest.end.saturating_sub(self.rest.start)
    }

    /// The stretch that starts `offset` into this one, if it also ends within it.
    pub fn part(&self, offset: u64, size_bytes: u64) -> Option<Self> {
        let start = self.rest.start.checked_add(offset)?;
        let end = start.checked_add(size_bytes).filter(|end| *end <= self.rest.end)?;
        Some(Self::new(self.file.clone(), start..end))
    }
}

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.size_bytes().min(buffer.len() as u64) as usize;
        let count = self.file.read_at(&mut buffer[..wanted], self.rest.start)?;
        self.rest.start += count as u64;
        Ok(count)
    }
}
