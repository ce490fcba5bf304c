//! JSON Lines: each row is an array of numbers, or an object with such an array in it.

use std::fmt;

use anyhow::{Context, Result, anyhow, bail};
use dvs_shared::Element;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::files::DataFile;
use super::ids::suggest_no_ids;
use super::json_values::{JsonValues, parse_id};
use super::numbers::{Mark, Numbers, is_list};
use super::text::Text;
use super::{Purpose, ReadOptions, Row, Rows, Traits, columns};
use crate::format::Origin;

pub struct JsonLines {
    values: JsonValues,
    parser: Parser,
}

struct Parser {
    options: ReadOptions,
    purpose: Purpose,
    /// Chosen by the first row.
    vector_key: Option<String>,
    origin: Option<Origin>,
}

pub fn open(file: &DataFile, options: &ReadOptions, purpose: Purpose) -> Result<JsonLines> {
    let values = JsonValues::new(Text::open(&file.path, options.encoding)?);
    let parser = Parser { options: options.clone(), purpose, vector_key: None, origin: None };
    Ok(JsonLines { values, parser })
}

impl Rows for JsonLines {
    fn traits(&self) -> Traits {
        let origin = self.parser.origin;
        let (exported_element, metric) = origin.map(|it| (it.element, it.metric)).unzip();
        Traits { exported_element, metric, ..Traits::new(Element::F32, None) }
    }

    fn next(&mut self) -> Result<Option<Row>> {
        self.values.next()?.map(|json| self.parser.row(json)).transpose()
    }

    fn line(&self) -> Option<u64> {
        Some(self.values.line())
    }

    fn bytes_read(&self) -> u64 {
        self.values.bytes_read()
    }
}

impl Parser {
    fn row(&mut self, json: &str) -> Result<Row> {
        if json.starts_with('[') {
            return Ok(Row { vector: vector(json)?, ..Row::default() });
        }
        let Object(mut fields) =
            serde_json::from_str(json).map_err(|error| syntax(json, &error))?;
        columns::check_distinct(fields.iter().map(|(key, _)| key.as_str()), Purpose::Points)?;
        if let Some(at) = fields.iter().position(|(key, _)| key == Origin::KEY) {
            self.origin = Some(Origin::from_json(fields.remove(at).1.get())?);
        }
        let at = self.find_vector(&fields)?;
        let (key, list) = fields.remove(at);
        let vector = vector(list.get()).with_context(|| format!("{key:?}"))?;
        if self.purpose == Purpose::Queries {
            return Ok(Row { vector, ..Row::default() });
        }
        let id =
            columns::id(&keys(&fields), &self.options)?.map(|at| parse_id(fields.remove(at).1));
        let payload = match &fields[..] {
            [(key, json)] if key == "payload" && json.get() == "null" => None,
            [(key, json)] if key == "payload" && json.get().starts_with('{') => {
                Some(json.get().into())
            }
            _ => columns::payload(fields.iter().map(|(key, json)| (key.as_str(), json)))?,
        };
        Ok(Row { id: id.transpose().map_err(suggest_no_ids)?, vector, payload, edges: None })
    }

    fn find_vector(&mut self, fields: &[(String, &RawValue)]) -> Result<usize> {
        let keys = keys(fields);
        if let Some(key) = &self.vector_key {
            return columns::position(&keys, key).with_context(|| format!("it has no {key:?}"));
        }
        let holds_list = |at: &usize| is_list(fields[*at].1.get().trim_matches('"'));
        let lists: Vec<usize> = (0..fields.len()).filter(holds_list).collect();
        let at = columns::vector(&keys, &lists, &self.options)?;
        self.vector_key = Some(keys[at].into());
        Ok(at)
    }
}

fn keys<'a>(fields: &'a [(String, &RawValue)]) -> Vec<&'a str> {
    fields.iter().map(|(key, _)| key.as_str()).collect()
}

/// Parses the digits themselves: going through f64 would round twice.
fn vector(json: &str) -> Result<Vec<u8>> {
    let numbers = &mut Numbers::new(Some(Mark::Point));
    match json.as_bytes().first() {
        Some(b'[') => numbers.list(json),
        Some(b'"') => numbers.list(&serde_json::from_str::<String>(json)?),
        _ => bail!("it is {}, not a list of numbers", super::text::excerpt(json)),
    }
}

/// serde's line counts from the start of the row, which would only mislead.
fn syntax(json: &str, error: &serde_json::Error) -> anyhow::Error {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    let line = json.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
    let near = &line[line.floor_char_boundary(error.column().saturating_sub(2))..];
    anyhow!("it is not valid JSON: {cause} near {:?}", super::text::excerpt(near))
}

/// An object's keys in their order, with the values as they were written.
struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}
