//! Limits warnings and errors that repeat, and counts those that are left out.
//!
//! Each call site in the code that logs has its own limits, and within it each *pattern* of line:
//! the lines that differ only in numbers, hashes and what lies below a partition. So a flood about
//! one device hides neither another device nor another error. A call site keeps a bounded number of
//! patterns, and there are only so many call sites.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use tracing::Level;

/// The limits apply for this long from a call site's first line. Then it reports, and starts again.
const PERIOD: Duration = Duration::from_secs(10);
const MAX_LINES_PER_PATTERN: usize = 5;
/// Past this, a call site logs only the first line of each pattern.
const MAX_LINES_PER_CALLSITE: usize = 20;
/// Enough for a line about each device of a dense node. Further patterns are counted together.
const MAX_PATTERNS_PER_CALLSITE: usize = 128;
const MAX_EXAMPLE_CHARS: usize = 400;
/// A word of this many hexadecimal digits is a hash or an id, and no device's name.
const MIN_HASH_DIGITS: usize = 16;

/// A warning or an error that is about to be logged.
pub(super) struct Warning<'a> {
    /// The event's name, which has its file and line.
    pub callsite: &'static str,
    pub level: Level,
    pub message: &'a str,
    /// Its `device` field as the line has it, or nothing.
    pub device_field: &'a str,
}

/// The lines of one pattern that were left out.
#[derive(Debug, PartialEq)]
pub(super) struct LeftOut {
    pub level: Level,
    pub count: u64,
    /// The message of the first of them.
    pub example: String,
    pub device_field: String,
}

#[derive(Default)]
struct Pattern {
    logged: usize,
    left_out: Option<LeftOut>,
}

impl Pattern {
    fn leave_out(&mut self, warning: &Warning<'_>) {
        let first = || LeftOut {
            level: warning.level,
            count: 0,
            example: warning.message.chars().take(MAX_EXAMPLE_CHARS).collect(),
            device_field: warning.device_field.to_owned(),
        };
        self.left_out.get_or_insert_with(first).count += 1;
    }
}

struct Callsite {
    since: Instant,
    logged: usize,
    patterns: HashMap<u64, Pattern>,
    further_patterns: Pattern,
}

impl Callsite {
    fn new(since: Instant) -> Self {
        Self { since, logged: 0, patterns: HashMap::new(), further_patterns: Pattern::default() }
    }

    fn into_left_out(self) -> impl Iterator<Item = LeftOut> {
        self.patterns
            .into_values()
            .chain([self.further_patterns])
            .filter_map(|pattern| pattern.left_out)
    }
}

#[derive(Default)]
pub(super) struct Repeats {
    callsites: HashMap<&'static str, Callsite>,
}

impl Repeats {
    /// Whether to log `warning`. If not, it is counted.
    pub(super) fn admits(&mut self, warning: &Warning<'_>, now: Instant) -> bool {
        let callsite = self.callsites.entry(warning.callsite).or_insert_with(|| Callsite::new(now));
        let key = pattern_of(warning);
        if callsite.patterns.len() >= MAX_PATTERNS_PER_CALLSITE
            && !callsite.patterns.contains_key(&key)
        {
            callsite.further_patterns.leave_out(warning);
            return false;
        }
        let pattern = callsite.patterns.entry(key).or_default();
        let may_repeat =
            pattern.logged < MAX_LINES_PER_PATTERN && callsite.logged < MAX_LINES_PER_CALLSITE;
        if pattern.logged > 0 && !may_repeat {
            pattern.leave_out(warning);
            return false;
        }
        pattern.logged += 1;
        callsite.logged += 1;
        true
    }

    /// Ends the periods that are over by `now`.
    pub(super) fn take_due(&mut self, now: Instant) -> Vec<LeftOut> {
        let due = self.callsites.extract_if(|_, callsite| now >= callsite.since + PERIOD);
        due.flat_map(|(_, callsite)| callsite.into_left_out()).collect()
    }

