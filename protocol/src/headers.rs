//! A set of headers. Names and values are bytes, since Swift allows any encoding in both.

use std::fmt;
use std::io::Write;
use std::str::FromStr;

use crate::header;

/// How many bytes of a name or a value are examined at once.
const WINDOW: usize = 8;

/// Headers in insertion order, with names compared without regard to ASCII case.
///
/// They are kept as they go on the wire, so sending them is one copy. Bytes that would end a
/// line or a name early are replaced on the way in: no value can forge a header.
#[derive(Clone, Default)]
pub struct Headers {
    wire: Vec<u8>,
    lines: Vec<Line>,
    /// The [`name_bit`] of every name that has been set. Most look-ups are for headers that are
    /// absent, and end here.
    name_bits: u64,
}

/// The same for names that differ only in case. For a constant name, the compiler works it out.
#[inline]
fn name_bit(name: &[u8]) -> u64 {
    let letter = |at: usize| name.get(at).map_or(0, |byte| usize::from(byte | 0x20));
    let mixed = name.len() + 5 * letter(name.len() / 2) + 11 * letter(name.len().wrapping_sub(1));
    1 << (mixed % 64)
}

#[derive(Clone, Copy)]
struct Line {
    start: u32,
    name_len: u32,
    value_len: u32,
}

impl Line {
    #[inline]
    fn name(self, wire: &[u8]) -> &[u8] {
        &wire[self.start as usize..][..self.name_len as usize]
    }

    #[inline]
    fn value(self, wire: &[u8]) -> &[u8] {
        &wire[(self.start + self.name_len + 2) as usize..][..self.value_len as usize]
    }

    fn len(self) -> u32 {
        self.name_len + self.value_len + 4
    }
}

impl Headers {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            wire: Vec::with_capacity(bytes),
            lines: Vec::with_capacity(bytes / 32),
            name_bits: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.lines.len()
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// Each header as `Name: value\r\n`.
    pub fn wire(&self) -> &[u8] {
        &self.wire
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines.iter().map(|line| (line.name(&self.wire), line.value(&self.wire)))
    }

    #[inline]
    fn position(&self, name: &[u8]) -> Option<usize> {
        if self.name_bits & name_bit(name) == 0 { None } else { self.search(name) }
    }

    fn search(&self, name: &[u8]) -> Option<usize> {
        self.lines.iter().position(|line| {
            let is_same_name = |known: &[u8]| known == name || known.eq_ignore_ascii_case(name);
            line.name_len as usize == name.len() && is_same_name(line.name(&self.wire))
        })
    }

    #[inline]
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.position(name.as_ref()).map(|at| self.lines[at].value(&self.wire))
    }

    #[inline]
    pub fn contains(&self, name: impl AsRef<[u8]>) -> bool {
        self.get(name).is_some()
    }

    /// `None` if the header is absent or not UTF-8.
    pub fn text(&self, name: impl AsRef<[u8]>) -> Option<&str> {
        str::from_utf8(self.get(name)?).ok()
    }

    /// `None` if the header is absent or does not parse.
    pub fn parsed<T: FromStr>(&self, name: impl AsRef<[u8]>) -> Option<T> {
        self.text(name)?.parse().ok()
    }

    /// Whether the header is present with a value that Swift takes for true.
    pub fn is_true(&self, name: impl AsRef<[u8]>) -> bool {
        self.get(name).is_some_and(header::is_true)
    }

    /// The trimmed items of a comma-separated header, empty ones included.
    pub fn items(&self, name: impl AsRef<[u8]>) -> impl Iterator<Item = &[u8]> {
        let lists = self.get(name).into_iter();
        lists.flat_map(|list| list.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
    }

    /// Replaces any header of that name.
    #[inline]
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.set_bytes(name.as_ref(), value.as_ref());
    }

    fn set_bytes(&mut self, name: &[u8], value: &[u8]) {
        self.push(name, |wire| wire.extend_from_slice(value));
    }

    pub fn set_joined<const N: usize>(&mut self, name: impl AsRef<[u8]>, parts: [&[u8]; N]) {
        self.push(name.as_ref(), |wire| parts.iter().for_each(|it| wire.extend_from_slice(it)));
    }

    pub fn set_display(&mut self, name: impl AsRef<[u8]>, value: impl fmt::Display) {
        self.push(name.as_ref(), |wire| write!(wire, "{value}").expect("a Vec takes any write"));
    }

    pub fn with(mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.set(name, value);
        self
    }

    pub fn with_display(mut self, name: impl AsRef<[u8]>, value: impl fmt::Display) -> Self {
        self.set_display(name, value);
        self
    }

    #[inline]
    pub fn remove(&mut self, name: impl AsRef<[u8]>) {
        if let Some(at) = self.position(name.as_ref()) {
            self.remove_line(at);
        }
    }

    fn remove_line(&mut self, at: usize) {
        let removed = self.lines.remove(at);
        self.wire.drain(removed.start as usize..(removed.start + removed.len()) as usize);
        self.lines[at..].iter_mut().for_each(|line| line.start -= removed.len());
    }

    fn push(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        let sanitised;
        let name = if has_any(name, *b":\r\n") {
            sanitised = sanitised_name(name);
            &sanitised
        } else {
            name
        };
        self.remove(name);
        self.name_bits |= name_bit(name);
        let start = self.wire.len();
        self.wire.extend_from_slice(name);
        self.wire.extend_from_slice(b": ");
        let value_start = self.wire.len();
        write_value(&mut self.wire);
        if has_any(&self.wire[value_start..], *b"\r\n") {
            replace_all(&mut self.wire[value_start..], b"\r\n", b' ');
        }
        let value_len = (self.wire.len() - value_start) as u32;
        self.wire.extend_from_slice(b"\r\n");
        self.lines.push(Line { start: start as u32, name_len: name.len() as u32, value_len });
    }

    /// Like [`Self::set`], but spells the name as Swift stores it.
    pub fn set_titled(&mut self, name: &[u8], value: &[u8]) {
        self.set(name, value);
        let start = self.lines[self.lines.len() - 1].start as usize;
        if is_titled(name) {
            return;
        }
        let mut starts_word = true;
        for byte in &mut self.wire[start..][..name.len()] {
            *byte = if starts_word { byte.to_ascii_uppercase() } else { byte.to_ascii_lowercase() };
            starts_word = !byte.is_ascii_alphabetic();
        }
    }
}

