//! Payloads, which are JSON text in a collection and trees of values in a message.

use std::collections::HashMap;

use dvs_shared::MAX_PAYLOAD_BYTES;
use qdrant_client::qdrant::value::Kind;
use qdrant_client::qdrant::{ListValue, Struct, Value};
use serde_json::value::RawValue;

use super::convert::{Convert, FromJson, finite};
use crate::api::{ApiError, ApiResult, Decoded};

type Fields = HashMap<String, Value>;

impl Convert for Fields {
    fn convert(self) -> ApiResult<Decoded> {
        let mut text = Vec::new();
        write_fields(&self, &mut text)?;
        String::from_utf8(text).map(Decoded::Json).map_err(ApiError::bad_request)
    }
}

/// In the order of the keys, so that equal payloads have equal texts.
fn write_fields(fields: &Fields, text: &mut Vec<u8>) -> ApiResult<()> {
    let mut entries: Vec<_> = fields.iter().collect();
    entries.sort_unstable_by_key(|entry| entry.0);
    text.push(b'{');
    for (at, (key, value)) in entries.into_iter().enumerate() {
        text.extend((at > 0).then_some(b','));
        write_string(key, text)?;
        text.push(b':');
        write_value(value, text).map_err(|error| error.at(format_args!("{key:.60}")))?;
    }
    text.push(b'}');
    Ok(())
}

fn write_value(value: &Value, text: &mut Vec<u8>) -> ApiResult<()> {
    match &value.kind {
        None | Some(Kind::NullValue(_)) => text.extend(b"null"),
        Some(Kind::BoolValue(flag)) => text.extend(flag.to_string().bytes()),
        Some(Kind::IntegerValue(number)) => text.extend(number.to_string().bytes()),
        Some(Kind::DoubleValue(number)) => text.extend(finite(*number)?.bytes()),
        Some(Kind::StringValue(string)) => write_string(string, text)?,
        Some(Kind::StructValue(inner)) => write_fields(&inner.fields, text)?,
        Some(Kind::ListValue(list)) => {
            text.push(b'[');
            for (at, value) in list.values.iter().enumerate() {
                text.extend((at > 0).then_some(b','));
                write_value(value, text)?;
            }
            text.push(b']');
        }
    }
    Ok(())
}

/// Escapes can make a string six times as long, so one that is too long anyway is not written.
fn write_string(string: &str, text: &mut Vec<u8>) -> ApiResult<()> {
    if text.len() + string.len() > MAX_PAYLOAD_BYTES {
        return Err(ApiError::bad_request(format_args!(
            "the payload is too large; the limit is {MAX_PAYLOAD_BYTES} bytes"
        )));
    }
    serde_json::to_writer(text, string).map_err(ApiError::bad_request)
}

/// Goes by the text, because `serde_json` may read a double's last digit wrong.
pub(super) fn read_fields(object: &str) -> serde_json::Result<Fields> {
    let entries: HashMap<String, &RawValue> = serde_json::from_str(object)?;
    entries.into_iter().map(|(key, value)| Ok((key, read_value(value.get())?))).collect()
}

fn read_value(text: &str) -> serde_json::Result<Value> {
    let kind = match text.bytes().next() {
        Some(b'{') => Kind::StructValue(Struct { fields: read_fields(text)? }),
        Some(b'[') => {
            let values = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter();
            let values = values.map(|value| read_value(value.get())).collect::<Result<_, _>>()?;
            Kind::ListValue(ListValue { values })
        }
        Some(b'"') => Kind::StringValue(serde_json::from_str(text)?),
        Some(b't' | b'f') => Kind::BoolValue(text == "true"),
        _ => {
            let number = text.parse().map(Kind::IntegerValue);
            number.or_else(|_| text.parse().map(Kind::DoubleValue)).unwrap_or(Kind::NullValue(0))
        }
    };
    Ok(Value { kind: Some(kind) })
}

impl FromJson for Value {
    fn from_json(value: &serde_json::Value) -> Option<Self> {
        read_value(&value.to_string()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_comes_back_with_its_kinds_of_number_and_their_last_digits() {
        let text = r#"{"a":[1,1.0,-9223372036854775808,0.9999999999999999,2.638344616030823e-256],"b\"":{"c":null,"d":[true,"é\n",{}]}}"#;
        let converted = read_fields(text).unwrap().convert().unwrap();
        assert!(matches!(converted, Decoded::Json(written) if written == text));
    }
}