    pub(super) fn take_all(&mut self) -> Vec<LeftOut> {
        self.callsites.drain().flat_map(|(_, callsite)| callsite.into_left_out()).collect()
    }
}

fn pattern_of(warning: &Warning<'_>) -> u64 {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    let is_hash =
        |text: &str| text.len() >= MIN_HASH_DIGITS && text.bytes().all(|it| it.is_ascii_hexdigit());
    // These start with a digit, as 7 and 12ms do.
    let is_figure = |text: &str| text.starts_with(|it: char| it.is_ascii_digit());
    let mut hasher = DefaultHasher::new();
    warning.device_field.hash(&mut hasher);
    for word in warning.message.split(' ') {
        let above_partition =
            word.split('/').take_while(|part| !is_number(part) && *part != "async_pending");
        let pieces = above_partition.flat_map(|part| part.split(|it: char| !it.is_alphanumeric()));
        for piece in pieces.filter(|piece| !is_figure(piece) && !is_hash(piece)) {
            piece.hash(&mut hasher);
        }
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALLSITE: &str = "event a.rs:1";
    const OTHER: &str = "event a.rs:2";

    fn warning<'a>(callsite: &'static str, message: &'a str) -> Warning<'a> {
        Warning { callsite, level: Level::ERROR, message, device_field: "" }
    }

    fn unreadable(device: &str, number: u128) -> String {
        let file = format!("{number}/{:03x}/{:032x}/{number}.data", number % 4096, !number);
        format!("can't read \"/srv/node/{device}/objects/{file}\" after {number}ms: I/O error")
    }

    #[test]
    fn a_flood_is_cut_short_and_counted_and_hides_nothing_else() {
        let mut repeats = Repeats::default();
        let start = Instant::now();
        let mut admits =
            |callsite, message: &str| repeats.admits(&warning(callsite, message), start);
        assert_eq!((0..6000).filter(|&it| admits(CALLSITE, &unreadable("d1", it))).count(), 5);
        assert!(admits(CALLSITE, &unreadable("d2", 0)));
        assert!(admits(CALLSITE, &unreadable("d1", 0).replace("I/O error", "no permission")));
        assert!(admits(OTHER, &unreadable("d1", 0)));

        assert_eq!(repeats.take_due(start + PERIOD / 2), []);
        let expected = LeftOut {
            level: Level::ERROR,
            count: 5995,
            example: unreadable("d1", 5),
            device_field: String::new(),
        };
        assert_eq!(repeats.take_due(start + PERIOD), [expected]);
        assert!(repeats.callsites.is_empty());
        assert!(repeats.admits(&warning(CALLSITE, &unreadable("d1", 0)), start + PERIOD));
    }

    #[test]
    fn each_device_of_a_dense_node_gets_its_line() {
        let mut repeats = Repeats::default();
        let now = Instant::now();
        for device in 0..120 {
            let device_field = &format!(" device=d{device}");
            let line = Warning { device_field, ..warning(CALLSITE, "it is fenced") };
            assert!(repeats.admits(&line, now));
            (0..10).for_each(|_| _ = repeats.admits(&line, now));
        }
    }

    #[test]
    fn lines_that_all_differ_take_bounded_memory_and_are_all_accounted_for() {
        let mut repeats = Repeats::default();
        let now = Instant::now();
        let message = |number| format!("name{number} {}", "é".repeat(500));
        let messages = (0..1000).flat_map(|number| [message(number), message(number)]);
        let logged = messages.filter(|it| repeats.admits(&warning(CALLSITE, it), now)).count();
        assert!(logged <= MAX_PATTERNS_PER_CALLSITE + MAX_LINES_PER_CALLSITE);
        let left_out = repeats.take_all();
        assert!(left_out.len() <= MAX_PATTERNS_PER_CALLSITE + 1);
        assert!(left_out.iter().all(|it| it.example.chars().count() == MAX_EXAMPLE_CHARS));
        assert_eq!(left_out.iter().map(|it| it.count).sum::<u64>(), 2000 - logged as u64);
    }
}
