//! JSON Lines: `{"id":7,"vector":[…],"payload":{…}}`. Unless the collection is plain, `vector` is
//! an object with each vector under its name.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use dvs_shared::{Element, Metric, Point, Schema, Space, SparseVector, VectorKind};

use super::{Contents, Writer};
use crate::format::ExportMetadata;
use crate::id::IdStyle;

pub struct JsonLines<W: Write> {
    out: BufWriter<W>,
    lines: PointLines,
}

impl<W: Write> JsonLines<W> {
    pub fn new(file: W, Contents { schema, ids, .. }: &Contents) -> Self {
        let origin = Some(ExportMetadata::new(schema, *ids));
        let lines = PointLines { origin, ..PointLines::new(schema.clone(), *ids) };
        Self { out: BufWriter::with_capacity(1 << 18, file), lines }
    }
}

impl<W: Write> Writer for JsonLines<W> {
    fn write(&mut self, points: Vec<Point>) -> Result<()> {
        Ok(points.into_iter().try_for_each(|point| self.lines.write(&mut self.out, point))?)
    }

    fn finish(mut self: Box<Self>) -> Result<u64> {
        self.out.flush()?;
        Ok(0)
    }
}

/// Writes each point as a line of JSON.
pub struct PointLines {
    schema: Schema,
    ids: IdStyle,
    /// Goes on the first line of an export, as far as a build would not assume it anyway.
    origin: Option<ExportMetadata>,
    /// For each vector.
    numerals: Vec<Option<Numerals>>,
}

impl PointLines {
    /// For the points of a collection with these vectors and ids.
    pub fn new(schema: Schema, ids: IdStyle) -> Self {
        let numerals = schema.vectors().iter().map(|vector| match &vector.kind {
            VectorKind::Dense(it) | VectorKind::Multi(it) => Numerals::of(it.space().element),
            _ => None,
        });
        Self { numerals: numerals.collect(), schema, ids, origin: None }
    }

    /// Its errors stay those of `out`, so that a closed pipe can be told from a failure.
    pub fn write(&mut self, out: &mut impl Write, mut point: Point) -> io::Result<()> {
        write!(out, r#"{{"id":{},"vector":"#, self.ids.show(point.id, &mut point.payload))?;
        match self.schema.plain().filter(|_| !point.vector.is_empty()) {
            Some(space) => write_list(out, &mut self.numerals[0], space, &point.vector)?,
            None => self.write_named(out, &point.vector)?,
        }
        if let Some(payload) = &point.payload {
            out.write_all(br#","payload":"#)?;
            write_payload(out, payload)?;
        }
        if let Some(mut origin) = self.origin.take() {
            if origin.plain_name() == Some("") && !point.vector.is_empty() {
                origin.vectors = None;
            }
            let is_usual = (origin.element, origin.metric) == (Element::F32, Metric::L2);
            if !is_usual || origin.vectors.is_some() || origin.string_ids {
                write!(out, ",{:?}:{}", ExportMetadata::KEY, serde_json::to_string(&origin)?)?;
            }
        }
        out.write_all(b"}\n")
    }

    fn write_named(&mut self, out: &mut impl Write, packed: &[u8]) -> io::Result<()> {
        out.write_all(b"{")?;
        for (at, part) in self.schema.parts(packed).enumerate() {
            let kind = self.schema.kind(part.position).map_err(io::Error::other)?;
            let position = usize::from(part.position);
            out.write_all(if at == 0 { b"" } else { b"," })?;
            serde_json::to_writer(&mut *out, &self.schema.vectors()[position].name)?;
            out.write_all(b":")?;
            let numerals = &mut self.numerals[position];
            match kind {
                VectorKind::Dense(config) => write_list(out, numerals, config.space(), part.bytes)?,
                VectorKind::Multi(config) => {
                    for (at, row) in part.bytes.chunks(config.space().vector_bytes()).enumerate() {
                        out.write_all(if at == 0 { b"[" } else { b"," })?;
                        write_list(out, numerals, config.space(), row)?;
                    }
                    out.write_all(b"]")?;
                }
                _ => {
                    let vector = SparseVector::from_stored(part.bytes).map_err(io::Error::other)?;
                    let (indices, values): (Vec<_>, Vec<_>) =
                        vector.entries().iter().copied().unzip();
                    let indices = serde_json::to_string(&indices)?;
                    let values = serde_json::to_string(&values)?;
                    write!(out, r#"{{"indices":{indices},"values":{values}}}"#)?;
                }
            }
        }
        out.write_all(b"}")
    }
}

fn write_list(
    out: &mut impl Write,
    numerals: &mut Option<Numerals>,
    space: Space,
    vector: &[u8],
) -> io::Result<()> {
    match numerals {
        Some(numerals) => out.write_all(numerals.array(vector)),
        None => Ok(serde_json::to_writer(out, &space.widen(vector))?),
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
