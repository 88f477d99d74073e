//! When a server last had a device in service, as it is stored, and what follows from that.
//!
//! The file is `in-service.<tier>`, at the top of the device. It is one line, padded with spaces to
//! 64 bytes, and is overwritten in place and synced:
//!
//! ```text
//! spinetail-in-service <version> <timestamp> <serving or fenced>
//! ```

use std::time::Duration;

use spinetail_protocol::Timestamp;

const MAGIC: &str = "spinetail-in-service";
const VERSION: u32 = 1;
/// Always the same, and within a sector, so that it is replaced whole and needs no new space.
const LENGTH: usize = 64;
/// However small `reclaim_age` is, a restart is no absence.
const MIN_ABSENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Record {
    /// The device is new, or comes from stock Swift.
    Missing,
    Serving(Timestamp),
    /// It keeps the time from before the absence.
    Fenced(Timestamp),
    Damaged,
    Newer(u32),
}

impl Record {
    pub(super) fn parse(bytes: &[u8]) -> Self {
        // A crash, or a full device, can leave a new file without its content.
        if bytes.iter().all(|&byte| byte == 0) {
            return Self::Missing;
        }
        let text = String::from_utf8_lossy(bytes);
        let mut words = text.split_ascii_whitespace();
        let version = words.next().filter(|&it| it == MAGIC).and(words.next());
        match (version.map(str::parse), words.next().map(str::parse), words.next()) {
            (Some(Ok(VERSION)), Some(Ok(time)), Some("serving")) => Self::Serving(time),
            (Some(Ok(VERSION)), Some(Ok(time)), Some("fenced")) => Self::Fenced(time),
            (Some(Ok(version)), ..) if version > VERSION => Self::Newer(version),
            _ => Self::Damaged,
        }
    }

    /// `None` if the file is to be left as it is.
    pub(super) fn encode(self) -> Option<String> {
        let line = match self {
            Self::Serving(time) => format!("{MAGIC} {VERSION} {time} serving"),
            Self::Fenced(time) => format!("{MAGIC} {VERSION} {time} fenced"),
            _ => return None,
        };
        Some(format!("{line:0$}\n", LENGTH - 1))
    }

    /// The record of a device that serves at `now`. Its time never goes back, so a clock that
    /// starts too early hides no absence.
    pub(super) fn advanced(self, now: Timestamp, reclaim_age: Duration) -> Self {
        match self {
            Self::Missing => Self::Serving(now),
            Self::Serving(last) if is_absence(last, now, reclaim_age) => Self::Fenced(last),
            Self::Serving(last) => Self::Serving(last.max(now)),
            other => other,
        }
    }

    /// Why the device's data must not spread, if so.
    pub(super) fn fence_reason(self, now: Timestamp, reclaim_age: Duration) -> Option<String> {
        let days = |span: Duration| format!("{:.1} days", span.as_secs_f64() / 86_400.0);
        Some(match self.advanced(now, reclaim_age) {
            Self::Fenced(last) => format!(
                "it was away for longer than reclaim_age, and last in service {} ago",
                days(now.since(last))
            ),
            Self::Serving(last) if is_absence(now, last, reclaim_age) => {
                format!("the clock is {} behind its last time in service", days(last.since(now)))
            }
            Self::Damaged => "the record of its last time in service is damaged".into(),
            Self::Newer(version) => format!(
                "its record has version {version} of the in-service format, but this spinetail \
                 reads up to {VERSION}; upgrade it"
            ),
            Self::Missing | Self::Serving(_) => return None,
        })
    }
}

fn is_absence(from: Timestamp, to: Timestamp, reclaim_age: Duration) -> bool {
    to.since(from) > reclaim_age.max(MIN_ABSENCE)
}

#[cfg(test)]
mod tests {
    use super::*;

    const AGE: Duration = Duration::from_secs(1000);

    fn at(secs: u64) -> Timestamp {
        Timestamp::from_secs(1_700_000_000 + secs)
    }

    #[test]
    fn version_1_is_read_and_a_newer_one_is_refused_by_name() {
        let fixture = include_str!("../../../tests/fixtures/in-service-v1");
        assert_eq!(Record::parse(fixture.as_bytes()), Record::Serving(at(0)));
        assert_eq!(Record::Serving(at(0)).encode().unwrap(), fixture);
        let fenced = Record::Fenced(at(0)).encode().unwrap();
        assert_eq!(Record::parse(fenced.as_bytes()), Record::Fenced(at(0)));
        assert_eq!(fenced.len(), fixture.len());

        let newer = Record::parse(b"spinetail-in-service 2 anything").advanced(at(0), AGE);
        assert!(newer.fence_reason(at(0), AGE).unwrap().contains("version 2 of the in-service"));
        assert_eq!(newer.encode(), None);
    }

    #[test]
    fn a_new_device_is_trusted_and_a_damaged_record_is_not() {
        let is_fenced = |bytes| Record::parse(bytes).fence_reason(at(0), AGE).is_some();
        assert!(!is_fenced(b"") && !is_fenced(&[0; LENGTH]));
        assert!(is_fenced(b"spinetail-in-service 1 17x serving") && is_fenced(b"\xff"));
    }

    #[test]
    fn an_absence_fences_for_good_and_a_restart_never_does() {
        let record = Record::Serving(at(0));
        assert_eq!(record.advanced(at(1000), AGE), Record::Serving(at(1000)));
        assert_eq!(record.advanced(at(59), Duration::ZERO), Record::Serving(at(59)));
        assert!(record.advanced(at(1001), AGE).fence_reason(at(1), AGE * 100).is_some());
    }

    #[test]
    fn a_clock_that_starts_too_early_hides_no_absence() {
        let record = Record::Serving(at(5000)).advanced(at(0), AGE);
        assert!(record.fence_reason(at(0), AGE).unwrap().contains("clock"));
        assert_eq!(record.fence_reason(at(4500), AGE), None);
        assert_eq!(record.advanced(at(6001), AGE), Record::Fenced(at(5000)));
    }
}
