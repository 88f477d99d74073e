//! A count of containers, objects or bytes, as stock Swift states it.

use std::num::ParseIntError;
use std::str::FromStr;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

/// Swift keeps its totals by adding differences, so after a fault they can be below zero. Such a
/// total is read as zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Total(pub u64);

impl Total {
    /// For a plain `u64` field, with serde's `deserialize_with`.
    pub fn deserialize_u64<'de, D: Deserializer<'de>>(source: D) -> Result<u64, D::Error> {
        Self::deserialize(source).map(|Self(total)| total)
    }
}

impl FromStr for Total {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.starts_with('-') {
            text.parse::<i64>().map(|_| Self(0))
        } else {
            text.parse().map(Self)
        }
    }
}

impl<'de> Deserialize<'de> for Total {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl serde::de::Visitor<'_> for Visitor {
            type Value = Total;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("a whole number")
            }

            fn visit_u64<E: Error>(self, total: u64) -> Result<Total, E> {
                Ok(Total(total))
            }

            fn visit_i64<E: Error>(self, total: i64) -> Result<Total, E> {
                Ok(Total(total.try_into().unwrap_or(0)))
            }
        }

        source.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_total_below_zero_is_zero_in_headers_and_in_json() {
        for (text, expected) in
            [("7", Some(7)), ("-7", Some(0)), ("18446744073709551615", Some(u64::MAX)), ("-", None)]
        {
            assert_eq!(text.parse().ok(), expected.map(Total), "{text}");
            assert_eq!(serde_json::from_str(text).ok(), expected.map(Total), "{text}");
        }
    }
}
