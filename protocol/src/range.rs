//! The `Range` header, with Swift's limits, and the framing of a reply to several ranges.

use std::ops::Range;

const MAX_RANGES: usize = 50;
const MAX_OVERLAPS: usize = 2;
const MAX_UNORDERED: usize = 7;

/// Which bytes of an object a request gets.
#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    /// At least one range, none of them empty.
    Ranges(Vec<Range<u64>>),
    Unsatisfiable,
}

/// A malformed header is ignored, as HTTP asks.
pub fn select(header: &[u8], size: u64) -> Selection {
    let Some(ranges) = satisfiable(header, size) else { return Selection::Whole };
    if ranges.is_empty() || is_abusive(&ranges) {
        Selection::Unsatisfiable
    } else if size == 0 {
        Selection::Whole
    } else {
        Selection::Ranges(ranges)
    }
}

fn satisfiable(header: &[u8], size: u64) -> Option<Vec<Range<u64>>> {
    let header = str::from_utf8(header).ok()?.replace(' ', "").to_ascii_lowercase();
    let number = |digits: &str| {
        digits
            .bytes()
            .all(|digit| digit.is_ascii_digit())
            .then(|| digits.parse().unwrap_or(u64::MAX))
    };
    let mut ranges = Vec::new();
    for spec in header.strip_prefix("bytes=")?.split(',') {
        match spec.split_once('-')? {
            ("", "") => return None,
            ("", count) => {
                let count = number(count)?;
                ranges.extend((count > 0).then(|| size.saturating_sub(count)..size));
            }
            (first, last) => {
                // An absent end reads as the largest number.
                let first = number(first)?;
                let last = number(last)?;
                if last < first {
                    return None;
                }
                ranges.extend((first < size).then(|| first..last.saturating_add(1).min(size)));
            }
        }
    }
    Some(ranges)
}

fn is_abusive(ranges: &[Range<u64>]) -> bool {
    let ends_inside = |a: &Range<u64>, b: &Range<u64>| {
        [b.start, b.end].iter().any(|&at| a.start < at && at < a.end)
    };
    let overlaps = || {
        let pairs =
            ranges.iter().enumerate().flat_map(|(at, a)| ranges[..at].iter().map(move |b| (a, b)));
        pairs.filter(|(a, b)| ends_inside(a, b) || ends_inside(b, a)).count()
    };
    ranges.len() > MAX_RANGES
        || overlaps() > MAX_OVERLAPS
        || (ranges.len() > MAX_UNORDERED
            && !ranges.is_sorted_by_key(|range| (range.start, range.end)))
}

pub fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// A `multipart/byteranges` body: each range follows its preamble, and `closing` ends it all.
pub struct Multipart {
    pub parts: Vec<(Vec<u8>, Range<u64>)>,
    pub closing: Vec<u8>,
}

impl Multipart {
    pub fn new(ranges: Vec<Range<u64>>, size: u64, content_type: &[u8], boundary: &str) -> Self {
        let part = |(at, range): (usize, Range<u64>)| {
            let opening =
                format!("{}--{boundary}\r\nContent-Type: ", if at == 0 { "" } else { "\r\n" });
            let extent = format!("\r\nContent-Range: {}\r\n\r\n", content_range(&range, size));
            ([opening.as_bytes(), content_type, extent.as_bytes()].concat(), range)
        };
        let parts = ranges.into_iter().enumerate().map(part).collect();
        Self { parts, closing: format!("\r\n--{boundary}--").into_bytes() }
    }

    pub fn content_length(&self) -> u64 {
        let parts = self
            .parts
            .iter()
            .map(|(preamble, range)| preamble.len() as u64 + range.end - range.start);
        parts.sum::<u64>() + self.closing.len() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(specs: &str, size: u64) -> Selection {
        select(format!("bytes={specs}").as_bytes(), size)
    }

    #[test]
    fn ranges_are_clipped_to_the_object() {
        let huge = "0-99999999999999999999999";
        assert_eq!(
            of(&format!("0-0, 8-,-2,20-,{huge}"), 10),
            Selection::Unsatisfiable,
            "three overlaps"
        );
        assert_eq!(of("0-0, 8-,-2,20-", 10), Selection::Ranges(vec![0..1, 8..10, 8..10]));
        assert_eq!(of(&format!("{huge},-30"), 10), Selection::Ranges(vec![0..10, 0..10]));
    }

    #[test]
    fn malformed_headers_are_ignored() {
        for specs in ["", "-", "5-2", "a-b", "0-1,", "--1", "1"] {
            assert_eq!(of(specs, 10), Selection::Whole, "{specs}");
        }
    }

    #[test]
    fn only_a_suffix_range_suits_an_empty_object() {
        assert_eq!((of("-3", 0), of("0-", 0)), (Selection::Whole, Selection::Unsatisfiable));
    }

    #[test]
    fn too_many_or_too_disordered_ranges_are_refused() {
        let list = |starts: &mut dyn Iterator<Item = u64>| {
            of(&starts.map(|n| format!("{n}-{n}")).collect::<Vec<_>>().join(","), 99)
        };
        assert_ne!(list(&mut (0..50)), Selection::Unsatisfiable);
        assert_eq!(list(&mut (0..51)), Selection::Unsatisfiable);
        assert_ne!(list(&mut (0..7).rev()), Selection::Unsatisfiable);
        assert_eq!(list(&mut (0..8).rev()), Selection::Unsatisfiable);
    }
}
