//! Swift's timestamps, which order every version of everything, and expiry deadlines.

use std::fmt::{self, Write};
use std::str::FromStr;
use std::time::Duration;

use arrayvec::ArrayString;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const TICKS_PER_SEC: u64 = 100_000;
const MAX_SECS: u64 = 9_999_999_999;
const MAX_TICKS: u64 = (MAX_SECS + 1) * TICKS_PER_SEC - 1;

/// A time in 10 µs ticks, and an offset that orders rewrites of one client operation.
///
/// Displays in Swift's internal form, `0000000001.00000[_0000000000000002]`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    ticks: u64,
    offset: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a timestamp")]
pub struct TimestampError(String);

impl Timestamp {
    pub const ZERO: Self = Self { ticks: 0, offset: 0 };

    /// `None` past the last time that Swift's ten digits can hold.
    pub fn from_parts(ticks: u64, offset: u64) -> Option<Self> {
        (ticks <= MAX_TICKS).then_some(Self { ticks, offset })
    }

    /// Saturates at the last second that Swift can write.
    pub fn from_secs(secs: u64) -> Self {
        Self { ticks: secs.min(MAX_SECS) * TICKS_PER_SEC, offset: 0 }
    }

    pub fn from_unix(since_epoch: Duration) -> Self {
        Self::ZERO.plus(since_epoch)
    }

    pub fn ticks(self) -> u64 {
        self.ticks
    }

    pub fn offset(self) -> u64 {
        self.offset
    }

    pub fn secs(self) -> u64 {
        self.ticks / TICKS_PER_SEC
    }

    /// Rounded up, as `Last-Modified` is.
    pub fn ceil_secs(self) -> u64 {
        self.ticks.div_ceil(TICKS_PER_SEC)
    }

    pub fn is_zero(self) -> bool {
        self == Self::ZERO
    }

    /// Whether this is a whole second. A deadline always is, and a request's time hardly ever.
    pub fn is_on_the_second(self) -> bool {
        self == Self::from_secs(self.secs())
    }

    /// Without its offset: the form that clients see.
    pub fn normal(self) -> Self {
        Self { offset: 0, ..self }
    }

    /// Just after `self`, and before anything a client can write later.
    pub fn plus_offset(self, steps: u64) -> Self {
        Self { offset: self.offset.saturating_add(steps), ..self }
    }

    pub fn plus(self, span: Duration) -> Self {
        Self { ticks: self.ticks.saturating_add(ticks_in(span)).min(MAX_TICKS), offset: 0 }
    }

    pub fn minus(self, span: Duration) -> Self {
        Self { ticks: self.ticks.saturating_sub(ticks_in(span)), offset: 0 }
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.ticks.saturating_sub(earlier.ticks) * 10)
    }

    /// Moved by a delta of Swift's compact encodings. Only a zero delta keeps the offset.
    pub fn shifted(self, delta_ticks: i64) -> Option<Self> {
        if delta_ticks == 0 {
            return Some(self);
        }
        Self::from_parts(self.ticks.checked_add_signed(delta_ticks)?, 0)
    }

    pub(crate) fn ticks_after(self, base: Self) -> i64 {
        self.ticks as i64 - base.ticks as i64
    }

    /// The internal form, without an allocation.
    pub fn text(self) -> ArrayString<33> {
        let mut digits = *b"0000000000.00000";
        // Three short chains of divisions run side by side, where one long one would not.
        write_digits(&mut digits[..5], (self.secs() / 100_000) as u32);
        write_digits(&mut digits[5..10], (self.secs() % 100_000) as u32);
        write_digits(&mut digits[11..], (self.ticks % TICKS_PER_SEC) as u32);
        let mut text = ArrayString::new();
        text.push_str(str::from_utf8(&digits).expect("digits are ASCII"));
        if self.offset != 0 {
            write!(text, "_{:016x}", self.offset).expect("33 bytes hold any offset");
        }
        text
    }

    /// `self` followed by each later stamp as a signed hex delta from the one before.
    pub fn encode_with(self, others: &[Self]) -> String {
        let mut text = self.normal().to_string();
        if self.offset != 0 {
            text += &format!("_{:x}", self.offset);
        }
        let mut previous = self;
        for &next in others {
            let delta = next.ticks_after(previous);
            text += &format!("{}{:x}", if delta < 0 { '-' } else { '+' }, delta.unsigned_abs());
            previous = next;
        }
        text
    }

    /// The inverse of [`Self::encode_with`], for up to two deltas.
    pub fn decode(text: &str) -> Result<(Self, Option<Self>, Option<Self>), TimestampError> {
        let invalid = || TimestampError(text.to_owned());
        let is_sign = |c| c == '+' || c == '-';
        let (first, mut rest) = text.split_at(text.find(is_sign).unwrap_or(text.len()));
        let first: Self = first.parse()?;
        let mut later = [None; 2];
        let mut previous = first;
        for slot in &mut later {
            let Some(digits) = rest.get(1..) else { break };
            let (delta, after) = rest.split_at(1 + digits.find(is_sign).unwrap_or(digits.len()));
            let delta = i64::from_str_radix(delta, 16).map_err(|_| invalid())?;
            previous = previous.shifted(delta).ok_or_else(invalid)?;
            *slot = Some(previous);
            rest = after;
        }
        if rest.is_empty() { Ok((first, later[0], later[1])) } else { Err(invalid()) }
    }
}

