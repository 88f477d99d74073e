//! The primitives of every stored record: LEB128 numbers, counted bytes and timestamps.
//!
//! | Term | Encoding |
//! |---|---|
//! | number | LEB128 |
//! | ordered | 8 bytes, big-endian, so that keys sort by it |
//! | counted | A number, then that many bytes |
//! | timestamp | A number: ticks of 10 µs times 2, plus 1 if a number with the offset follows |

use crate::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a stored record is malformed")]
pub struct Malformed;

type Result<T> = std::result::Result<T, Malformed>;

pub trait Encode {
    fn number(&mut self, number: impl Into<u64>);
    fn counted(&mut self, bytes: impl AsRef<[u8]>);
    fn timestamp(&mut self, time: Timestamp);
}

impl Encode for Vec<u8> {
    fn number(&mut self, number: impl Into<u64>) {
        let mut rest = number.into();
        while rest >= 0x80 {
            self.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.push(rest as u8);
    }

    fn counted(&mut self, bytes: impl AsRef<[u8]>) {
        self.number(bytes.as_ref().len() as u64);
        self.extend_from_slice(bytes.as_ref());
    }

    /// The lowest bit says whether an offset follows.
    fn timestamp(&mut self, time: Timestamp) {
        self.number(time.ticks() << 1 | u64::from(time.offset() != 0));
        if time.offset() != 0 {
            self.number(time.offset());
        }
    }
}

/// The unread part of a record. Whatever does not fit is [`Malformed`].
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let Some((array, rest)) = self.0.split_first_chunk() else { return Err(Malformed) };
        self.0 = rest;
        Ok(*array)
    }

    /// A big-endian number, as keys hold those that must sort.
    #[inline]
    pub fn ordered(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64> {
        let mut number = 0;
        for (at, &byte) in self.0.iter().enumerate().take(10) {
            number |= u64::from(byte & 0x7f) << (7 * at);
            if byte < 0x80 {
                self.0 = &self.0[at + 1..];
                return Ok(number);
            }
        }
        Err(Malformed)
    }

    #[inline]
    pub fn small_number(&mut self) -> Result<u32> {
        self.number()?.try_into().map_err(|_| Malformed)
    }

    #[inline]
    pub fn counted(&mut self) -> Result<&'a [u8]> {
        let len = self.small_number()? as usize;
        let Some((bytes, rest)) = self.0.split_at_checked(len) else { return Err(Malformed) };
        self.0 = rest;
        Ok(bytes)
    }

    #[inline]
    pub fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.counted()?).map_err(|_| Malformed)
    }

    #[inline]
    pub fn timestamp(&mut self) -> Result<Timestamp> {
        let first = self.number()?;
        let offset = if first & 1 == 1 { self.number()? } else { 0 };
        Timestamp::from_parts(first >> 1, offset).ok_or(Malformed)
    }
}
