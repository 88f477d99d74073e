//! A set of headers. Names and values are bytes, since Swift allows any encoding in both.

use std::borrow::Cow;
use std::fmt;
use std::io::Write;
use std::str::FromStr;

use crate::header;

/// Headers in insertion order, with names compared without regard to ASCII case.
///
/// They are kept as they go on the wire, so sending them is one copy. Bytes that would end a
/// line or a name early are replaced on the way in: no value can forge a header.
#[derive(Clone, Default)]
pub struct Headers {
    wire: Vec<u8>,
    lines: Vec<Line>,
}

#[derive(Clone, Copy)]
struct Line {
    start: u32,
    name_len: u32,
    value_len: u32,
}

impl Line {
    fn name(self, wire: &[u8]) -> &[u8] {
        &wire[self.start as usize..][..self.name_len as usize]
    }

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
        Self { wire: Vec::with_capacity(bytes), lines: Vec::with_capacity(bytes / 32) }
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
        self.lines.iter().position(|line| {
            let is_same_name = |known: &[u8]| known == name || known.eq_ignore_ascii_case(name);
            line.name_len as usize == name.len() && is_same_name(line.name(&self.wire))
        })
    }

    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.position(name.as_ref()).map(|at| self.lines[at].value(&self.wire))
    }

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
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.push(name.as_ref(), |wire| wire.extend_from_slice(value.as_ref()));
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

    pub fn remove(&mut self, name: impl AsRef<[u8]>) {
        let Some(at) = self.position(name.as_ref()) else { return };
        let removed = self.lines.remove(at);
        self.wire.drain(removed.start as usize..(removed.start + removed.len()) as usize);
        self.lines[at..].iter_mut().for_each(|line| line.start -= removed.len());
    }

    fn push(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        let mut name = Cow::from(name);
        if has_any(&name, *b":\r\n") {
            replace_all(name.to_mut(), b":\r\n", b'-');
        }
        self.remove(&name);
        let start = self.wire.len();
        self.wire.extend_from_slice(&name);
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
        let mut starts_word = true;
        for byte in &mut self.wire[start..][..name.len()] {
            *byte = if starts_word { byte.to_ascii_uppercase() } else { byte.to_ascii_lowercase() };
            starts_word = !byte.is_ascii_alphabetic();
        }
    }
}

/// Having no early exit, this compiles to a few vector instructions. `memchr` would cost two calls.
#[inline]
fn has_any<const N: usize>(bytes: &[u8], unwanted: [u8; N]) -> bool {
    bytes
        .iter()
        .fold(false, |found, byte| unwanted.iter().fold(found, |found, it| found | (it == byte)))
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
    fn a_sanitised_name_replaces_a_header_of_the_same_name() {
        assert_eq!(Headers::from_iter([("A-B", "1"), ("A:B", "2")]).wire(), b"A-B: 2\r\n");
    }
}
