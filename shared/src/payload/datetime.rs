//! Reads the strings that stand for a moment.

use chrono::format::{Parsed, StrftimeItems, parse};
use chrono::{FixedOffset, NaiveDate, NaiveTime};

/// The microseconds since 1970 of a date, or of a date and a time as in RFC 3339. The seconds and
/// the offset may be left out, and a space may stand for the `T`. The default offset is UTC's.
#[doc(hidden)]
pub fn datetime_micros(text: &str) -> Option<i64> {
    // An index asks this of every string, and few of them start like a date.
    let text = text.trim_start();
    let [b'0'..=b'9', _, _, _, b'-', ..] = text.as_bytes() else { return None };
    let (date, rest) = NaiveDate::parse_and_remainder(text, "%Y-%m-%d").ok()?;
    let (time, zone) = match rest {
        "" => (NaiveTime::MIN, ""),
        _ => {
            let rest = rest.strip_prefix(['T', 't', ' '])?;
            let with_seconds = NaiveTime::parse_and_remainder(rest, "%H:%M:%S%.f").ok();
            with_seconds.or_else(|| Some((NaiveTime::parse_from_str(rest, "%H:%M").ok()?, "")))?
        }
    };
    let offset = match zone {
        "" | "Z" | "z" | " UTC" => FixedOffset::east_opt(0)?,
        _ => {
            let mut parsed = Parsed::new();
            parse(&mut parsed, zone, StrftimeItems::new("%#z")).ok()?;
            parsed.to_fixed_offset().ok()?
        }
    };
    Some(date.and_time(time).and_local_timezone(offset).single()?.timestamp_micros())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_moment_gives_the_same_number() {
        for text in [
            "2024-02-29",
            " 2024-02-29 00:00",
            "2024-02-29T00:00:00",
            "2024-02-29T00:00:00.0000009z",
            "2024-02-29 00:00:00 UTC",
            "2024-02-29T01:30:00+01:30",
            "2024-02-29 01:30:00.000 +0130",
            "2024-02-28T14:00:00-10",
        ] {
            assert_eq!(datetime_micros(text), Some(1_709_164_800_000_000), "{text}");
        }
        assert_eq!(datetime_micros("1969-12-31T23:59:59.75Z"), Some(-250_000));
        for text in ["", "2024", "2023-02-29", "2024-02-29 12", "2024-02-29T00:00:00Zulu"] {
            assert_eq!(datetime_micros(text), None, "{text}");
        }
    }
}
