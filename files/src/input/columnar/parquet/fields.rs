//! Parquet values as JSON.

use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::record::Field;
use parquet::schema::types::Type;
use serde_json::Value;

use crate::input::columnar::values;

/// A field's value does not tell all of its meaning, so its `kind` is followed beside it.
pub fn json(field: &Field, kind: Option<&Type>) -> Value {
    let info = kind.map(Type::get_basic_info);
    let converted = info.map(|info| info.converted_type());
    match (field, info.and_then(|info| info.logical_type_ref())) {
        (Field::Float16(value), _) => values::double(value.to_f64()),
        (Field::Float(value), _) => values::float(*value),
        (Field::Double(value), _) => values::double(*value),
        (Field::Decimal(_), _) => values::decimal(&field.to_string()),
        (Field::TimestampMillis(count), _) => values::timestamp(i128::from(*count) * 1_000_000),
        (Field::TimestampMicros(count), _) => values::timestamp(i128::from(*count) * 1000),
        (Field::Long(count), Some(LogicalType::Timestamp(kind)))
            if kind.unit == TimeUnit::NANOS =>
        {
            values::timestamp((*count).into())
        }
        (Field::Bytes(bytes), Some(LogicalType::Uuid)) => values::uuid(bytes.data()),
        (Field::Bytes(bytes), _) => match (converted, bytes.data().as_chunks().0) {
            (Some(ConvertedType::INTERVAL), &[months, days, millis]) => {
                let [months, days, millis] = [months, days, millis].map(i32::from_le_bytes);
                values::duration(months.into(), days.into(), i128::from(millis as u32) * 1_000_000)
            }
            _ => values::binary(bytes.data()),
        },
        (Field::ListInternal(list), _) => {
            let element = kind.and_then(element);
            list.elements().iter().map(|field| nested(field, element)).collect()
        }
        (Field::Group(row), _) => {
            let member = |name: &str| children(kind?).find(|child| child.name() == name);
            let fields = row.get_column_iter();
            fields.map(|(name, field)| (name.clone(), nested(field, member(name)))).collect()
        }
        (Field::MapInternal(map), _) => {
            let entry = kind.and_then(|map| children(map).next());
            let [key, value] = [0, 1].map(|at| children(entry?).nth(at));
            let entries = map.entries().iter();
            entries.map(|it| (values::key(json(&it.0, key)), nested(&it.1, value))).collect()
        }
        _ => field.to_json_value(),
    }
}

/// At the top of a row, JSON text is kept as it was written. Further down it is parsed here.
fn nested(field: &Field, kind: Option<&Type>) -> Value {
    let is_json =
        kind.is_some_and(|it| it.get_basic_info().converted_type() == ConvertedType::JSON);
    match field {
        Field::Str(text) if is_json => {
            serde_json::from_str(text).unwrap_or_else(|_| text.as_str().into())
        }
        _ => json(field, kind),
    }
}

pub fn children(kind: &Type) -> impl Iterator<Item = &Type> {
    let fields = if kind.is_group() { kind.get_fields() } else { &[] };
    fields.iter().map(|field| &**field)
}

/// Old writers repeat the element itself, and newer ones a group around it.
fn element(list: &Type) -> Option<&Type> {
    if list.get_basic_info().converted_type() != ConvertedType::LIST {
        return Some(list);
    }
    let repeated = children(list).next()?;
    let is_wrapper = children(repeated).count() == 1 && repeated.name() != "array";
    if is_wrapper { children(repeated).next() } else { Some(repeated) }
}
