//! Reads Qdrant's formula syntax. As in a filter, a null is an absent key and an unknown one is
//! refused.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{Decay, Expression, Parsed, Variable, seconds};
use crate::filter::{Keys, bounded_json};
use crate::{Error, Filter, GeoPoint, MAX_FILTER_BYTES, PayloadKeys, PayloadPath, Result};

const MAX_EXPRESSIONS: usize = 1024;
const MAX_DEPTH: usize = 32;

type Named<T> = (&'static str, T);

type Unary = fn(f64) -> f64;

const FUNCTIONS: [Named<Unary>; 7] = [
    ("neg", |value| -value),
    ("abs", f64::abs),
    ("sqrt", f64::sqrt),
    ("exp", f64::exp),
    ("log10", f64::log10),
    ("ln", f64::ln),
    ("acosh", f64::acosh),
];

type Binary = fn(f64, f64) -> f64;

/// Each with the value that it starts from.
const FOLDS: [Named<(Binary, f64)>; 3] = [
    ("sum", (|sum, term| sum + term, 0.0)),
    ("max", (f64::max, f64::NEG_INFINITY)),
    ("min", (f64::min, f64::INFINITY)),
];

/// Each takes the midpoint, and the distance in units of the scale.
const DECAYS: [Named<Binary>; 3] = [
    ("lin_decay", |midpoint, distance| (1.0 - (1.0 - midpoint) * distance).max(0.0)),
    ("exp_decay", |midpoint, distance| midpoint.powf(distance)),
    ("gauss_decay", |midpoint, distance| midpoint.powf(distance * distance)),
];

#[derive(PartialEq, Eq, Hash)]
enum Name {
    Score(usize),
    Path(PayloadPath),
}

#[derive(Default)]
struct Parser {
    defaults: HashMap<Name, Value>,
    expressions: usize,
    conditions: Vec<Filter>,
    paths: Vec<PayloadPath>,
}

pub(super) fn formula(json: &str) -> Result<Parsed> {
    let value = bounded_json(json, too_deep)?;
    let (mut keys, mut parser) = (Keys::of(value, "it")?, Parser::default());
    if let Some(defaults) = keys.take("defaults") {
        for (key, value) in Keys::of(defaults, "`defaults`")?.0 {
            // Each use has a copy, so a default must not be large.
            if value.to_string().len() > MAX_FILTER_BYTES / MAX_EXPRESSIONS {
                return Err(Error::invalid(format_args!("the default of {key:?} is too long")));
            }
            parser.defaults.insert(name(&key)?, value);
        }
    }
    let root = parser.expression(keys.need("formula")?, 1)?;
    let Parser { conditions, paths, .. } = keys.finish(parser)?;
    let tested = conditions.iter().flat_map(|it| it.condition().fields()).map(|it| &it.path);
    let keys = PayloadKeys::of(tested.chain(&paths));
    Ok(Parsed { json: json.to_owned(), root, conditions, keys })
}

fn too_deep() -> Error {
    Error::invalid(format_args!("it is nested deeper than the limit of {MAX_DEPTH} levels"))
}

fn name(text: &str) -> Result<Name> {
    let index = match text.strip_prefix("$score") {
        None => return text.parse().map(Name::Path),
        Some("") => Some(0),
        Some(rest) => rest.strip_prefix('[').and_then(|it| it.strip_suffix(']')?.parse().ok()),
    };
    let refusal = || Error::invalid(format_args!("{text:?} is neither $score nor $score[N]"));
    index.map(Name::Score).ok_or_else(refusal)
}

fn number(keys: &mut Keys, key: &str) -> Result<Option<f64>> {
    let refusal = || Error::invalid(format_args!("`{key}` must be a number"));
    keys.take(key).map(|value| value.as_f64().ok_or_else(refusal)).transpose()
}

fn take_named<T: Copy>(keys: &mut Keys, all: &[Named<T>]) -> Option<(Named<T>, Value)> {
    all.iter().find_map(|named| Some((*named, keys.take(named.0)?)))
}

impl Parser {
    fn expression(&mut self, value: Value, depth: usize) -> Result<Expression> {
        self.expressions += 1;
        if depth > MAX_DEPTH {
            return Err(too_deep());
        } else if self.expressions > MAX_EXPRESSIONS {
            return Err(Error::invalid(format_args!(
                "it has more than the limit of {MAX_EXPRESSIONS} expressions"
            )));
        }
        if let Some(constant) = value.as_f64() {
            return Ok(Expression::Constant(constant));
        }
        match value.as_str().map(name).transpose()? {
            Some(Name::Path(path)) => Ok(Expression::Number(self.variable(path))),
            Some(score @ Name::Score(at)) => {
                let default = self.defaults.get(&score).map_or(Some(0.0), Value::as_f64);
                let refusal = || Error::invalid("the default of a score must be a number");
                Ok(Expression::Score(at, default.ok_or_else(refusal)?))
            }
            None => {
                let what = "an expression that is no number or string";
                self.operation(Keys::of(value, what)?, depth + 1)
            }
        }
    }

    fn operation(&mut self, mut keys: Keys, depth: usize) -> Result<Expression> {
        let expression = if let Some(factors) = keys.take("mult") {
            Expression::Product(self.list(factors, "mult", depth)?)
        } else if let Some(((name, (step, first)), terms)) = take_named(&mut keys, &FOLDS) {
            let terms = self.list(terms, name, depth)?;
            if terms.is_empty() && !first.is_finite() {
                return Err(Error::invalid(format_args!("`{name}` needs at least one operand")));
            }
            Expression::Fold(name, step, first, terms)
        } else if let Some(((name, function), argument)) = take_named(&mut keys, &FUNCTIONS) {
            Expression::Function(name, function, self.expression(argument, depth)?.into())
        } else if let Some(((name, curve), params)) = take_named(&mut keys, &DECAYS) {
            let decay = self.decay((name, curve), Keys::of(params, name)?, depth);
            decay.map_err(|error| error.at(name))?
        } else if let Some(params) = keys.take("pow") {
            let mut params = Keys::of(params, "`pow`")?;
            let both = self.both([params.need("base")?, params.need("exponent")?], depth)?;
            params.finish(Expression::Power(both))?
        } else if let Some(params) = keys.take("div") {
            let mut params = Keys::of(params, "`div`")?;
            let both = self.both([params.need("left")?, params.need("right")?], depth)?;
            let by_zero = number(&mut params, "by_zero_default")?;
            params.finish(Expression::Quotient(both, by_zero))?
        } else if let Some(params) = keys.take("geo_distance") {
            self.distance(Keys::of(params, "`geo_distance`")?)?
        } else if let Some(datetime) = keys.take("datetime") {
            let refusal = || Error::invalid(format_args!("{datetime} is no datetime"));
            Expression::Constant(seconds(&datetime).ok_or_else(refusal)?)
        } else if let Some(key) = keys.string("datetime_key")? {
            Expression::Datetime(self.variable(key.parse()?))
        } else {
            self.conditions.push(Filter::from_json(&json!({"must": keys.0}).to_string())?);
            return Ok(Expression::Condition(self.conditions.len() - 1));
        };
        keys.finish(expression)
    }

    fn list(&mut self, list: Value, name: &str, depth: usize) -> Result<Vec<Expression>> {
        let Value::Array(all) = list else {
            return Err(Error::invalid(format_args!("`{name}` takes a list")));
        };
        all.into_iter().map(|value| self.expression(value, depth)).collect()
    }

    fn both(&mut self, [first, second]: [Value; 2], depth: usize) -> Result<Box<[Expression; 2]>> {
        Ok(Box::new([self.expression(first, depth)?, self.expression(second, depth)?]))
    }

    fn variable(&mut self, path: PayloadPath) -> Variable {
        self.paths.push(path.clone());
        Variable { default: self.defaults.get(&Name::Path(path.clone())).cloned(), path }
    }

    fn distance(&mut self, mut keys: Keys) -> Result<Expression> {
        let origin = GeoPoint::of(&keys.need("origin")?);
        let Some((origin, to)) = origin.zip(keys.string("to")?) else {
            return Err(Error::invalid("`geo_distance` needs a point `origin`, and a key `to`"));
        };
        keys.finish(Expression::Distance(origin, self.variable(to.parse()?)))
    }

    fn decay(
        &mut self,
        (name, curve): Named<Binary>,
        mut keys: Keys,
        depth: usize,
    ) -> Result<Expression> {
        let midpoint = number(&mut keys, "midpoint")?.unwrap_or(0.5);
        let scale = number(&mut keys, "scale")?.unwrap_or(1.0);
        // Only a straight line can reach 0, or stay at 1.
        let is_end = midpoint == 0.0 || midpoint == 1.0;
        if !(0.0..=1.0).contains(&midpoint) || (is_end && name != "lin_decay") {
            return Err(Error::invalid(format_args!(
                "the midpoint {midpoint} is not between 0 and 1"
            )));
        } else if scale <= 0.0 {
            return Err(Error::invalid(format_args!("the scale {scale} is not positive")));
        }
        let both = self.both([keys.need("x")?, keys.take("target").unwrap_or(0.into())], depth)?;
        keys.finish(Expression::Decay(Decay { curve, midpoint, scale }, both))
    }
}
