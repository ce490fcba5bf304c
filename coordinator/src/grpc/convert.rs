//! The tables that turn messages into the shapes of the REST API, and those shapes into messages.
//!
//! A table names every field of its message, so a newer message does not compile until its table
//! says what becomes of each.
//!
//! | in a row | the field |
//! | --- | --- |
//! | `field` | goes under the key of that name |
//! | `field as "key"` | goes under another key |
//! | `field as ".."` | is an object, whose keys join those of its message |
//! | `field with function` | is converted by that function |
//! | `field in NAMES` | is an enum, whose values have these names |
//! | `; field` | has no effect |

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt::Display;

use serde_json::Value;

use crate::api::{ApiError, ApiResult, Decoded};

/// A part of a request.
pub(super) trait Convert {
    fn convert(self) -> ApiResult<Decoded>;
}

/// A part of an answer. Hints are shown as they were given, so one of another shape is left out.
pub(super) trait FromJson: Sized {
    fn from_json(value: &Value) -> Option<Self>;
}

/// The names of an enum's values, in the order of their numbers. An empty one means "not set".
pub(super) type Names = &'static [&'static str];

macro_rules! key {
    ($field:ident) => {
        stringify!($field)
    };
    ($field:ident $key:literal) => {
        $key
    };
}

macro_rules! converted {
    ($value:ident) => {
        $crate::grpc::convert::Convert::convert($value)
    };
    ($value:ident with $function:expr) => {
        $function($value)
    };
    ($value:ident in $names:ident) => {
        $crate::grpc::convert::name_of($names, $value)
    };
}

macro_rules! parsed {
    ($value:ident) => {
        $crate::grpc::convert::FromJson::from_json($value)
    };
    ($value:ident in $names:ident) => {
        $crate::grpc::convert::number_of($names, $value).map(Into::into)
    };
}

/// Messages that become objects.
macro_rules! requests {
    ($($message:ty {
        $($field:ident $(as $key:literal)? $(in $names:ident)? $(with $function:expr)?),* $(,)?
        $(; $($ignored:ident),*)?
    })*) => {$(
        impl $crate::grpc::convert::Convert for $message {
            fn convert(self) -> $crate::api::ApiResult<$crate::api::Decoded> {
                let Self { $($field,)* $($($ignored: _,)*)? } = self;
                $crate::grpc::convert::object([$((
                    $crate::grpc::convert::key!($field $($key)?),
                    $crate::grpc::convert::converted!($field $(in $names)? $(with $function)?),
                )),*])
            }
        }
    )*};
}

/// Messages that stand for their only field.
macro_rules! wrappers {
    ($($message:ty { $field:ident $(with $function:expr)? })*) => {$(
        impl $crate::grpc::convert::Convert for $message {
            fn convert(self) -> $crate::api::ApiResult<$crate::api::Decoded> {
                let Self { $field } = self;
                $crate::grpc::convert::converted!($field $(with $function)?)
            }
        }
    )*};
}

/// The enums of `oneof`s. A variant with a key becomes an object with that key alone.
macro_rules! choices {
    ($($choice:ty {
        $($variant:ident $(as $key:literal)? $(in $names:ident)? $(with $function:expr)?),* $(,)?
    })*) => {$(
        impl $crate::grpc::convert::Convert for $choice {
            fn convert(self) -> $crate::api::ApiResult<$crate::api::Decoded> {
                match self {$(
                    Self::$variant(value) => {
                        let value =
                            $crate::grpc::convert::converted!(value $(in $names)? $(with $function)?);
                        $(let value = $crate::grpc::convert::object([($key, value)]);)?
                        value
                    }
                )*}
            }
        }
    )*};
}

/// Messages that are made of objects.
macro_rules! answers {
    ($($message:ty {
        $($field:ident $(as $key:literal)? $(in $names:ident)?),* $(,)? $(; $($unset:ident),*)?
    })*) => {$(
        impl $crate::grpc::convert::FromJson for $message {
            fn from_json(object: &serde_json::Value) -> Option<Self> {
                object.is_object().then(|| Self {
                    $($field: {
                        let value = &object[$crate::grpc::convert::key!($field $($key)?)];
                        $crate::grpc::convert::parsed!(value $(in $names)?).unwrap_or_default()
                    },)*
                    $($($unset: Default::default(),)*)?
                })
            }
        }
    )*};
}

/// Messages that go both ways.
macro_rules! settings {
    ($($rows:tt)*) => {
        $crate::grpc::convert::requests! { $($rows)* }
        $crate::grpc::convert::answers! { $($rows)* }
    };
}

pub(super) use {answers, choices, converted, key, parsed, requests, settings, wrappers};

