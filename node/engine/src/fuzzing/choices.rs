//! Reads a fuzzer's bytes as choices and edits.

/// A fuzzer's input. Once it has run out, every choice is the first, and nothing is edited.
pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    /// The next byte.
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// The next four bytes.
    pub fn word(&mut self) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|_| self.byte()))
    }

    /// A number below `end`, and below 65,536.
    pub fn below(&mut self, end: usize) -> usize {
        usize::from(u16::from_le_bytes([self.byte(), self.byte()])) % end
    }

    /// One of at most 256 options.
    pub fn pick<'o, T>(&mut self, options: &'o [T]) -> &'o T {
        &options[usize::from(self.byte()) % options.len()]
    }

    /// Up to `count` bytes, as they are.
    pub fn bytes(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count.min(self.0.len())).unwrap_or_default()
    }

    /// Makes up to 15 edits, which add less than 1 MiB. Tells whether it made any.
    pub fn edit(&mut self, bytes: &mut Vec<u8>) -> bool {
        let edits = self.byte() % 16;
        for _ in 0..edits {
            if self.0.is_empty() {
                break;
            }
            let (kind, offset) = (self.byte(), self.below(bytes.len() + 1));
            let at = if kind < 128 { offset } else { bytes.len() - offset };
            let size = usize::from(self.byte());
            let (removed, inserted) = match kind % 8 {
                0 | 1 => (1, vec![size as u8]),
                2 => (size % 16, self.bytes(size % 16).to_vec()),
                3 => (size % 16, self.bytes(size / 16).to_vec()),
                4 => (0, self.bytes(size).to_vec()),
                5 => (size, Vec::new()),
                6 => (0, bytes[at..bytes.len().min(at + size)].repeat(self.byte().into())),
                _ => (bytes.len(), Vec::new()),
            };
            bytes.splice(at..bytes.len().min(at + removed), inserted);
        }
        edits > 0
    }
}
