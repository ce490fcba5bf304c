//! The macros that turn a table of layouts into [`Wire`](super::Wire) implementations.
//!
//! A struct is its fields, in the table's order. A variant or a call is its number and then its
//! fields. A table names every field and variant with its type, so a change to a type does not
//! compile until the table follows it. What has been released never changes; what is new is marked:
//!
//! | mark | on | for an older peer |
//! | --- | --- | --- |
//! | `#[since(2)]` | a variant or a call | it is an error to send |
//! | `#[since(2, informational)]` | a named field | it is left out, and read as its default |
//! | `#[since(2, essential)]` | a named field | likewise, but any other value is an error to send |
//!
//! A type that only newer fields, variants and calls hold needs no marks of its own.

/// Writes or reads one named field, as its mark says.
macro_rules! field {
    (encode $out:ident, $name:ident: $type:ty) => {
        <$type as $crate::wire::Wire>::encode($name, $out)?
    };
    (encode $out:ident, $name:ident: $type:ty, $since:literal, informational) => {
        if $out.has($crate::Version($since)) {
            $crate::wire::table::field!(encode $out, $name: $type);
        }
    };
    (encode $out:ident, $name:ident: $type:ty, $since:literal, essential) => {
        if PartialEq::ne($name, &<$type>::default()) {
            $out.require($crate::Version($since), concat!("`", stringify!($name), "`"))?;
        }
        $crate::wire::table::field!(encode $out, $name: $type, $since, informational);
    };
    (decode $input:ident, $type:ty) => {
        <$type as $crate::wire::Wire>::decode($input)?
    };
    (decode $input:ident, $type:ty, $since:literal) => {
        if $input.has($crate::Version($since)) {
            $crate::wire::table::field!(decode $input, $type)
        } else {
            <$type>::default()
        }
    };
}

/// `Name(Type);` has the bytes of the one value in it.
macro_rules! newtypes {
    ($($struct:ident($type:ty);)*) => {$(
        impl $crate::wire::Wire for $struct {
            fn encode(&self, out: &mut $crate::wire::Writer) -> $crate::Result<()> {
                <$type as $crate::wire::Wire>::encode(&self.0, out)
            }

            fn decode(input: &mut $crate::wire::Reader<'_>) -> $crate::Result<Self> {
                <$type as $crate::wire::Wire>::decode(input).map(Self)
            }
        }
    )*};
}

/// `Name { field: Type, .. }`
macro_rules! structs {
    ($($struct:ident {
        $($(#[since($since:literal, $rule:ident)])? $name:ident: $type:ty),* $(,)?
    })*) => {$(
        impl $crate::wire::Wire for $struct {
            fn encode(&self, out: &mut $crate::wire::Writer) -> $crate::Result<()> {
                let Self { $($name),* } = self;
                $($crate::wire::table::field!(encode out, $name: $type $(, $since, $rule)?);)*
                Ok(())
            }

            fn decode(input: &mut $crate::wire::Reader<'_>) -> $crate::Result<Self> {
                Ok(Self {
                    $($name: $crate::wire::table::field!(decode input, $type $(, $since)?)),*
                })
            }
        }
    )*};
}

/// `Name { 0 => Unit, 1 => Tuple(label: Type, ..), 2 => Struct { field: Type, .. }, .. }`
macro_rules! enums {
    ($($enum:ident { $(
        $(#[since($added:literal)])? $number:literal => $variant:ident
        $(($($label:ident: $item:ty),*))?
        $({ $($(#[since($since:literal, $rule:ident)])? $name:ident: $type:ty),* $(,)? })?
    ),* $(,)? })*) => {$(
        impl $crate::wire::Wire for $enum {
            fn encode(&self, out: &mut $crate::wire::Writer) -> $crate::Result<()> {
                match self {$(
                    Self::$variant $(($($label),*))? $({ $($name),* })? => {
                        $(out.require(
                            $crate::Version($added),
                            concat!("`", stringify!($variant), "`"),
                        )?;)?
                        <u32 as $crate::wire::Wire>::encode(&$number, out)?;
                        $($($crate::wire::table::field!(encode out, $label: $item);)*)?
                        $($($crate::wire::table::field!(
                            encode out, $name: $type $(, $since, $rule)?
                        );)*)?
                    }
                )*}
                Ok(())
            }

            fn decode(input: &mut $crate::wire::Reader<'_>) -> $crate::Result<Self> {
                let number = <u32 as $crate::wire::Wire>::decode(input)?;
                let what = concat!(stringify!($enum), " variant");
                match number {
                    $($number => {
                        $(if !input.has($crate::Version($added)) {
                            return Err(input.unknown(what, number));
                        })?
                        Ok(Self::$variant
                            $(($($crate::wire::table::field!(decode input, $item)),*))?
                            $({ $(
                                $name: $crate::wire::table::field!(decode input, $type $(, $since)?)
                            ),* })?
                        )
                    })*
                    _ => Err(input.unknown(what, number)),
                }
            }
        }
    )*};
}

/// `Request, Response { 0 => Call { argument: Type, .. } -> Answer, .. }`
macro_rules! calls {
    ($request:ident, $response:ident { $(
        $(#[since($added:literal)])? $number:literal => $call:ident { $($arguments:tt)* }
        -> $answer:ty
    ),* $(,)? }) => {
        $crate::wire::table::enums! {
            $request { $($(#[since($added)])? $number => $call { $($arguments)* }),* }
            $response { $($(#[since($added)])? $number => $call(answer: $answer)),* }
        }
    };
}

pub(super) use {calls, enums, field, newtypes, structs};