/// An object without the values that are null.
pub(super) fn object<const N: usize>(
    fields: [(&'static str, ApiResult<Decoded>); N],
) -> ApiResult<Decoded> {
    let mut entries = Vec::new();
    for (key, value) in fields {
        match value.map_err(|error| if key == ".." { error } else { error.at(key) })? {
            Decoded::Null => {}
            Decoded::Object(inner) if key == ".." => entries.extend(inner),
            _ if entries.iter().any(|(known, _)| known == key) => {
                return Err(ApiError::bad_request(format_args!("two fields stand for {key:?}")));
            }
            value => entries.push((Cow::from(key), value)),
        }
    }
    Ok(Decoded::Object(entries))
}

/// Takes the text of one value out of an object.
pub(super) fn take_key(object: &mut Decoded, key: &str) -> Option<String> {
    let Decoded::Object(entries) = object else { return None };
    match entries.remove(entries.iter().position(|entry| entry.0 == key)?).1 {
        Decoded::Json(text) => Some(text),
        _ => None,
    }
}

/// A `oneof` that must be set. One that a newer client has set looks empty here.
pub(super) fn chosen(choice: Option<impl Convert>) -> ApiResult<Decoded> {
    choice
        .ok_or_else(|| ApiError::bad_request("it is empty, or of a kind that is not supported"))?
        .convert()
}

/// For a part that is refused by its key, whatever it holds.
pub(super) fn present<T>(_: T) -> ApiResult<Decoded> {
    true.convert()
}

/// A list that is left out if it is empty.
pub(super) fn unless_empty(list: Vec<impl Convert>) -> ApiResult<Decoded> {
    if list.is_empty() { Ok(Decoded::Null) } else { list.convert() }
}

pub(super) fn name_of(names: Names, number: impl Into<Option<i32>>) -> ApiResult<Decoded> {
    let Some(number) = number.into() else { return Ok(Decoded::Null) };
    match usize::try_from(number).ok().and_then(|at| names.get(at)) {
        Some(&"") => Ok(Decoded::Null),
        Some(name) => name.convert(),
        None => Err(ApiError::bad_request(format_args!("the value {number} is not supported"))),
    }
}

pub(super) fn number_of(names: Names, name: &Value) -> Option<i32> {
    names.iter().position(|known| name == known).map(|at| at as i32)
}

/// JSON has no text for the other numbers.
pub(super) fn finite<T: Copy + Display + Into<f64> + serde::Serialize>(
    number: T,
) -> ApiResult<String> {
    if !number.into().is_finite() {
        return Err(ApiError::bad_request(format_args!("{number} is not a finite number")));
    }
    serde_json::to_string(&number).map_err(ApiError::bad_request)
}

macro_rules! scalars {
    ($($type:ty: $text:expr, $parse:expr;)*) => {$(
        impl Convert for $type {
            fn convert(self) -> ApiResult<Decoded> {
                $text(self).map(Decoded::Json)
            }
        }

        impl FromJson for $type {
            fn from_json(value: &Value) -> Option<Self> {
                $parse(value)
            }
        }
    )*};
}

fn json(value: impl serde::Serialize) -> ApiResult<String> {
    serde_json::to_string(&value).map_err(ApiError::bad_request)
}

scalars! {
    bool: json, Value::as_bool;
    u32: json, |value: &Value| value.as_u64()?.try_into().ok();
    u64: json, Value::as_u64;
    i64: json, Value::as_i64;
    f32: finite, |value: &Value| value.as_f64().map(|number| number as f32);
    f64: finite, Value::as_f64;
    String: json, |value: &Value| value.as_str().map(String::from);
}

impl Convert for &str {
    fn convert(self) -> ApiResult<Decoded> {
        json(self).map(Decoded::Json)
    }
}

impl Convert for prost_types::Timestamp {
    fn convert(self) -> ApiResult<Decoded> {
        self.to_string().convert()
    }
}

impl FromJson for prost_types::Timestamp {
    fn from_json(value: &Value) -> Option<Self> {
        value.as_str()?.parse().ok()
    }
}

impl<T: Convert> Convert for Box<T> {
    fn convert(self) -> ApiResult<Decoded> {
        T::convert(*self)
    }
}

impl<T: Convert> Convert for Option<T> {
    fn convert(self) -> ApiResult<Decoded> {
        self.map_or(Ok(Decoded::Null), T::convert)
    }
}

impl<T: FromJson> FromJson for Option<T> {
    fn from_json(value: &Value) -> Option<Self> {
        Some(T::from_json(value))
    }
}

impl<T: Convert> Convert for Vec<T> {
    fn convert(self) -> ApiResult<Decoded> {
        let row =
            |(row, item): (_, T)| item.convert().map_err(|it| it.at(format_args!("row {row}")));
        self.into_iter().enumerate().map(row).collect::<ApiResult<_>>().map(Decoded::List)
    }
}

impl<T: FromJson> FromJson for Vec<T> {
    fn from_json(value: &Value) -> Option<Self> {
        value.as_array()?.iter().map(T::from_json).collect()
    }
}

/// A map has no order on the wire, so it gets that of its keys.
impl<T: Convert> Convert for HashMap<String, T> {
    fn convert(self) -> ApiResult<Decoded> {
        let entry = |(key, value): (String, T)| match value.convert() {
            Ok(value) => Ok((Cow::from(key), value)),
            Err(error) => Err(error.at(key)),
        };
        let mut entries = self.into_iter().map(entry).collect::<ApiResult<Vec<_>>>()?;
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Ok(Decoded::Object(entries))
    }
}

impl<T: FromJson> FromJson for HashMap<String, T> {
    fn from_json(value: &Value) -> Option<Self> {
        value.as_object()?.iter().map(|(key, it)| Some((key.clone(), T::from_json(it)?))).collect()
    }
}
