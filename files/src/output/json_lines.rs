//! JSON Lines: `{"id":7,"vector":[…],"payload":{…}}`.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use dvs_shared::{Element, Metric, Point, PointId, Space};

use super::Writer;
use crate::format::ExportMetadata;

pub struct JsonLines {
    out: BufWriter<File>,
    space: Space,
    /// Goes on the first line, unless a build would assume it anyway.
    origin: Option<ExportMetadata>,
}

impl JsonLines {
    pub fn new(file: File, space: Space) -> Self {
        let origin = Some(ExportMetadata::new(space.element, space.metric));
        let origin =
            origin.filter(|origin| *origin != ExportMetadata::new(Element::F32, Metric::L2));
        Self { out: BufWriter::with_capacity(1 << 18, file), space, origin }
    }
}

impl Writer for JsonLines {
    fn write(&mut self, points: Vec<Point>) -> Result<()> {
        let out = &mut self.out;
        for point in points {
            out.write_all(br#"{"id":"#)?;
            write_id(out, point.id)?;
            out.write_all(br#","vector":"#)?;
            let values = self.space.widen(&point.vector);
            if self.space.element.size_bytes() == 1 {
                let whole: Vec<i16> = values.into_iter().map(|value| value as i16).collect();
                serde_json::to_writer(&mut *out, &whole)?;
            } else {
                serde_json::to_writer(&mut *out, &values)?;
            }
            if let Some(payload) = &point.payload {
                out.write_all(br#","payload":"#)?;
                write_payload(out, payload)?;
            }
            if let Some(origin) = self.origin.take() {
                write!(out, ",{:?}:{}", ExportMetadata::KEY, serde_json::to_string(&origin)?)?;
            }
            out.write_all(b"}\n")?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.out.flush()?)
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
