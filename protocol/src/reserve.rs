//! `fallocate_reserve`: the space that writes must leave free on a device.

use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reserve {
    Bytes(u64),
    Percent(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a number of bytes, or a percentage such as 1%")]
pub struct ReserveError;

impl Reserve {
    /// `free_bytes` is what would remain after the write. A reserve of zero is never breached.
    pub fn is_breached(self, free_bytes: u64, total_bytes: u64) -> bool {
        match self {
            Self::Bytes(bytes) => bytes > 0 && free_bytes <= bytes,
            Self::Percent(percent) => {
                percent > 0.0 && free_bytes as f64 * 100.0 <= percent * total_bytes as f64
            }
        }
    }
}

impl Default for Reserve {
    fn default() -> Self {
        Self::Percent(1.0)
    }
}

impl FromStr for Reserve {
    type Err = ReserveError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Some(number) = text.strip_suffix('%') else {
            return text.parse().map(Self::Bytes).map_err(|_| ReserveError);
        };
        let percent = number.trim().parse::<f64>().ok();
        let percent = percent.filter(|percent| percent.is_finite() && *percent >= 0.0);
        percent.map(Self::Percent).ok_or(ReserveError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reaching_the_reserve_breaches_it() {
        for text in ["25", "2.5%"] {
            let reserve: Reserve = text.parse().unwrap();
            assert!(reserve.is_breached(25, 1000) && !reserve.is_breached(26, 1000), "{text}");
        }
        assert!(!Reserve::Bytes(0).is_breached(0, 9) && !Reserve::Percent(0.0).is_breached(0, 9));
    }

    #[test]
    fn only_bytes_and_percentages_are_taken() {
        for text in ["", "%", "1.5", "1G", "-1", "-1%", "nan%", "1%%"] {
            assert_eq!(text.parse::<Reserve>(), Err(ReserveError), "{text:?}");
        }
    }
}
