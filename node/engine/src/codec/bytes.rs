//! Whole-byte fields: LEB128 varints, little-endian arrays and point ids.

use bytemuck::Pod;
use dvs_shared::PointId;

#[cfg(target_endian = "big")]
compile_error!("arrays are stored as they lie in memory, which must be little-endian");

/// Appends fields to a byte vector.
pub(crate) trait Put {
    fn put_varint(&mut self, value: u64);
    /// The values alone: the reader must know how many.
    fn put_array<T: Pod>(&mut self, values: &[T]);
    /// A varint length, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);
    /// A number below 2⁶³ is the varint of twice itself. Any other is the byte 3 and its 8 bytes,
    /// and a UUID is the byte 1 and its 16.
    fn put_id(&mut self, id: PointId);
    /// A count, and then each number as its rise from the one before, all as varints. A fall
    /// wraps around, so only ascending numbers are short.
    fn put_rises(&mut self, numbers: &[u32]);
}

impl Put for Vec<u8> {
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    fn put_array<T: Pod>(&mut self, values: &[T]) {
        self.extend_from_slice(bytemuck::cast_slice(values));
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }

    fn put_rises(&mut self, numbers: &[u32]) {
        self.put_varint(numbers.len() as u64);
        let mut before = 0;
        for &number in numbers {
            self.put_varint(number.wrapping_sub(std::mem::replace(&mut before, number)).into());
        }
    }

    fn put_id(&mut self, id: PointId) {
        match id {
            PointId::Number(number) if number < 1 << 63 => self.put_varint(number << 1),
            PointId::Number(number) => self.extend([3].iter().chain(&number.to_le_bytes())),
            PointId::Uuid(bytes) => self.extend([1].iter().chain(&bytes)),
        }
    }
}

/// Reads the fields that [`Put`] wrote, from the front of a slice.
pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    #[inline]
    pub fn varint<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }

    pub fn value<T: Pod>(&mut self) -> Option<T> {
        self.take(size_of::<T>()).map(bytemuck::pod_read_unaligned)
    }

    pub fn array<T: Pod>(&mut self, count: usize) -> Option<Vec<T>> {
        self.take(count.checked_mul(size_of::<T>())?).map(bytemuck::pod_collect_to_vec)
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let count = self.varint()?;
        self.take(count)
    }

    #[inline]
    pub fn id(&mut self) -> Option<PointId> {
        match self.varint::<u64>()? {
            1 => self.value().map(PointId::Uuid),
            3 => self.value().map(PointId::Number),
            doubled => (doubled % 2 == 0).then_some(PointId::Number(doubled >> 1)),
        }
    }

    /// Hands over the numbers of [`Put::put_rises`].
    #[inline]
    pub fn rises(&mut self, mut each: impl FnMut(u32)) -> Option<()> {
        let mut number = 0u32;
        for _ in 0..self.varint::<u32>()? {
            number = number.wrapping_add(self.varint()?);
            each(number);
        }
        Some(())
    }

    /// `value`, if nothing is left over.
    pub fn end<T>(&self, value: T) -> Option<T> {
        self.0.is_empty().then_some(value)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::codec::seeded())]

        #[test]
        fn fields_come_back(number: u64, shift in 0..64u32, uuid: [u8; 16], text: Vec<u8>) {
            let ids = [PointId::Number(number), PointId::Number(number >> shift), PointId::Uuid(uuid)];
            let mut bytes = Vec::new();
            ids.iter().for_each(|&id| bytes.put_id(id));
            bytes.put_varint(number);
            bytes.put_bytes(&text);
            let mut fields = Fields(&bytes);
            prop_assert_eq!(ids.map(|_| fields.id()), ids.map(Some));
            prop_assert_eq!(fields.varint(), Some(number));
            prop_assert_eq!(fields.bytes(), Some(&text[..]));
            prop_assert_eq!(fields.varint::<u64>(), None);
        }
    }
}
