//! Limits warnings and errors that repeat, and counts those that are left out.
//!
//! Each place in the code that logs has its own limits, and within it each *kind* of line: the
//! lines that differ only in numbers, hashes and what lies below a partition. So a flood about one
//! device hides neither another device nor another error. A place keeps a bounded number of kinds,
//! and there are only so many places.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use tracing::Level;

/// The limits apply for this long from a place's first line. Then it reports, and starts afresh.
const PERIOD: Duration = Duration::from_secs(10);
const MAX_LINES_PER_KIND: usize = 5;
/// Past this, a place logs only the first line of each kind.
const MAX_LINES_PER_PLACE: usize = 20;
/// Enough for a line about each device of a dense node. Further kinds are counted together.
const MAX_KINDS_PER_PLACE: usize = 128;
const MAX_EXAMPLE_CHARS: usize = 400;
/// A word of this many hexadecimal digits is a hash or an id, and no device's name.
const MIN_HASH_DIGITS: usize = 16;

/// A warning or an error that is about to be logged.
pub(super) struct Complaint<'a> {
    /// The event's name, which has its file and line.
    pub place: &'static str,
    pub level: Level,
    pub message: &'a str,
    /// Its `device` field as the line has it, or nothing.
    pub device_field: &'a str,
}

/// The lines of one kind that were left out.
#[derive(Debug, PartialEq)]
pub(super) struct LeftOut {
    pub level: Level,
    pub count: u64,
    /// The message of the first of them.
    pub example: String,
    pub device_field: String,
}

#[derive(Default)]
struct Kind {
    logged: usize,
    left_out: Option<LeftOut>,
}

impl Kind {
    fn leave_out(&mut self, complaint: &Complaint<'_>) {
        let first = || LeftOut {
            level: complaint.level,
            count: 0,
            example: complaint.message.chars().take(MAX_EXAMPLE_CHARS).collect(),
            device_field: complaint.device_field.to_owned(),
        };
        self.left_out.get_or_insert_with(first).count += 1;
    }
}

struct Place {
    since: Instant,
    logged: usize,
    kinds: HashMap<u64, Kind>,
    further_kinds: Kind,
}

impl Place {
    fn new(since: Instant) -> Self {
        Self { since, logged: 0, kinds: HashMap::new(), further_kinds: Kind::default() }
    }

    fn into_left_out(self) -> impl Iterator<Item = LeftOut> {
        self.kinds.into_values().chain([self.further_kinds]).filter_map(|kind| kind.left_out)
    }
}

#[derive(Default)]
pub(super) struct Repeats {
    places: HashMap<&'static str, Place>,
}

impl Repeats {
    /// Whether to log `complaint`. If not, it is counted.
    pub(super) fn admits(&mut self, complaint: &Complaint<'_>, now: Instant) -> bool {
        let place = self.places.entry(complaint.place).or_insert_with(|| Place::new(now));
        let key = kind_of(complaint);
        if place.kinds.len() >= MAX_KINDS_PER_PLACE && !place.kinds.contains_key(&key) {
            place.further_kinds.leave_out(complaint);
            return false;
        }
        let kind = place.kinds.entry(key).or_default();
        let may_repeat = kind.logged < MAX_LINES_PER_KIND && place.logged < MAX_LINES_PER_PLACE;
        if kind.logged > 0 && !may_repeat {
            kind.leave_out(complaint);
            return false;
        }
        kind.logged += 1;
        place.logged += 1;
        true
    }

    /// Ends the periods that are over by `now`.
    pub(super) fn take_due(&mut self, now: Instant) -> Vec<LeftOut> {
        let due = self.places.extract_if(|_, place| now >= place.since + PERIOD);
        due.flat_map(|(_, place)| place.into_left_out()).collect()
    }

    pub(super) fn take_all(&mut self) -> Vec<LeftOut> {
        self.places.drain().flat_map(|(_, place)| place.into_left_out()).collect()
    }
}

fn kind_of(complaint: &Complaint<'_>) -> u64 {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    let is_hash =
        |text: &str| text.len() >= MIN_HASH_DIGITS && text.bytes().all(|it| it.is_ascii_hexdigit());
    // These start with a digit, as 7 and 12ms do.
    let is_figure = |text: &str| text.starts_with(|it: char| it.is_ascii_digit());
    let mut hasher = DefaultHasher::new();
    complaint.device_field.hash(&mut hasher);
    for word in complaint.message.split(' ') {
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

    const PLACE: &str = "event a.rs:1";
    const OTHER: &str = "event a.rs:2";

    fn complaint<'a>(place: &'static str, message: &'a str) -> Complaint<'a> {
        Complaint { place, level: Level::ERROR, message, device_field: "" }
    }

    fn unreadable(device: &str, number: u128) -> String {
        let file = format!("{number}/{:03x}/{:032x}/{number}.data", number % 4096, !number);
        format!("can't read \"/srv/node/{device}/objects/{file}\" after {number}ms: I/O error")
    }

    #[test]
    fn a_flood_is_cut_short_and_counted_and_hides_nothing_else() {
        let mut repeats = Repeats::default();
        let start = Instant::now();
        let mut admits = |place, message: &str| repeats.admits(&complaint(place, message), start);
        assert_eq!((0..6000).filter(|&it| admits(PLACE, &unreadable("d1", it))).count(), 5);
        assert!(admits(PLACE, &unreadable("d2", 0)));
        assert!(admits(PLACE, &unreadable("d1", 0).replace("I/O error", "no permission")));
        assert!(admits(OTHER, &unreadable("d1", 0)));

        assert_eq!(repeats.take_due(start + PERIOD / 2), []);
        let expected = LeftOut {
            level: Level::ERROR,
            count: 5995,
            example: unreadable("d1", 5),
            device_field: String::new(),
        };
        assert_eq!(repeats.take_due(start + PERIOD), [expected]);
        assert!(repeats.places.is_empty());
        assert!(repeats.admits(&complaint(PLACE, &unreadable("d1", 0)), start + PERIOD));
    }

    #[test]
    fn each_device_of_a_dense_node_gets_its_line() {
        let mut repeats = Repeats::default();
        let now = Instant::now();
        for device in 0..120 {
            let device_field = &format!(" device=d{device}");
            let line = Complaint { device_field, ..complaint(PLACE, "it is fenced") };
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
        let logged = messages.filter(|it| repeats.admits(&complaint(PLACE, it), now)).count();
        assert!(logged <= MAX_KINDS_PER_PLACE + MAX_LINES_PER_PLACE);
        let left_out = repeats.take_all();
        assert!(left_out.len() <= MAX_KINDS_PER_PLACE + 1);
        assert!(left_out.iter().all(|it| it.example.chars().count() == MAX_EXAMPLE_CHARS));
        assert_eq!(left_out.iter().map(|it| it.count).sum::<u64>(), 2000 - logged as u64);
    }
}
