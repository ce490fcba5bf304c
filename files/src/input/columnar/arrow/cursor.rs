//! Reads one field of a batch from its first value to its last.
//!
//! A null has a slot like any other value, and may own a stretch of its children. So a cursor
//! passes over what a null holds, and never goes back.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::batch::{Batch, Buffer, Stream};
use super::count;
use super::schema::{Field, Layout, Meaning};
use crate::input::columnar::{Cells, values};
use crate::input::section::Section;
use crate::input::text::MAX_ROW_BYTES;
use crate::scalar::Scalar;

/// A view has a `u32` size, and then the value if it fits, or else its first 4 bytes, the number
/// of its buffer and its offset.
const VIEW_BYTES: usize = 16;
const MAX_INLINE_BYTES: usize = 12;

/// The values of a dictionary, each with the memory that it takes.
type Dictionary = Rc<Vec<(Value, usize)>>;
pub type Dictionaries = HashMap<i64, Dictionary>;

/// Bounds the memory that values take, whatever sizes the file claims.
pub struct Budget {
    what: &'static str,
    limit_bytes: usize,
    pub spent_bytes: usize,
}

impl Budget {
    pub fn new(what: &'static str, limit_bytes: usize) -> Self {
        Self { what, limit_bytes, spent_bytes: 0 }
    }

    pub fn spend(&mut self, size_bytes: usize) -> Result<()> {
        self.spent_bytes = self.spent_bytes.saturating_add(size_bytes);
        let Self { what, limit_bytes, spent_bytes } = self;
        ensure!(spent_bytes <= limit_bytes, "{what} more than {limit_bytes} bytes of memory");
        Ok(())
    }
}

pub struct Cursor {
    length: u64,
    position: u64,
    validity: Option<Bits>,
    data: Data,
}

enum Data {
    Null,
    Bool(Bits),
    Fixed { stream: Stream, size_bytes: usize, meaning: Meaning },
    Bytes { offsets: Offsets, stream: Stream, position: u64, is_text: bool },
    Views { views: Views, is_text: bool },
    List { offsets: Offsets, is_map: bool, items: Box<Cursor> },
    Struct(Vec<(String, Cursor)>),
    Dictionary { stream: Stream, index: Scalar, values: Dictionary },
}

impl Cursor {
    /// Of a struct, only the members with columns that are wanted are read.
    pub fn open(
        field: &Field,
        batch: &Batch,
        dictionaries: &Dictionaries,
        is_wanted: &dyn Fn(&Range<usize>) -> bool,
    ) -> Result<Self> {
        let node = &batch.nodes[field.node];
        let buffer = |at: usize| node.buffers[at].open();
        let child = |field: &Field| Self::open(field, batch, dictionaries, is_wanted);
        let stored = |scalar: Scalar| -> Result<Offsets> {
            let mut stream = buffer(1)?;
            let next = if node.length == 0 { 0 } else { read_count(&mut stream, scalar)? };
            Ok(Offsets::Stored { stream, scalar, next })
        };
        let data = match field.layout {
            Layout::Null => Data::Null,
            Layout::Bool => Data::Bool(Bits::new(buffer(1)?)),
            Layout::Fixed { size_bytes, meaning } => {
                Data::Fixed { stream: buffer(1)?, size_bytes, meaning }
            }
            Layout::Bytes { offset, is_text } => {
                Data::Bytes { offsets: stored(offset)?, stream: buffer(2)?, position: 0, is_text }
            }
            Layout::Views { is_text } => {
                let data = node.buffers[2..].iter().map(|it| (it.clone(), None)).collect();
                Data::Views { views: Views { stream: buffer(1)?, data, spool: None }, is_text }
            }
            Layout::List { offset, is_map, ref item } => {
                Data::List { offsets: stored(offset)?, is_map, items: Box::new(child(item)?) }
            }
            Layout::FixedList { length, ref item } => {
                let offsets = Offsets::Even { step: length, next: 0 };
                Data::List { offsets, is_map: false, items: Box::new(child(item)?) }
            }
            Layout::Struct(ref members) => {
                let kept =
                    members.iter().filter(|it| it.columns.is_empty() || is_wanted(&it.columns));
                Data::Struct(
                    kept.map(|it| Ok((it.name.clone(), child(it)?))).collect::<Result<_>>()?,
                )
            }
            Layout::Dictionary { id, index } => {
                let values = dictionaries.get(&id).cloned().unwrap_or_default();
                Data::Dictionary { stream: buffer(1)?, index, values }
            }
        };
        let has_validity = node.has_nulls && !node.buffers.is_empty();
        let validity = has_validity.then(|| buffer(0).map(Bits::new)).transpose()?;
        Ok(Self { length: node.length, position: 0, validity, data })
    }

