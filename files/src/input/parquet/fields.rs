//! Parquet values as ids and as JSON.

use anyhow::Result;
use chrono::{DateTime, SecondsFormat, Utc};
use dvs_shared::PointId;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::record::Field;
use parquet::schema::types::Type;
use serde_json::Value;

use crate::input::ids::parse_id;

pub fn id(field: &Field) -> Result<PointId> {
    match field {
        Field::Str(text) => parse_id(text),
        Field::Bytes(bytes) if bytes.len() == 16 => Ok(PointId::Uuid(bytes.data().try_into()?)),
        // Too coarse to be trusted, so it goes without the `.0` that marks a whole number.
        Field::Float(value) => parse_id(&format!("{value:e}")),
        _ => parse_id(&field.to_string()),
    }
}

/// `column` is the field's type where it is known, which is at the top of a row.
pub fn json(field: &Field, column: Option<&Type>) -> Value {
    let info = column.map(Type::get_basic_info);
    let time = |time: Option<DateTime<Utc>>| {
        time.map(|time| time.to_rfc3339_opts(SecondsFormat::AutoSi, true)).into()
    };
    match (field, info.and_then(|info| info.logical_type_ref())) {
        // As an f64, the f32 0.1 would read 0.10000000149011612.
        (Field::Float(value), _) => value.to_string().parse::<f64>().ok().into(),
        (Field::Decimal(_), _) => field.to_string().parse::<f64>().ok().into(),
        (Field::TimestampMillis(count), _) => time(DateTime::from_timestamp_millis(*count)),
        (Field::TimestampMicros(count), _) => time(DateTime::from_timestamp_micros(*count)),
        (Field::Long(count), Some(LogicalType::Timestamp(kind)))
            if kind.unit == TimeUnit::NANOS =>
        {
            time(Some(DateTime::from_timestamp_nanos(*count)))
        }
        (Field::Bytes(_), Some(LogicalType::Uuid)) => {
            id(field).ok().map(|id| id.to_string()).into()
        }
        (Field::Str(text), _)
            if info.is_some_and(|it| it.converted_type() == ConvertedType::JSON) =>
        {
            serde_json::from_str(text).unwrap_or_else(|_| text.as_str().into())
        }
        (Field::ListInternal(list), _) => list.elements().iter().map(|it| json(it, None)).collect(),
        (Field::Group(row), _) => {
            row.get_column_iter().map(|(key, field)| (key.clone(), json(field, None))).collect()
        }
        _ => field.to_json_value(),
    }
}

/// The value in a `key=value` folder's name.
pub fn partition(text: &str) -> Value {
    match text.parse::<i64>() {
        Ok(number) if number.to_string() == text => number.into(),
        _ if text == "__HIVE_DEFAULT_PARTITION__" => Value::Null,
        _ => text.into(),
    }
}