fn ticks_in(span: Duration) -> u64 {
    u64::try_from(span.as_micros() / 10).unwrap_or(u64::MAX)
}

fn write_digits(field: &mut [u8], mut value: u32) {
    for digit in field.iter_mut().rev() {
        *digit = b'0' + (value % 10) as u8;
        value /= 10;
    }
}

fn parse_ticks(text: &str) -> Option<u64> {
    if let Some((secs, fraction)) = text.split_once('.')
        && secs.len() == 10
        && fraction.len() == 5
        && fraction.bytes().all(|digit| digit.is_ascii_digit())
        && let (Ok(secs), Ok(fraction)) = (secs.parse::<u64>(), fraction.parse::<u64>())
    {
        return Some(secs * TICKS_PER_SEC + fraction);
    }
    // Any other spelling goes through a float, and rounds as it does in Swift.
    let ticks = (text.trim().parse::<f64>().ok()? / 1e-5).round_ties_even();
    (0.0..=MAX_TICKS as f64).contains(&ticks).then_some(ticks as u64)
}

impl FromStr for Timestamp {
    type Err = TimestampError;

    fn from_str(text: &str) -> Result<Self, TimestampError> {
        let (time, offset) = text.split_once('_').unwrap_or((text, ""));
        let offset = match offset.len() {
            0 => Some(0),
            1..=16 => u64::from_str_radix(offset, 16).ok(),
            _ => None,
        };
        match (parse_ticks(time), offset) {
            (Some(ticks), Some(offset)) => Ok(Self { ticks, offset }),
            _ => Err(TimestampError(text.to_owned())),
        }
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        json.serialize_str(&self.text())
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        String::deserialize(json)?.parse().map_err(serde::de::Error::custom)
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The whole second at which an object expires: its `X-Delete-At`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "u64")]
pub struct Deadline(u64);

impl From<u64> for Deadline {
    fn from(secs: u64) -> Self {
        Self::from_secs(secs)
    }
}

impl Deadline {
    /// Saturates at the last second that Swift can write.
    pub fn from_secs(secs: u64) -> Self {
        Self(secs.min(MAX_SECS))
    }

    pub fn secs(self) -> u64 {
        self.0
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_secs(self.0)
    }

    pub fn has_passed(self, now: Timestamp) -> bool {
        self.0 <= now.secs()
    }
}

impl FromStr for Deadline {
    type Err = TimestampError;

    /// Any integer, clamped to the range of timestamps as Swift clamps it.
    fn from_str(text: &str) -> Result<Self, TimestampError> {
        let secs: i128 = text.trim().parse().map_err(|_| TimestampError(text.to_owned()))?;
        Ok(Self(secs.clamp(0, MAX_SECS.into()) as u64))
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:010}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    #[test]
    fn every_spelling_prints_in_the_internal_form() {
        for (given, internal) in [
            ("1", "0000000001.00000"),
            ("1402436408.91203", "1402436408.91203"),
            ("1402436408.912039", "1402436408.91204"),
            ("1e3", "0000001000.00000"),
            ("1402436408.91203_0", "1402436408.91203"),
            ("1402436408.91203_f0", "1402436408.91203_00000000000000f0"),
            ("9999999999.99999", "9999999999.99999"),
        ] {
            assert_eq!(stamp(given).to_string(), internal);
        }
    }

    #[test]
    fn refuses_what_swift_refuses() {
        for text in ["", "-1", "1e10", "nan", "inf", "1_2_3", "1_00000000000000001", "1_x", "é"] {
            assert!(text.parse::<Timestamp>().is_err(), "{text}");
        }
    }

    #[test]
    fn an_offset_orders_between_ticks() {
        assert!(stamp("5") < stamp("5_1") && stamp("5_ffff") < stamp("5.00001"));
    }

    #[test]
    fn deltas_round_trip_and_only_zero_inherits_the_offset() {
        let data = stamp("10_a");
        let later = stamp("11");
        let encoded = data.encode_with(&[data, later]);
        assert_eq!(encoded, "0000000010.00000_a+0+186a0");
        assert_eq!(Timestamp::decode(&encoded), Ok((data, Some(data), Some(later))));
        assert_eq!(Timestamp::decode("11-186a0"), Ok((later, Some(stamp("10")), None)));
        for text in ["1-186a1", "1+", "1+1+1+1", "1+é"] {
            assert!(Timestamp::decode(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_deadline_passes_at_its_second() {
        let deadline: Deadline = "10".parse().unwrap();
        assert!(!deadline.has_passed(stamp("9.99999")) && deadline.has_passed(stamp("10")));
        assert_eq!("99999999999".parse::<Deadline>().unwrap().to_string(), "9999999999");
    }
}
