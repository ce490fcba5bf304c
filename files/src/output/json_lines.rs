//! JSON Lines: `{"id":7,"vector":[…],"payload":{…}}`.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use dvs_shared::{Element, Metric, Point, PointId, Space};

use super::Writer;
use crate::format::ExportMetadata;

pub struct JsonLines<W: Write> {
    out: BufWriter<W>,
    lines: PointLines,
}

impl<W: Write> JsonLines<W> {
    pub fn new(file: W, space: Space) -> Self {
        let origin = Some(ExportMetadata::new(space.element, space.metric));
        let origin =
            origin.filter(|origin| *origin != ExportMetadata::new(Element::F32, Metric::L2));
        let lines = PointLines { origin, ..PointLines::new(space) };
        Self { out: BufWriter::with_capacity(1 << 18, file), lines }
    }
}

impl<W: Write> Writer for JsonLines<W> {
    fn write(&mut self, points: Vec<Point>) -> Result<()> {
        Ok(points.iter().try_for_each(|point| self.lines.write(&mut self.out, point))?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.out.flush()?)
    }
}

/// Writes each point as a line of JSON.
pub struct PointLines {
    space: Space,
    /// Goes on the first line of an export, unless a build would assume it anyway.
    origin: Option<ExportMetadata>,
    numerals: Option<Numerals>,
}

impl PointLines {
    /// For the points of a collection with this `space`.
    pub fn new(space: Space) -> Self {
        Self { space, origin: None, numerals: Numerals::of(space.element) }
    }

    /// Its errors stay those of `out`, so that a closed pipe can be told from a failure.
    pub fn write(&mut self, out: &mut impl Write, point: &Point) -> io::Result<()> {
        out.write_all(br#"{"id":"#)?;
        write_id(out, point.id)?;
        out.write_all(br#","vector":"#)?;
        match &mut self.numerals {
            Some(numerals) => out.write_all(numerals.array(&point.vector))?,
            None => serde_json::to_writer(&mut *out, &self.space.widen(&point.vector))?,
        }
        if let Some(payload) = &point.payload {
            out.write_all(br#","payload":"#)?;
            write_payload(out, payload)?;
        }
        if let Some(origin) = self.origin.take() {
            write!(out, ",{:?}:{}", ExportMetadata::KEY, serde_json::to_string(&origin)?)?;
        }
        out.write_all(b"}\n")
    }
}

/// The text of each value of a one-byte element. Formatting them anew would take most of an export.
struct Numerals {
    /// Each has a comma after it, and its length last. One size for all makes a copy one store.
    texts: Box<[[u8; 8]; 256]>,
    array: Vec<u8>,
}

impl Numerals {
    fn of(element: Element) -> Option<Self> {
        let value: fn(u8) -> i16 = match element {
            Element::U8 => i16::from,
            Element::I8 => |byte| (byte as i8).into(),
            Element::F16 | Element::F32 => return None,
        };
        let texts = std::array::from_fn(|byte| {
            let (text, mut padded) = (format!("{},", value(byte as u8)), [0; 8]);
            padded[..text.len()].copy_from_slice(text.as_bytes());
            padded[7] = text.len() as u8;
            padded
        });
        Some(Self { texts: Box::new(texts), array: Vec::new() })
    }

    /// A vector, which is never empty, as a JSON array.
    fn array(&mut self, vector: &[u8]) -> &[u8] {
        self.array.resize(1 + 8 * vector.len(), 0);
        let (array, mut end) = (&mut self.array[..], 1);
        for &byte in vector {
            let text = &self.texts[usize::from(byte)];
            array[end..end + 8].copy_from_slice(text);
            end += usize::from(text[7]);
        }
        (array[0], array[end - 1]) = (b'[', b']');
        &array[..end]
    }
}

/// Writes an id as JSON.
pub fn write_id(out: &mut impl Write, id: PointId) -> io::Result<()> {
    match id {
        PointId::Number(number) => write!(out, "{number}"),
        PointId::Uuid(_) => write!(out, "\"{id}\""),
    }
}

/// Writes a payload on one line. In JSON a line break can only stand between tokens.
pub fn write_payload(out: &mut impl Write, json: &[u8]) -> io::Result<()> {
    json.split(|byte| b"\r\n".contains(byte)).try_for_each(|part| out.write_all(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_written_as_json_would_have_it() {
        let all: Vec<u8> = (0..=255).collect();
        let [mut unsigned, mut signed] =
            [Element::U8, Element::I8].map(|it| Numerals::of(it).unwrap());
        for vector in [&all[..], &[128], &[0, 0]] {
            assert_eq!(unsigned.array(vector), serde_json::to_vec(vector).unwrap());
            let values: Vec<_> = vector.iter().map(|&byte| byte as i8).collect();
            assert_eq!(signed.array(vector), serde_json::to_vec(&values).unwrap());
        }
    }
}
