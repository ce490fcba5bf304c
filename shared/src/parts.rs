//! Several vectors in one string of bytes, as they are logged, sent to nodes and stored.
//!
//! ```text
//! part   the vector's position in the schema, plus 128 if it is sparse: u8 | size: varint | bytes
//! ```
//!
//! The parts are in the order of their positions.

const SPARSE: u8 = 128;

/// One vector of a point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    /// Its place among the collection's vectors.
    pub position: u8,
    /// Whether `bytes` are those of a [`SparseVector`](crate::SparseVector).
    pub is_sparse: bool,
    /// The stored vector.
    pub bytes: &'a [u8],
}

impl Part<'_> {
    /// Appends it to the parts before it.
    pub fn write(self, out: &mut Vec<u8>) {
        out.push(self.position | if self.is_sparse { SPARSE } else { 0 });
        put_varint(out, self.bytes.len() as u32);
        out.extend(self.bytes);
    }
}

/// Reads parts. It stops at one that is malformed, and leaves that unread.
#[derive(Clone)]
pub struct Parts<'a>(pub &'a [u8]);

impl<'a> Iterator for Parts<'a> {
    type Item = Part<'a>;

    fn next(&mut self) -> Option<Part<'a>> {
        let (&tag, mut rest) = self.0.split_first()?;
        let size = take_varint(&mut rest)?;
        let bytes = rest.split_off(..size as usize)?;
        self.0 = rest;
        Some(Part { position: tag & !SPARSE, is_sparse: tag >= SPARSE, bytes })
    }
}

pub(crate) fn put_varint(out: &mut Vec<u8>, mut value: u32) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(crate) fn take_varint(bytes: &mut &[u8]) -> Option<u32> {
    let mut value = 0u64;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return value.try_into().ok();
        }
    }
    None
}