    fn advance(&mut self, slots: u64) -> Result<()> {
        ensure!(slots <= self.length - self.position, "it is damaged: a column ends early");
        self.position += slots;
        Ok(())
    }

    /// Moves on a slot. Answers whether it has a value, which the caller must then read.
    fn step(&mut self) -> Result<bool> {
        self.advance(1)?;
        let is_valid = self.validity.as_mut().map_or(Ok(true), Bits::next)?;
        if !is_valid {
            self.data.skip(1)?;
        }
        Ok(is_valid)
    }

    fn skip(&mut self, slots: u64) -> Result<()> {
        self.advance(slots)?;
        self.validity.as_mut().map_or(Ok(()), |bits| bits.skip(slots))?;
        self.data.skip(slots)
    }

    pub fn value(&mut self, budget: &mut Budget) -> Result<Value> {
        budget.spend(size_of::<Value>())?;
        if !self.step()? {
            return Ok(Value::Null);
        }
        let mut bytes = Vec::new();
        Ok(match &mut self.data {
            Data::Null => Value::Null,
            Data::Bool(bits) => bits.next()?.into(),
            &mut Data::Fixed { meaning, .. } => {
                self.data.append(&mut bytes, budget)?;
                fixed_value(&bytes, meaning)?
            }
            &mut (Data::Bytes { is_text, .. } | Data::Views { is_text, .. }) => {
                self.data.append(&mut bytes, budget)?;
                if is_text {
                    String::from_utf8(bytes).ok().context("its text is not UTF-8")?.into()
                } else {
                    values::binary(&bytes)
                }
            }
            Data::List { offsets, is_map, items } => {
                let (gap, length) = offsets.next(items.position)?;
                items.skip(gap)?;
                if *is_map {
                    (0..length).map(|_| items.entry(budget)).collect::<Result<_>>()?
                } else {
                    (0..length).map(|_| items.value(budget)).collect::<Result<_>>()?
                }
            }
            Data::Struct(members) => {
                let fields = members.iter_mut().map(|(name, member)| {
                    budget.spend(size_of::<String>() + name.len())?;
                    Ok((name.clone(), member.value(budget)?))
                });
                fields.collect::<Result<_>>()?
            }
            Data::Dictionary { stream, index, values } => {
                let entry = values.get(read_count(stream, *index)? as usize);
                let (value, size_bytes) = entry.context("its dictionary lacks a value")?;
                budget.spend(*size_bytes)?;
                value.clone()
            }
        })
    }

    /// The next key and value of a map.
    fn entry(&mut self, budget: &mut Budget) -> Result<(String, Value)> {
        if self.step()?
            && let Data::Struct(members) = &mut self.data
            && let [(_, key), (_, value)] = &mut members[..]
        {
            return Ok((values::key(key.value(budget)?), value.value(budget)?));
        }
        bail!("it is damaged: a map has no keys and values")
    }

    /// Appends the bytes of the next list, number or text. Answers whether it is not null.
    fn append(&mut self, out: &mut Vec<u8>, budget: &mut Budget) -> Result<bool> {
        Ok(self.step()? && self.data.append(out, budget)?)
    }
}

