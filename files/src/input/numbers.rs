//! Numbers as people write them, with a decimal point or a decimal comma.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};

use super::text::excerpt;

/// What stands between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// As in `1,000.5`.
    Point,
    /// As in `1.000,5`.
    Comma,
}

impl DecimalMark {
    fn decimal(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }

    fn thousands(self) -> char {
        if self == Self::Point { ',' } else { '.' }
    }
}

/// Reads the numbers of one file, which all have the same decimal mark.
#[derive(Clone, Copy, Debug)]
pub struct Numbers {
    mark: Option<DecimalMark>,
    /// The user named the mark or a number proved it, so the other one can only separate thousands.
    is_sure: bool,
}

impl Numbers {
    pub fn new(mark: Option<DecimalMark>) -> Self {
        Self { mark, is_sure: mark.is_some() }
    }

    /// Takes the mark that most `cells` prove, or else the `presumed` one.
    pub fn learn<'a>(
        &mut self,
        cells: impl Iterator<Item = &'a str>,
        presumed: Option<DecimalMark>,
    ) {
        let lead: i64 = cells.filter_map(proven_mark).map(|mark| 1 - 2 * mark as i64).sum();
        let proven =
            (lead != 0).then_some(if lead > 0 { DecimalMark::Point } else { DecimalMark::Comma });
        self.mark = self.mark.or(proven);
        self.is_sure = self.mark.is_some();
        self.mark = self.mark.or(presumed);
    }

    pub fn value(&mut self, cell: &str) -> Result<f32> {
        if let (Some(DecimalMark::Point), Ok(value)) = (self.mark, cell.parse::<f32>())
            && value.is_finite()
        {
            return Ok(value);
        }
        let plain = self.plain(cell)?;
        let value: f32 = plain.parse()?;
        let overflowed = value.is_infinite() && plain.contains(|c: char| c.is_ascii_digit());
        ensure!(!overflowed, "{} is too large for f32", excerpt(cell));
        Ok(value)
    }

    /// The number with a decimal point and no separators.
    pub fn plain<'a>(&mut self, cell: &'a str) -> Result<Cow<'a, str>> {
        ensure!(!cell.is_empty(), "it is empty");
        let shown = || excerpt(cell);
        if self.mark.is_none() {
            *self = Self::new(proven_mark(cell));
        }
        match (self.mark, read(cell, DecimalMark::Point), read(cell, DecimalMark::Comma)) {
            (_, None, None) => bail!("{:?} is not a number", shown()),
            (_, Some(point), Some(comma)) if point == comma => Ok(point),
            (Some(mark @ DecimalMark::Point), Some(plain), other)
            | (Some(mark @ DecimalMark::Comma), other, Some(plain))
                if self.is_sure || other.is_none() || cell.contains(mark.decimal()) =>
            {
                Ok(plain)
            }
            (_, Some(point), Some(comma)) => bail!(
                "{:?} is {point} with a decimal point and {comma} with a decimal comma; \
                 add --decimal point or --decimal comma",
                shown()
            ),
            _ => bail!("{:?} has another decimal mark than the rest of the file", shown()),
        }
    }

    /// A list in brackets, as little-endian `f32`. NumPy prints one with spaces and no commas.
    pub fn list(&mut self, cell: &str) -> Result<Vec<u8>> {
        ensure!(!cell.is_empty(), "it is empty");
        let mut inner = unbracket(cell)
            .with_context(|| format!("{:?} is not a list in brackets", excerpt(cell)))?;
        inner = unbracket(inner).unwrap_or(inner);
        ensure!(!inner.is_empty(), "the list is empty");
        ensure!(!inner.contains("..."), "the list was shortened with \"...\" when it was saved");
        let mut points = Self { mark: Some(DecimalMark::Point), is_sure: false };
        let (items, numbers): (Vec<&str>, _) = if inner.contains(';') {
            (inner.split(';').collect(), self)
        } else if inner.contains(',') && !has_spaced_decimal_commas(inner) {
            (inner.strip_suffix(',').unwrap_or(inner).split(',').collect(), &mut points)
        } else if inner.contains(',') {
            ensure!(
                self.is_sure && self.mark == Some(DecimalMark::Comma),
                "{:?} seems to have decimal commas; if so, add --decimal comma",
                excerpt(cell)
            );
            (inner.split_whitespace().map(|item| item.trim_end_matches(',')).collect(), self)
        } else {
            (inner.split_whitespace().collect(), &mut points)
        };
        let mut vector = Vec::with_capacity(4 * items.len());
        for (at, item) in items.into_iter().enumerate() {
            let item = item.trim().trim_matches(['"', '\'']);
            // The text of a NumPy 2 scalar is `np.float32(0.5)`.
            let called = item.strip_prefix("np.").and_then(|rest| rest.split(['(', ')']).nth(1));
            let value = numbers.value(called.unwrap_or(item));
            vector.extend(value.with_context(|| format!("value {at}"))?.to_le_bytes());
        }
        Ok(vector)
    }
}

/// `0,5 1,5` or `0,5, 1,5`: spaces between the items, and one bare comma in some.
fn has_spaced_decimal_commas(list: &str) -> bool {
    let items = || list.split_whitespace().map(|item| item.trim_end_matches(','));
    !list.contains(['.', '\n'])
        && items().nth(1).is_some()
        && items().any(|item| proven_mark(item) == Some(DecimalMark::Comma))
        && items().all(is_number)
}

