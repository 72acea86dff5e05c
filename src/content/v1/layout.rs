//! How a type is tied to its frozen layout.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::ops::Range;
use std::sync::Arc;

/// A type that has a layout in version 1.
pub trait Layout: Sized {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error>;
    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error>;
}

pub fn serialize<T: Layout, S: Serializer>(value: &T, out: S) -> Result<S::Ok, S::Error> {
    value.write(out)
}

pub fn deserialize<'de, T: Layout, D: Deserializer<'de>>(input: D) -> Result<T, D::Error> {
    T::read(input)
}

/// A value, to be encoded or decoded by its layout.
pub struct V1<T>(pub T);

impl<T: Layout> Serialize for V1<&T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.0.write(out)
    }
}

impl<'de, T: Layout> Deserialize<'de> for V1<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        T::read(input).map(Self)
    }
}

/// For types whose own encoding is their format: numbers, strings and parts of messages.
macro_rules! own_layout {
    ($($type:ty),*) => {$(
        impl Layout for $type {
            fn write<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                serde::Serialize::serialize(self, out)
            }

            fn read<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                serde::Deserialize::deserialize(input)
            }
        }
    )*};
}
pub(crate) use own_layout;

/// Declares a frozen type for each of the model's, which serde converts to and from field by field.
macro_rules! layouts {
    () => {};
    (struct $model:ident($type:ty); $($rest:tt)*) => {
        layouts!(@frozen $model, struct Frozen(#[serde(with = "v1")] $type););
        layouts!($($rest)*);
    };
    (struct $model:ident { $($(#[$mark:meta])* $field:ident: $type:ty),* $(,)? } $($rest:tt)*) => {
        layouts!(@frozen $model, struct Frozen {
            $($(#[$mark])* #[serde(with = "v1")] $field: $type),*
        });
        layouts!($($rest)*);
    };
    (enum $model:ident {
        $($variant:ident $(($($item:ty),*))? $({ $($field:ident: $type:ty),* })?),* $(,)?
    } $($rest:tt)*) => {
        layouts!(@frozen $model, enum Frozen {$(
            $variant $(($(#[serde(with = "v1")] $item),*))? $({ $(#[serde(with = "v1")] $field: $type),* })?
        ),*});
        layouts!($($rest)*);
    };
    (@frozen $model:ident, $($definition:tt)*) => {
        const _: () = {
            use self::$model as Model;
            #[allow(unused_imports, reason = "an enum without fields has no use for it")]
            use super::layout as v1;

            #[derive(serde::Serialize, serde::Deserialize)]
            #[serde(remote = "Model")]
            $($definition)*

            impl Layout for Model {
                fn write<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                    Frozen::serialize(self, out)
                }

                fn read<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                    Frozen::deserialize(input)
                }
            }
        };
    };
}
pub(super) use layouts;

own_layout!(bool, u16, u32, u64, i64, String, [u8; 16], Range<u32>);

impl<T: Layout> Layout for Option<T> {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(V1).serialize(out)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Ok(Option::<V1<T>>::deserialize(input)?.map(|value| value.0))
    }
}

impl<T: Layout, E: Layout> Layout for Result<T, E> {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(V1).map_err(V1).serialize(out)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let result = Result::<V1<T>, V1<E>>::deserialize(input)?;
        Ok(result.map(|value| value.0).map_err(|error| error.0))
    }
}

impl<T: Layout> Layout for Vec<T> {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.iter().map(V1))
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Ok(Vec::<V1<T>>::deserialize(input)?.into_iter().map(|item| item.0).collect())
    }
}

impl<T: Layout> Layout for [T; 2] {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.each_ref().map(V1).serialize(out)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Ok(<[V1<T>; 2]>::deserialize(input)?.map(|item| item.0))
    }
}

macro_rules! pointers {
    ($($pointer:ident),*) => {$(
        impl<T: Layout> Layout for $pointer<T> {
            fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                T::write(self, out)
            }

            fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                T::read(input).map(Self::new)
            }
        }
    )*};
}
pointers!(Box, Arc);

macro_rules! tuple {
    ($($type:ident $index:tt),*) => {
        impl<$($type: Layout),*> Layout for ($($type,)*) {
            fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                ($(V1(&self.$index),)*).serialize(out)
            }

            fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let items = <($(V1<$type>,)*)>::deserialize(input)?;
                Ok(($(items.$index.0,)*))
            }
        }
    };
}
tuple!(A 0, B 1);
tuple!(A 0, B 1, C 2);
