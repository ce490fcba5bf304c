//! Typed values as JSON, the same from Parquet and from Arrow.

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{DateTime, SecondsFormat};
use dvs_shared::PointId;
use serde_json::Value;

use crate::notice::notice;

pub const NANOS_A_SECOND: i128 = 1_000_000_000;

pub fn double(value: f64) -> Value {
    if !value.is_finite() {
        notice("NaN and infinity in a payload count as null");
    }
    value.into()
}

/// As an f64, the f32 0.1 would read 0.10000000149011612.
pub fn float(value: f32) -> Value {
    double(value.to_string().parse().unwrap_or(value.into()))
}

/// From the digits of a decimal, with or without a point or an exponent.
pub fn decimal(text: &str) -> Value {
    let whole = text.trim_end_matches('.').trim_end_matches("e0");
    if let Ok(number) =
        whole.parse::<i64>().map(Value::from).or(whole.parse::<u64>().map(Value::from))
    {
        return number;
    }
    let digits = text.split('e').next().unwrap_or_default().replace(['-', '.'], "");
    if digits.trim_matches('0').len() > f64::DIGITS as usize {
        notice("decimals of more than 15 digits in a payload are rounded to f64");
    }
    double(text.parse().unwrap_or(f64::NAN))
}

/// RFC 3339 text, from the time since 1970. A year that it cannot hold stays a number of seconds.
pub fn timestamp(nanos: i128) -> Value {
    let seconds = nanos.div_euclid(NANOS_A_SECOND) as i64;
    match DateTime::from_timestamp(seconds, nanos.rem_euclid(NANOS_A_SECOND) as u32) {
        Some(time) => time.to_rfc3339_opts(SecondsFormat::AutoSi, true).into(),
        None => seconds.into(),
    }
}

/// An ISO 8601 duration, such as `P1M2DT3.5S`.
pub fn duration(months: i64, days: i64, nanos: i128) -> Value {
    let part =
        |count: i64, unit: char| if count == 0 { String::new() } else { format!("{count}{unit}") };
    let date = part(months, 'M') + &part(days, 'D');
    if nanos == 0 && !date.is_empty() {
        return format!("P{date}").into();
    }
    let (sign, nanos) = (if nanos < 0 { "-" } else { "" }, nanos.abs());
    let fraction = format!(".{:09}", nanos % NANOS_A_SECOND);
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    format!("P{date}T{sign}{}{fraction}S", nanos / NANOS_A_SECOND).into()
}

pub fn binary(bytes: &[u8]) -> Value {
    BASE64_STANDARD.encode(bytes).into()
}

pub fn uuid(bytes: &[u8]) -> Value {
    bytes.try_into().map_or_else(|_| binary(bytes), |it| PointId::Uuid(it).to_string().into())
}

/// The UUID whose 16 bytes [`binary`] has written as `json`.
pub fn uuid_from_binary(json: &str) -> Option<PointId> {
    Some(PointId::Uuid(BASE64_STANDARD.decode(json.trim_matches('"')).ok()?.try_into().ok()?))
}

/// A map's key as the key of a JSON object.
pub fn key(value: Value) -> String {
    if let Value::String(text) = value { text } else { value.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_iso_8601() {
        assert_eq!(duration(14, 2, 3_500_000_000), "P14M2DT3.5S");
        assert_eq!(duration(0, -1, 0), "P-1D");
        assert_eq!(duration(0, 0, -250_000_000), "PT-0.25S");
        assert_eq!(duration(0, 0, 0), "PT0S");
    }

    #[test]
    fn whole_decimals_keep_every_digit() {
        assert_eq!(decimal("18446744073709551615."), u64::MAX);
        assert_eq!(decimal("-70e0"), -70);
        assert_eq!(decimal("1250e-2"), 12.5);
    }
}