impl Cells for Cursor {
    fn read(&mut self, rows: usize, out: &mut Vec<u8>) -> Result<usize> {
        let budget = &mut Budget::new("the vector takes", MAX_ROW_BYTES);
        for row in 0..rows {
            if !self.append(out, budget)? {
                return Ok(row);
            }
        }
        Ok(rows)
    }
}

impl Data {
    /// What offsets point to is passed over only when the next value is read.
    fn skip(&mut self, slots: u64) -> Result<()> {
        let size = |size_bytes: usize| slots.saturating_mul(size_bytes as u64);
        match self {
            Self::Null => Ok(()),
            Self::Bool(bits) => bits.skip(slots),
            Self::Fixed { stream, size_bytes, .. } => stream.skip(size(*size_bytes)),
            Self::Bytes { offsets, .. } | Self::List { offsets, .. } => offsets.skip(slots),
            Self::Views { views, .. } => views.stream.skip(size(VIEW_BYTES)),
            Self::Struct(members) => members.iter_mut().try_for_each(|it| it.1.skip(slots)),
            Self::Dictionary { stream, index, .. } => stream.skip(size(index.size_bytes())),
        }
    }

    fn append(&mut self, out: &mut Vec<u8>, budget: &mut Budget) -> Result<bool> {
        match self {
            Self::Fixed { stream, size_bytes, .. } => {
                budget.spend(*size_bytes)?;
                stream.append(*size_bytes, out)?;
            }
            Self::Bytes { offsets, stream, position, .. } => {
                let (gap, length) = offsets.next(*position)?;
                budget.spend(length as usize)?;
                stream.skip(gap)?;
                stream.append(length as usize, out)?;
                *position += gap + length;
            }
            Self::Views { views, .. } => views.append(out, budget)?,
            Self::List { offsets, items, .. } => {
                let (gap, length) = offsets.next(items.position)?;
                items.skip(gap)?;
                items.advance(length)?;
                let Self::Fixed { stream, size_bytes, .. } = &mut items.data else {
                    bail!("it is not a list of numbers")
                };
                let size_bytes = size_bytes.saturating_mul(length as usize);
                budget.spend(size_bytes)?;
                stream.append(size_bytes, out)?;
                if let Some(validity) = &mut items.validity {
                    for _ in 0..length {
                        ensure!(validity.next()?, "the vector has a null in it");
                    }
                }
            }
            Self::Struct(members) if members.len() == 1 => return members[0].1.append(out, budget),
            _ => bail!("it is not a list of numbers"),
        }
        Ok(true)
    }
}

fn fixed_value(bytes: &[u8], meaning: Meaning) -> Result<Value> {
    let signed = |bytes: &[u8]| Scalar::I64.integer(bytes);
    let time = |unit_nanos: i128| values::timestamp(signed(bytes) * unit_nanos);
    let half = |time: Value, at: usize| match time.as_str().and_then(|it| it.split('T').nth(at)) {
        Some(text) => text.trim_end_matches('Z').into(),
        None => time,
    };
    Ok(match meaning {
        Meaning::Number(Scalar::F32) => values::float(Scalar::F32.float(bytes) as f32),
        Meaning::Number(scalar) => match scalar.kind() {
            'f' => values::double(scalar.float(bytes)),
            'u' => (scalar.integer(bytes) as u64).into(),
            _ => (scalar.integer(bytes) as i64).into(),
        },
        Meaning::Decimal { scale } => {
            let (low, high) = bytes.split_at(bytes.len().min(16));
            let sign = if signed(low) < 0 { 0xff } else { 0 };
            ensure!(high.iter().all(|byte| *byte == sign), "a decimal has more than 38 digits");
            values::decimal(&format!("{}e{}", signed(low), -i64::from(scale)))
        }
        Meaning::Date { unit_nanos } => half(time(unit_nanos), 0),
        Meaning::Time { unit_nanos } => half(time(unit_nanos), 1),
        Meaning::Timestamp { unit_nanos } => time(unit_nanos),
        Meaning::Duration { unit_nanos } => values::duration(0, 0, signed(bytes) * unit_nanos),
        Meaning::Interval => {
            let word = |at: usize| signed(&bytes[4 * at..][..4]) as i64;
            match bytes.len() {
                4 => values::duration(word(0), 0, 0),
                8 => values::duration(0, word(0), i128::from(word(1)) * 1_000_000),
                _ => values::duration(word(0), word(1), signed(&bytes[8..])),
            }
        }
        Meaning::Uuid => values::uuid(bytes),
        Meaning::Binary => values::binary(bytes),
    })
}

