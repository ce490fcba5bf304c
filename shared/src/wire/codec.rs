//! The [`Wire`] trait, and the values that every layout is made of.
//!
//! Numbers are as bincode's default options write them: integers of variable length, and floats
//! little-endian. A list, a map or a string is its length and then its items. An option is a byte,
//! 0 or 1, and then any value. A tuple is its fields in order.

use std::collections::BTreeMap;
use std::time::Duration;

use bincode::Options;

use crate::{Error, Result, Version};

/// The most lists and boxes inside each other, so that a recursive type cannot exhaust the stack.
const MAX_DEPTH: usize = 64;

/// The most memory that a list takes before its items have been read. An item can be far larger in
/// memory than on the wire.
const MAX_RESERVED_BYTES: usize = 1 << 20;

/// A value with a layout on the wire. Every error is [`Invalid`](crate::ErrorKind::Invalid).
pub trait Wire: Sized {
    /// Appends the value, or refuses one that the writer's version cannot express.
    fn encode(&self, out: &mut Writer) -> Result<()>;

    /// Takes one value from the front of the input.
    fn decode(input: &mut Reader<'_>) -> Result<Self>;

    /// The items of a list. Types of a fixed size handle them all at once.
    fn encode_items(items: &[Self], out: &mut Writer) -> Result<()> {
        items.iter().try_for_each(|item| item.encode(out))
    }

    /// The reverse of [`Wire::encode_items`].
    fn decode_items(count: usize, input: &mut Reader<'_>) -> Result<Vec<Self>> {
        let mut items =
            Vec::with_capacity(count.min(MAX_RESERVED_BYTES / size_of::<Self>().max(1)));
        for _ in 0..count {
            items.push(Self::decode(input)?);
        }
        Ok(items)
    }
}

/// A message in the making, for a peer that speaks one version.
pub struct Writer {
    bytes: Vec<u8>,
    version: Version,
    /// What an error calls the reader: "client" or "server".
    peer: &'static str,
}

impl Writer {
    pub(super) fn new(version: Version, peer: &'static str) -> Self {
        Self { bytes: Vec::with_capacity(128), version, peer }
    }

    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    pub(super) fn has(&self, since: Version) -> bool {
        self.version >= since
    }

    /// Refuses to send `what` to a peer that is too old to know it.
    pub(super) fn require(&self, since: Version, what: &str) -> Result<()> {
        if self.has(since) {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "{what} needs protocol version {since}, but the {} is of an older release, which \
             speaks version {}: upgrade it",
            self.peer, self.version
        )))
    }
}

/// What is left of a message from a peer that speaks one version.
pub struct Reader<'a> {
    rest: &'a [u8],
    version: Version,
    depth: usize,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8], version: Version) -> Self {
        Self { rest: bytes, version, depth: 0 }
    }

    pub(super) fn remaining_bytes(&self) -> usize {
        self.rest.len()
    }

    pub(super) fn has(&self, since: Version) -> bool {
        self.version >= since
    }

    /// The error for a variant or a call that this version does not have.
    pub(super) fn unknown(&self, what: &str, number: u32) -> Error {
        Error::invalid(format_args!(
            "{what} {number} is unknown in protocol version {}",
            self.version
        ))
    }

    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).ok_or_else(ends_early)
    }

    /// Every item takes at least a byte, so a greater length than the input's is false.
    fn length(&mut self) -> Result<usize> {
        let (length, remaining) = (usize::decode(self)?, self.rest.len());
        if length > remaining {
            return Err(Error::invalid(format_args!(
                "it claims {length} items where {remaining} bytes are left"
            )));
        }
        Ok(length)
    }

    fn nested<T>(&mut self, decode: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(Error::invalid(format_args!(
                "it is nested deeper than the limit of {MAX_DEPTH} levels"
            )));
        }
        self.depth += 1;
        let value = decode(self);
        self.depth -= 1;
        value
    }
}

fn ends_early() -> Error {
    Error::invalid("it ends too early")
}

/// Implements [`Wire`] through bincode, for types that hold no length. Any further methods follow
/// a type in braces.
macro_rules! scalars {
    ($($type:ty $({ $($methods:tt)* })?),* $(,)?) => {$(
        impl Wire for $type {
            fn encode(&self, out: &mut Writer) -> Result<()> {
                bincode::options().serialize_into(&mut out.bytes, self).map_err(Error::invalid)
            }

            fn decode(input: &mut Reader<'_>) -> Result<Self> {
                bincode::options().deserialize_from(&mut input.rest).map_err(|cause| match *cause {
                    bincode::ErrorKind::Io(_) => ends_early(),
                    other => Error::invalid(other),
                })
            }

            $($($methods)*)?
        }
    )*};
}

scalars! {
    (), bool, u16, u32, u64, u128, usize, i64, i128, f64, Duration, [u8; 16],
    u8 {
        fn encode_items(items: &[Self], out: &mut Writer) -> Result<()> {
            out.bytes.extend_from_slice(items);
            Ok(())
        }

        fn decode_items(count: usize, input: &mut Reader<'_>) -> Result<Vec<Self>> {
            input.take(count).map(<[u8]>::to_vec)
        }
    },
    f32 {
        fn encode_items(items: &[Self], out: &mut Writer) -> Result<()> {
            out.bytes.extend(items.iter().flat_map(|item| item.to_le_bytes()));
            Ok(())
        }

        fn decode_items(count: usize, input: &mut Reader<'_>) -> Result<Vec<Self>> {
            let bytes = input.take(count.saturating_mul(size_of::<Self>()))?;
            Ok(bytes.as_chunks().0.iter().map(|bytes| Self::from_le_bytes(*bytes)).collect())
        }
    },
}

pub(super) fn encode_list<T: Wire>(items: &[T], out: &mut Writer) -> Result<()> {
    items.len().encode(out)?;
    T::encode_items(items, out)
}

impl<T: Wire> Wire for Vec<T> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        encode_list(self, out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let count = input.length()?;
        input.nested(|input| T::decode_items(count, input))
    }
}

impl Wire for String {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        encode_list(self.as_bytes(), out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Self::from_utf8(Vec::decode(input)?).map_err(Error::invalid)
    }
}

impl<K: Wire + Ord, V: Wire> Wire for BTreeMap<K, V> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        self.len().encode(out)?;
        self.iter().try_for_each(|(key, value)| key.encode(out).and_then(|()| value.encode(out)))
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Vec::<(K, V)>::decode(input).map(Self::from_iter)
    }
}

impl<T: Wire> Wire for Box<T> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        T::encode(self, out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        input.nested(T::decode).map(Self::new)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        self.is_some().encode(out)?;
        self.as_ref().map_or(Ok(()), |value| value.encode(out))
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        bool::decode(input)?.then(|| T::decode(input)).transpose()
    }
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        u32::from(self.is_err()).encode(out)?;
        match self {
            Ok(value) => value.encode(out),
            Err(error) => error.encode(out),
        }
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        match u32::decode(input)? {
            0 => T::decode(input).map(Ok),
            1 => E::decode(input).map(Err),
            number => Err(input.unknown("Result variant", number)),
        }
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        self.0.encode(out)?;
        self.1.encode(out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Ok((A::decode(input)?, B::decode(input)?))
    }
}