fn unbracket(cell: &str) -> Option<&str> {
    let inside = |(open, close)| cell.strip_prefix(open)?.strip_suffix(close);
    [('[', ']'), ('{', '}'), ('(', ')')].into_iter().find_map(inside).map(str::trim)
}

/// Whether the cell is a number under either mark.
pub fn is_number(cell: &str) -> bool {
    read(cell, DecimalMark::Point).is_some() || read(cell, DecimalMark::Comma).is_some()
}

/// Whether the cell starts as a list of numbers does.
pub fn is_list(cell: &str) -> bool {
    let Some(inner) = cell.strip_prefix(['[', '{', '(']) else { return false };
    let inner = inner.trim_start_matches(|c: char| c.is_whitespace() || "[\"'".contains(c));
    let first = inner.split(|c: char| c.is_whitespace() || ",;]})\"'".contains(c)).next();
    // `(12)` is an accountant's negative number, and `{"1": 2}` an object.
    let is_other = !cell.starts_with('[') && (!cell.contains([',', ';']) || cell.contains(':'));
    !is_other && first.is_some_and(|first| is_number(first) || first.starts_with("np."))
}

/// As [`is_list`], but not for prose such as `[1] See below`.
pub fn is_whole_list(cell: &str) -> bool {
    is_list(cell) && cell.ends_with([']', '}', ')'])
}

/// The only mark under which the cell is a number.
fn proven_mark(cell: &str) -> Option<DecimalMark> {
    match (read(cell, DecimalMark::Point), read(cell, DecimalMark::Comma)) {
        (Some(_), None) => Some(DecimalMark::Point),
        (None, Some(_)) => Some(DecimalMark::Comma),
        _ => None,
    }
}

/// The cell as Rust reads numbers, if it is one under `mark`.
fn read(cell: &str, mark: DecimalMark) -> Option<Cow<'_, str>> {
    let is_usual = |byte: u8| byte.is_ascii() && byte != b',' && byte != mark.thousands() as u8;
    if cell.bytes().all(is_usual) && cell.parse::<f64>().is_ok() {
        return Some(cell.into());
    }
    let cell = cell.replace('\u{2212}', "-");
    let (whole, fraction) = match cell.split_once(mark.decimal()) {
        Some((_, "")) => return None,
        Some((whole, fraction)) => (whole, format!(".{fraction}")),
        None => (&*cell, String::new()),
    };
    let separators = [mark.thousands(), '\u{a0}', '\u{202f}', ' '];
    if whole.contains(separators) {
        let mut groups = whole.trim_start_matches(['-', '+']).split(separators);
        let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
        let first = groups.next().filter(|first| is_digits(first) && !first.starts_with('0'))?;
        if !(1..=3).contains(&first.len()) || !groups.all(|it| it.len() == 3 && is_digits(it)) {
            return None;
        }
    }
    let plain = whole.replace(separators, "") + &fraction;
    plain.parse::<f64>().is_ok().then_some(plain.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(cell: &str) -> Result<Vec<f32>> {
        let bytes = Numbers::new(None).list(cell)?;
        Ok(crate::scalar::widen(dvs_shared::Element::F32, &bytes))
    }

    #[test]
    fn a_number_that_shows_its_mark_is_read() {
        let cases = [("1,5", 1.5), ("−0,125", -0.125), ("1.234,5", 1234.5), ("1,234.5", 1234.5)];
        for (cell, value) in cases.into_iter().chain([("1\u{a0}234", 1234.0), ("1,5E+2", 150.0)]) {
            assert_eq!(Numbers::new(None).value(cell).unwrap(), value, "{cell}");
        }
    }

    #[test]
    fn a_number_that_could_be_two_is_refused_until_the_mark_is_known() {
        let error = Numbers::new(None).value("1,250").unwrap_err().to_string();
        assert!(error.contains("--decimal"), "{error}");
        assert_eq!(Numbers::new(Some(DecimalMark::Point)).value("1,250").unwrap(), 1250.0);
        let mut numbers = Numbers::new(None);
        numbers.value("0,5").unwrap();
        assert_eq!(numbers.value("1,250").unwrap(), 1.25);
        assert_eq!(numbers.value("1.250").unwrap(), 1250.0);
        assert!(numbers.value("0.5").is_err());
    }

    #[test]
    fn lists_are_read_as_python_numpy_and_postgres_print_them() {
        let cells =
            ["[1.5, -2]", "[ 1.5\n -2. ]", "{1.5,-2}", "(1.5, -2)", "[1,5; -2]", "[[1.5,-2]]"];
        for cell in cells.into_iter().chain(["[np.float32(1.5), np.float32(-2.0)]"]) {
            assert!(is_list(cell), "{cell}");
            assert_eq!(list(cell).unwrap(), [1.5, -2.0], "{cell}");
        }
        for cell in
            ["[0.1 0.2 ... 0.9]", "[1,,2]", "[1, 2", "[]", "[1,5 2,5]", "[1e39]", "[[1],[2]]"]
        {
            assert!(list(cell).is_err(), "{cell}");
        }
    }
}
