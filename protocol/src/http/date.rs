//! Dates in headers and listings.

use std::time::{Duration, UNIX_EPOCH};

use crate::Timestamp;

/// The last second of the year 9999, past which HTTP has no spelling.
const MAX_SECS: u64 = 253_402_300_799;

pub fn format(secs: u64) -> httpdate::HttpDate {
    (UNIX_EPOCH + Duration::from_secs(secs.min(MAX_SECS))).into()
}

/// Seconds since the epoch, from any of HTTP's three forms.
///
/// As lenient as Swift, unlike the `httpdate` crate: the weekday and the zone are not read.
pub fn parse(text: &str) -> Option<i64> {
    const MONTHS: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    let mut month = None;
    let mut time = None;
    let mut numbers = Vec::new();
    for word in text.to_ascii_lowercase().split([' ', ',', '-', '+']) {
        if word.contains(':') {
            time = time.or_else(|| seconds_into_day(word));
        } else if let Ok(number) = word.parse::<u16>() {
            numbers.push(i64::from(number));
        } else {
            month = month.or(MONTHS.iter().position(|name| word.starts_with(name)));
        }
    }
    let &day = numbers.first()?;
    let &year = numbers.get(1)?;
    let year = match year {
        0..=68 => year + 2000,
        69..=99 => year + 1900,
        _ => year,
    };
    let start = days_before(year, month? as i64);
    let next = days_before(year, month? as i64 + 1);
    (1..=next - start).contains(&day).then_some((start + day - 1) * 86_400 + time?)
}

/// A time as listings give it: `2026-01-31T12:00:00.000010`, in UTC.
pub fn format_iso_8601(time: Timestamp) -> String {
    iso_8601(time).map(char::from).iter().collect()
}

/// [`format_iso_8601`] without an allocation, since a listing has one for each item.
pub(crate) fn iso_8601(time: Timestamp) -> [u8; 26] {
    let (year, month, day) = civil_date((time.secs() / 86_400) as u32);
    let second = (time.secs() % 86_400) as u32;
    let micros = time.since(Timestamp::from_secs(time.secs())).subsec_micros();
    let mut text = *b"0000-00-00T00:00:00.000000";
    let mut pair = |at: usize, value: u32| {
        text[at..at + 2].copy_from_slice(&DIGIT_PAIRS[(value % 100) as usize]);
    };
    pair(0, year / 100);
    pair(2, year);
    pair(5, month);
    pair(8, day);
    pair(11, second / 3600);
    pair(14, second / 60 % 60);
    pair(17, second % 60);
    pair(20, micros / 10_000);
    pair(22, micros / 100);
    pair(24, micros);
    text
}

const DIGIT_PAIRS: [[u8; 2]; 100] = {
    let mut pairs = [[0; 2]; 100];
    let mut value = 0;
    while value < 100 {
        pairs[value as usize] = [b'0' + value / 10, b'0' + value % 10];
        value += 1;
    }
    pairs
};

/// The year, month and day. Years are counted from March, so that the leap day comes last.
fn civil_date(days_since_epoch: u32) -> (u32, u32, u32) {
    const DAYS_IN_400_YEARS: u32 = 146_097;
    const DAYS_IN_4_YEARS: u32 = 1461;
    let quarter_days = 4 * (days_since_epoch + 719_468) + 3;
    let century = quarter_days / DAYS_IN_400_YEARS;
    let in_century = (quarter_days % DAYS_IN_400_YEARS) | 3;
    let year = in_century / DAYS_IN_4_YEARS;
    let day = in_century % DAYS_IN_4_YEARS / 4;
    let month = (5 * day + 2) / 153;
    let year = 100 * century + year;
    let day = day - (153 * month + 2) / 5 + 1;
    if month < 10 { (year, month + 3, day) } else { (year + 1, month - 9, day) }
}

/// The inverse of [`format_iso_8601`].
pub fn parse_iso_8601(text: &str) -> Option<Timestamp> {
    let (date, time) = text.split_once('T')?;
    let date: Vec<u16> = date.split('-').map(|field| field.parse().ok()).collect::<Option<_>>()?;
    let [year, month @ 1..=12, day @ 1..=31] = date[..] else { return None };
    let (time, micros) = time.split_once('.').filter(|(_, micros)| micros.len() == 6)?;
    let days = days_before(year.into(), i64::from(month) - 1) + i64::from(day) - 1;
    let secs = u64::try_from(days * 86_400 + seconds_into_day(time)?).ok()?;
    Some(Timestamp::from_secs(secs).plus(Duration::from_micros(micros.parse().ok()?)))
}

fn seconds_into_day(time: &str) -> Option<i64> {
    let fields: Vec<u8> = time.split(':').map(|field| field.parse().ok()).collect::<Option<_>>()?;
    let [hour @ ..24, minute @ ..60, second @ ..60] =
        *[&fields[..], &[0]].concat().first_chunk()?
    else {
        return None;
    };
    Some(i64::from(hour) * 3600 + i64::from(minute) * 60 + i64::from(second))
}

/// Days from the epoch to the start of a month, counted from January as 0.
fn days_before(year: i64, month: i64) -> i64 {
    // Years start in March here, so that the leap day comes last.
    let (year, month) = if month < 2 { (year - 1, month + 10) } else { (year, month - 2) };
    year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 - 719_468
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_time_reads_back() {
        let time: Timestamp = "1709210096.12345".parse().unwrap();
        assert_eq!(format_iso_8601(time), "2024-02-29T12:34:56.123450");
        assert_eq!(parse_iso_8601("2024-02-29T12:34:56.123450"), Some(time));
        assert_eq!(parse_iso_8601("2024-13-01T12:34:56.123450"), None);
    }

    #[test]
    fn dates_follow_the_calendar() {
        for (secs, date) in [
            (0, "1970-01-01T00:00:00"),
            (951_782_400, "2000-02-29T00:00:00"),
            (4_107_542_400, "2100-03-01T00:00:00"),
            (9_999_999_999, "2286-11-20T17:46:39"),
        ] {
            assert_eq!(&iso_8601(Timestamp::from_secs(secs))[..19], date.as_bytes());
        }
    }

    #[test]
    fn every_form_gives_the_same_second() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Mon, 6 November 1994 08:49:37 +0000",
        ] {
            assert_eq!(parse(text), Some(784_111_777), "{text}");
        }
        for text in ["not a date", "30 Feb 2000 00:00:00", "1 Jan 2000 24:00:00", "1 Jan 2000"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    proptest::proptest! {
        #[test]
        fn parsing_undoes_formatting(secs in 0..=MAX_SECS) {
            assert_eq!(parse(&format(secs).to_string()), Some(secs as i64));
        }
    }
}
