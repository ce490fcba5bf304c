//! Formulas: arithmetic on a point's scores and payload, which gives it a new score.

mod parse;
#[cfg(test)]
mod tests;

use std::fmt;
use std::slice;
use std::sync::Arc;

use serde_json::Value;

use crate::{Error, Filter, GeoPoint, PayloadKeys, PayloadPath, Result, datetime_micros};

/// Computes a score from the prefetches' scores and the payload. It is cheap to clone.
///
/// It is written as Qdrant's formula query, with the keys `formula` and `defaults`, and travels as
/// that text. It has at most 1,024 expressions in 32 levels, and 1 MiB.
///
/// ```
/// use dvs_shared::{Formula, Ranking};
///
/// let boosted = r#"{"formula": {"sum": ["$score", {"ln": "stars"}]}, "defaults": {"stars": 1}}"#;
/// let ranking = Ranking::Formula(Formula::from_json(boosted)?);
/// # Ok::<(), dvs_shared::Error>(())
/// ```
#[derive(Clone)]
pub struct Formula(Arc<Parsed>);

struct Parsed {
    json: String,
    root: Expression,
    conditions: Vec<Filter>,
    keys: PayloadKeys,
}

enum Expression {
    Constant(f64),
    /// The score in one prefetch, and that of a point which it did not find.
    Score(usize, f64),
    Number(Variable),
    Datetime(Variable),
    Distance(GeoPoint, Variable),
    /// 1 if the condition with this index holds, and otherwise 0.
    Condition(usize),
    Product(Vec<Expression>),
    Fold(&'static str, fn(f64, f64) -> f64, f64, Vec<Expression>),
    Function(&'static str, fn(f64) -> f64, Box<Expression>),
    Power(Box<[Expression; 2]>),
    /// With its value for a divisor of zero.
    Quotient(Box<[Expression; 2]>, Option<f64>),
    /// Of the distance between the two.
    Decay(Decay, Box<[Expression; 2]>),
}

/// A curve that falls from 1, and passes `midpoint` at the distance `scale`.
struct Decay {
    curve: fn(f64, f64) -> f64,
    midpoint: f64,
    scale: f64,
}

struct Variable {
    path: PayloadPath,
    default: Option<Value>,
}

/// What a formula knows of one point.
#[doc(hidden)]
pub struct FormulaInput<'a> {
    /// As [`Formula::parse_payload`] gives it.
    pub payload: &'a Value,
    /// Its score in the prefetch with this index, if that found it.
    pub score: &'a dyn Fn(usize) -> Option<f32>,
    /// Whether it meets the one of [`Formula::conditions`] with this index.
    pub meets: &'a dyn Fn(usize) -> bool,
}

impl Formula {
    /// Parses a formula. The error names the part that is wrong, unsupported or beyond a limit.
    pub fn from_json(json: &str) -> Result<Self> {
        Ok(Self(Arc::new(parse::formula(json).map_err(|error| error.at("formula"))?)))
    }

    /// The text that it was parsed from.
    pub fn as_json(&self) -> &str {
        &self.0.json
    }

    #[doc(hidden)]
    pub fn conditions(&self) -> &[Filter] {
        &self.0.conditions
    }

    /// The keys of a payload that its variables and conditions read.
    #[doc(hidden)]
    pub fn parse_payload(&self, payload: Option<&[u8]>) -> Value {
        self.0.keys.parse(payload)
    }

    /// A value that is missing, or a step that is not finite, is an error.
    #[doc(hidden)]
    pub fn score(&self, point: &FormulaInput<'_>) -> Result<f32> {
        let score = self.0.root.evaluate(point)? as f32;
        // Adding zero removes the sign of a zero, so that it ties with the other one.
        finite(score.into(), format_args!("the score as an f32")).map(|_| score + 0.0)
    }
}

impl Expression {
    fn evaluate(&self, point: &FormulaInput<'_>) -> Result<f64> {
        match self {
            Self::Constant(value) => Ok(*value),
            Self::Score(at, default) => Ok((point.score)(*at).map_or(*default, f64::from)),
            Self::Number(variable) => variable.read(point, "number", Value::as_f64),
            Self::Datetime(variable) => variable.read(point, "datetime", seconds),
            Self::Distance(origin, variable) => {
                variable.read(point, "geo point", GeoPoint::of).map(|to| origin.distance_m(to))
            }
            Self::Condition(at) => Ok(f64::from((point.meets)(*at))),
            Self::Product(factors) => {
                let mut product = 1.0;
                // A condition in front can thus guard a value that other points lack.
                for factor in factors {
                    match factor.evaluate(point)? {
                        0.0 => return Ok(0.0),
                        factor => product *= factor,
                    }
                }
                finite(product, format_args!("mult"))
            }
            Self::Fold(name, step, first, terms) => {
                let next = |folded, term: &Self| term.evaluate(point).map(|it| step(folded, it));
                finite(terms.iter().try_fold(*first, next)?, format_args!("{name}"))
            }
            Self::Function(name, function, argument) => {
                let argument = argument.evaluate(point)?;
                finite(function(argument), format_args!("{name}({argument})"))
            }
            Self::Power(both) => {
                let (base, exponent) = (both[0].evaluate(point)?, both[1].evaluate(point)?);
                finite(base.powf(exponent), format_args!("{base}^{exponent}"))
            }
            Self::Quotient(both, by_zero) => {
                let left = both[0].evaluate(point)?;
                if left == 0.0 {
                    return Ok(0.0);
                }
                match (both[1].evaluate(point)?, by_zero) {
                    (0.0, Some(default)) => Ok(*default),
                    (right, _) => finite(left / right, format_args!("{left}/{right}")),
                }
            }
            Self::Decay(Decay { curve, midpoint, scale }, both) => {
                let distance = (both[0].evaluate(point)? - both[1].evaluate(point)?).abs();
                finite(curve(*midpoint, distance / scale), format_args!("the decay at {distance}"))
            }
        }
    }
}

impl Variable {
    /// A list of one value counts as that value.
    fn read<T>(
        &self,
        point: &FormulaInput<'_>,
        kind: &str,
        convert: fn(&Value) -> Option<T>,
    ) -> Result<T> {
        fn elements(value: &Value) -> impl Iterator<Item = &Value> {
            let all = value.as_array().map_or(slice::from_ref(value), Vec::as_slice);
            all.iter().filter(|element| !element.is_null())
        }
        let mut values = Vec::new();
        self.path.any(point.payload, |value| {
            values.extend(elements(value).take(2));
            values.len() > 1
        });
        if values.is_empty() {
            values.extend(self.default.iter().flat_map(elements).take(2));
        }
        let found = match values[..] {
            [only] => convert(only).ok_or("a value of another kind"),
            [] => Err("no value in the payload, and none in `defaults`"),
            _ => Err("several values"),
        };
        found.map_err(|fault| {
            Error::invalid(format_args!("`{}` must be one {kind}, but has {fault}", self.path))
        })
    }
}

fn seconds(datetime: &Value) -> Option<f64> {
    Some(datetime_micros(datetime.as_str()?)? as f64 / 1e6)
}

fn finite(value: f64, step: fmt::Arguments<'_>) -> Result<f64> {
    if value.is_finite() {
        return Ok(value);
    }
    Err(Error::invalid(format_args!("{step} is a non-finite number")))
}

impl fmt::Debug for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Formula").field(&self.as_json()).finish()
    }
}

impl PartialEq for Formula {
    fn eq(&self, other: &Self) -> bool {
        self.as_json() == other.as_json()
    }
}
