//! How much of each volume is still live, and so which are worth compacting. No I/O.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::{Decoder, Encode, Malformed};

use super::change::{Change, Entry};
use crate::{Kind, VolumeUsage};

const MIN_VOLUME_BYTES: u64 = 4 << 20;
const MAX_VOLUME_BYTES: u64 = 128 << 20;
/// A volume is this fraction of the whole, so that a small store has small volumes and ballast.
const VOLUMES_WANTED: u64 = 32;
/// Each start begins a volume, so there may be many with next to nothing in them.
const SPARSE_BYTES: u64 = MIN_VOLUME_BYTES / 16;
/// What a record costs beyond its payload: its frame and label, and its line in the directory.
pub(super) const RECORD_BYTES: u64 = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub(super) live_bytes: u64,
    dead_bytes: u64,
    /// Of records that only end others. Compaction must copy them while those others exist.
    ending_bytes: u64,
    /// Since when the volume has held a dead record, a tombstone or a mass of endings.
    littered: Option<Timestamp>,
}

/// When a volume is worth compacting.
#[derive(Clone, Copy)]
pub(super) struct Threshold {
    pub(super) dead_percent: u64,
    pub(super) now: Timestamp,
    pub(super) max_litter_age: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage(pub(super) BTreeMap<u32, Tally>);

impl Usage {
    /// Counts a change that lies in `volume`.
    pub(super) fn count(&mut self, volume: u32, change: &Change, ended: &[Entry], now: Timestamp) {
        let tally = self.0.entry(volume).or_default();
        if let Some(entry) = change.added {
            tally.live_bytes += entry.bytes() + RECORD_BYTES;
            if entry.version.kind == Kind::Tombstone {
                tally.littered.get_or_insert(now);
            }
        } else if !change.ended.is_empty() {
            tally.ending_bytes += RECORD_BYTES;
            if tally.ending_bytes >= SPARSE_BYTES {
                tally.littered.get_or_insert(now);
            }
        }
        for entry in ended {
            let tally = self.0.entry(entry.at.volume).or_default();
            tally.live_bytes = tally.live_bytes.saturating_sub(entry.bytes() + RECORD_BYTES);
            tally.dead_bytes += entry.bytes() + RECORD_BYTES;
            tally.littered.get_or_insert(now);
        }
    }

    pub(super) fn live_bytes(&self, volume: u32) -> u64 {
        self.0.get(&volume).map_or(0, |tally| tally.live_bytes)
    }

    pub(super) fn dead_bytes(&self) -> u64 {
        self.0.values().map(|tally| tally.dead_bytes).sum()
    }

    pub(super) fn totals(&self) -> VolumeUsage {
        let live_bytes = self.0.values().map(|tally| tally.live_bytes).sum();
        VolumeUsage { volumes: self.0.len() as u64, live_bytes, dead_bytes: self.dead_bytes() }
    }

    /// Whether every version among `changes`, which lie in `volume`, was ever counted.
    pub(super) fn knows_of(&self, volume: u32, changes: &[Change]) -> bool {
        let added = changes.iter().filter_map(|change| change.added);
        let counted = self.0.get(&volume).map_or(0, |tally| tally.live_bytes + tally.dead_bytes);
        added.map(|entry| entry.bytes() + RECORD_BYTES).sum::<u64>() <= counted
    }

    /// The size at which a new volume is to be sealed.
    pub(super) fn volume_bytes(&self) -> u64 {
        (self.totals().live_bytes / VOLUMES_WANTED).clamp(MIN_VOLUME_BYTES, MAX_VOLUME_BYTES)
    }

    /// Room for the live records of any one volume, and a quarter more for deletions.
    pub(super) fn ballast_bytes(&self) -> u64 {
        let fullest = self.0.values().map(|tally| tally.live_bytes).max();
        fullest.unwrap_or(0).max(MIN_VOLUME_BYTES / 4) * 5 / 4
    }

    /// The volumes to compact: cheapest first, or if every dead byte counts, the deadest first.
    pub(super) fn worth_compacting(&self, active: Option<u32>, threshold: Threshold) -> Vec<u32> {
        let Threshold { dead_percent, now, max_litter_age } = threshold;
        let first_with_dead = self.0.iter().find(|(_, tally)| tally.dead_bytes > 0);
        let bytes_to_copy = |number: u32, tally: &Tally| {
            let are_endings_needed = first_with_dead.is_some_and(|(first, _)| *first < number);
            tally.live_bytes + if are_endings_needed { tally.ending_bytes } else { 0 }
        };
        let is_worth = |number: u32, tally: &Tally| {
            tally.dead_bytes * 100 > (tally.live_bytes + tally.dead_bytes) * dead_percent
                || tally.littered.is_some_and(|since| now.since(since) > max_litter_age)
                || (bytes_to_copy(number, tally) < SPARSE_BYTES && Some(number) != active)
        };
        let worth = self.0.iter().filter(|(number, tally)| is_worth(**number, tally));
        let mut numbers: Vec<_> = worth.map(|(number, _)| *number).collect();
        numbers.sort_by_key(|number| self.live_bytes(*number));
        if dead_percent == 0 {
            numbers.sort_by_key(|number| Reverse(self.0[number].dead_bytes));
        }
        numbers
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        for (&number, tally) in &self.0 {
            out.number(number);
            out.number(tally.live_bytes);
            out.number(tally.dead_bytes);
            out.number(tally.ending_bytes);
            out.timestamp(tally.littered.unwrap_or(Timestamp::ZERO));
        }
    }

    pub(super) fn decode(input: &mut Decoder) -> Result<Self, Malformed> {
        let mut usage = Self::default();
        while !input.is_empty() {
            let number = input.small_number()?;
            let live_bytes = input.number()?;
            let dead_bytes = input.number()?;
            let ending_bytes = input.number()?;
            let littered = Some(input.timestamp()?).filter(|since| !since.is_zero());
            usage.0.insert(number, Tally { live_bytes, dead_bytes, ending_bytes, littered });
        }
        Ok(usage)
    }
}

#[cfg(test)]
mod tests {
    use super::super::change::Location;
    use super::super::key::Key;
    use super::*;

    fn volumes(dead_bytes: &[u64]) -> Usage {
        let tally = |&dead_bytes| Tally { live_bytes: 1 << 20, dead_bytes, ..Tally::default() };
        Usage((1..).zip(dead_bytes.iter().map(tally)).collect())
    }

    fn chosen(usage: &Usage, dead_percent: u64, secs: u64) -> Vec<u32> {
        let now = Timestamp::from_secs(secs);
        let max_litter_age = Duration::from_secs(10);
        usage.worth_compacting(None, Threshold { dead_percent, now, max_litter_age })
    }

    #[test]
    fn a_volume_of_endings_rests_while_they_are_needed() {
        let mut usage = volumes(&[1]);
        let ending = Change { ended: vec![Location::default()], ..Change::none(Key([0; 20])) };
        (0..5000).for_each(|_| usage.count(2, &ending, &[], Timestamp::from_secs(1)));
        assert_eq!((chosen(&usage, 20, 2), chosen(&usage, 20, 12)), (vec![], vec![2]));
        usage.0.remove(&1);
        assert_eq!(chosen(&usage, 20, 2), [2]);
    }

    #[test]
    fn with_no_threshold_the_deadest_volume_goes_first() {
        let usage = volumes(&[5, 0, 900, 70]);
        assert_eq!((chosen(&usage, 2, 1), chosen(&usage, 0, 1)), (vec![], vec![3, 4, 1]));
    }
}