fn read_count(stream: &mut Stream, scalar: Scalar) -> Result<u64> {
    let bytes = &mut [0; 8][..scalar.size_bytes()];
    stream.fill(bytes)?;
    count(scalar.integer(bytes))
}

/// A bitmap, lowest bit first.
struct Bits {
    stream: Stream,
    byte: [u8; 1],
    position: u64,
}

impl Bits {
    fn new(stream: Stream) -> Self {
        Self { stream, byte: [0], position: 0 }
    }

    fn next(&mut self) -> Result<bool> {
        let bit = self.position % 8;
        if bit == 0 {
            self.stream.fill(&mut self.byte)?;
        }
        self.position += 1;
        Ok(self.byte[0] >> bit & 1 == 1)
    }

    fn skip(&mut self, bits: u64) -> Result<()> {
        (0..bits).try_for_each(|_| self.next().map(drop))
    }
}

/// Where the values of lists or strings start. `next` is the start of the next one.
enum Offsets {
    Stored { stream: Stream, scalar: Scalar, next: u64 },
    Even { step: u64, next: u64 },
}

impl Offsets {
    /// How far beyond `position` the next value starts, and its length.
    fn next(&mut self, position: u64) -> Result<(u64, u64)> {
        let start = self.start();
        self.skip(1)?;
        let stretch = start.checked_sub(position).zip(self.start().checked_sub(start));
        stretch.context("it is damaged: its offsets go back")
    }

    fn start(&self) -> u64 {
        let (Self::Stored { next, .. } | Self::Even { next, .. }) = self;
        *next
    }

    fn skip(&mut self, slots: u64) -> Result<()> {
        match self {
            Self::Stored { .. } if slots == 0 => {}
            Self::Stored { stream, scalar, next } => {
                stream.skip((slots - 1).saturating_mul(scalar.size_bytes() as u64))?;
                *next = read_count(stream, *scalar)?;
            }
            Self::Even { step, next } => *next = next.saturating_add(step.saturating_mul(slots)),
        }
        Ok(())
    }
}

/// Strings that may lie anywhere in several buffers, as Polars writes them.
struct Views {
    stream: Stream,
    /// Each buffer, and its bytes once a view has pointed into it.
    data: Vec<(Buffer, Option<Section>)>,
    spool: Option<Rc<File>>,
}

impl Views {
    fn append(&mut self, out: &mut Vec<u8>, budget: &mut Budget) -> Result<()> {
        const OUTSIDE: &str = "it is damaged: a string lies outside its column";
        let mut view = [0; VIEW_BYTES];
        self.stream.fill(&mut view)?;
        let word = |at: usize| Scalar::U32.integer(&view[4 * at..][..4]) as usize;
        budget.spend(word(0))?;
        if word(0) <= MAX_INLINE_BYTES {
            out.extend(&view[4..][..word(0)]);
            return Ok(());
        }
        let data = match self.data.get_mut(word(2)).context(OUTSIDE)? {
            (_, Some(data)) => data,
            (buffer, none) => none.insert(buffer.random_access(&mut self.spool)?),
        };
        let start = out.len();
        out.resize(start + word(0), 0);
        let mut stored = data.part(word(3) as u64, word(0) as u64).context(OUTSIDE)?;
        Ok(stored.read_exact(&mut out[start..])?)
    }
}