/// Covers `count` bytes with windows, and tells whether `holds` for the start of any. The last one
/// overlaps, so no bytes are left to take one by one. `None` if not even one window fits.
#[inline(always)]
fn any_window(count: usize, holds: impl Fn(usize) -> bool) -> Option<bool> {
    let last = count.checked_sub(WINDOW)?;
    Some((0..count.div_ceil(WINDOW)).any(|window| holds(last.min(window * WINDOW))))
}

/// Names and values are short, so this beats both `memchr` and a plain loop.
#[inline(always)]
pub(crate) fn has_any<const N: usize>(bytes: &[u8], unwanted: [u8; N]) -> bool {
    const ONES: u64 = u64::from_ne_bytes([1; WINDOW]);
    // Only subtracting from a zero byte can set a high bit that was clear.
    let has_zero_byte = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7) != 0;
    let in_window = |at: usize| {
        let word = bytes[at..].first_chunk().map_or(0, |window| u64::from_ne_bytes(*window));
        unwanted.iter().any(|&byte| has_zero_byte(word ^ (ONES * u64::from(byte))))
    };
    any_window(bytes.len(), in_window)
        .unwrap_or_else(|| bytes.iter().any(|byte| unwanted.iter().any(|it| it == byte)))
}

fn is_titled(name: &[u8]) -> bool {
    let Some((first, rest)) = name.split_first() else { return true };
    let has_wrong_case = |previous: &[u8], bytes: &[u8]| {
        previous.iter().zip(bytes).fold(false, |found, (previous, byte)| {
            let is_in_word = previous.is_ascii_alphabetic();
            found
                | (is_in_word & byte.is_ascii_uppercase())
                | (!is_in_word & byte.is_ascii_lowercase())
        })
    };
    let in_window = |at| has_wrong_case(&name[at..at + WINDOW], &rest[at..at + WINDOW]);
    !first.is_ascii_lowercase()
        && !any_window(rest.len(), in_window).unwrap_or_else(|| has_wrong_case(name, rest))
}

#[cold]
fn sanitised_name(name: &[u8]) -> Vec<u8> {
    let mut name = name.to_vec();
    replace_all(&mut name, b":\r\n", b'-');
    name
}

#[cold]
fn replace_all(bytes: &mut [u8], unwanted: &[u8], with: u8) {
    bytes.iter_mut().filter(|byte| unwanted.contains(byte)).for_each(|byte| *byte = with);
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(N, V)> for Headers {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, headers: I) {
        headers.into_iter().for_each(|(name, value)| self.set(name, value));
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(N, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(headers: I) -> Self {
        let mut collected = Self::new();
        collected.extend(headers);
        collected
    }
}

/// Order and the case of names don't count.
impl PartialEq for Headers {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|(name, value)| other.get(name) == Some(value))
    }
}

impl Eq for Headers {}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.wire.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setting_replaces_whatever_the_case() {
        let mut headers = Headers::from_iter([("One", "1"), ("Two", "2"), ("Three", "3")]);
        headers.set_display("two", 22);
        assert_eq!(headers.wire(), b"One: 1\r\nThree: 3\r\ntwo: 22\r\n");
        assert_eq!((headers.parsed("THREE"), headers.parsed("Two")), (Some(3), Some(22)));
    }

    #[test]
    fn no_text_can_forge_a_header() {
        let headers = Headers::new().with("A:\r\nB", "x\r\nC: y");
        assert_eq!(headers.wire(), b"A---B: x  C: y\r\n");
    }

    #[test]
    fn titles_start_after_any_non_letter() {
        let mut headers = Headers::new();
        headers.set_titled("x-oBJECT-meta-caféau1lait".as_bytes(), b"v");
        assert_eq!(headers.wire(), "X-Object-Meta-CaféAu1Lait: v\r\n".as_bytes());
    }

    #[test]
    fn a_stray_byte_is_found_at_any_place_in_text_of_any_length() {
        for length in 1..=3 * WINDOW + 1 {
            let titled = [&b"A"[..], &b"a".repeat(length - 1)].concat();
            for at in 0..length {
                let with = |byte| [&titled[..at], &[byte], &titled[at + 1..]].concat();
                let mut headers = Headers::new();
                headers.set_titled(&with(titled[at] ^ 0x20), &with(b'\n'));
                headers.set(with(b':'), "");
                let expected = [&titled[..], b": ", &with(b' '), b"\r\n", &with(b'-'), b": \r\n"];
                assert_eq!(headers.wire(), expected.concat());
                assert!(headers.contains(titled.to_ascii_uppercase()));
            }
        }
    }

    #[test]
    fn a_sanitised_name_replaces_a_header_of_the_same_name() {
        assert_eq!(Headers::from_iter([("A-B", "1"), ("A:B", "2")]).wire(), b"A-B: 2\r\n");
    }
}
