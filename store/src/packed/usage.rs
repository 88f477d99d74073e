//! How much of each volume is still live, and so which are worth compacting. No I/O.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use spinetail_protocol::codec::{Decoder, Encode, Malformed};
use spinetail_protocol::{Reserve, Timestamp};
use spinetail_runtime::disk::Space;

use super::change::{Change, Entry};
use crate::engine::VolumeUsage;
use crate::object::Kind;

pub(super) const MIN_VOLUME_BYTES: u64 = 4 << 20;
/// A device of 30 TB then has 28,000 volumes. A start has to read the last one whole.
const MAX_VOLUME_BYTES: u64 = 1 << 30;
/// A volume takes at most this fraction of its device, since the ballast is about as large.
const MIN_VOLUMES_ON_DEVICE: u64 = 256;
const VOLUMES_WANTED: u64 = 24;
pub(super) const MIN_OBJECTS_PER_VOLUME: u64 = 16;
const MIN_FILL_TIME: Duration = Duration::from_millis(500);
const MIN_VOLUMES_IN_FREE_SPACE: u64 = 16;
/// Each start begins a volume, so there may be many with next to nothing in them.
const SPARSE_BYTES: u64 = MIN_VOLUME_BYTES / 16;
/// What a record costs beyond its payload: its frame and label, and its line in the directory.
pub(super) const RECORD_BYTES: u64 = 128;

/// The size of the largest volumes on a device.
pub(super) fn max_volume_bytes(device_bytes: u64) -> u64 {
    (device_bytes / MIN_VOLUMES_ON_DEVICE).clamp(MIN_VOLUME_BYTES, MAX_VOLUME_BYTES)
}

/// The least size of a volume that is begun for a core's write of `write_bytes`, `since` the one before
/// it was begun with `previous_bytes`. If the uploads in flight spanned several volumes, many would
/// find theirs sealed and be written twice.
pub(super) fn bytes_for_payloads(write_bytes: u64, previous_bytes: u64, since: Duration) -> u64 {
    let for_burst = if since < MIN_FILL_TIME { 4 * previous_bytes } else { 0 };
    for_burst.max(write_bytes * MIN_OBJECTS_PER_VOLUME)
}

/// The size of a new volume, which should have `least_bytes`. Otherwise it is a small part of all that
/// is stored, so that its spare space and the ballast are too. It gets all of its blocks at once, so
/// it takes only a small part of the space above the reserve.
pub(super) fn next_volume_bytes(
    stored_bytes: u64,
    least_bytes: u64,
    space: Space,
    reserve: Reserve,
) -> u64 {
    let leaves_room = |bytes: u64| {
        let left = space.free_bytes.checked_sub(MIN_VOLUMES_IN_FREE_SPACE * bytes);
        left.is_some_and(|left| !reserve.is_breached(left, space.total_bytes))
    };
    let wanted = (stored_bytes / VOLUMES_WANTED).max(least_bytes);
    let mut bytes = max_volume_bytes(space.total_bytes).min(wanted);
    while bytes > MIN_VOLUME_BYTES && !leaves_room(bytes) {
        bytes /= 2;
    }
    bytes.max(MIN_VOLUME_BYTES)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct VolumeCounts {
    pub(super) live_bytes: u64,
    dead_bytes: u64,
    /// The size of records that only remove others. Compaction must copy them while those others
    /// exist.
    removal_bytes: u64,
    /// Since when the volume has held a dead record, a tombstone or many removal records.
    garbage_since: Option<Timestamp>,
}

/// When a volume is worth compacting.
#[derive(Clone, Copy)]
pub(super) struct Threshold {
    pub(super) dead_percent: u64,
    pub(super) now: Timestamp,
    pub(super) max_garbage_age: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage(pub(super) BTreeMap<u32, VolumeCounts>);

impl Usage {
    /// Counts a change that lies in `volume`.
    pub(super) fn count(
        &mut self,
        volume: u32,
        change: &Change,
        removed: &[Entry],
        now: Timestamp,
    ) {
        let counts = self.0.entry(volume).or_default();
        if let Some(entry) = change.added {
            counts.live_bytes += entry.bytes() + RECORD_BYTES;
            if entry.version.kind == Kind::Tombstone {
                counts.garbage_since.get_or_insert(now);
            }
        } else if !change.removed.is_empty() {
            counts.removal_bytes += RECORD_BYTES;
            if counts.removal_bytes >= SPARSE_BYTES {
                counts.garbage_since.get_or_insert(now);
            }
        }
        for entry in removed {
            let counts = self.0.entry(entry.location.volume).or_default();
            counts.live_bytes = counts.live_bytes.saturating_sub(entry.bytes() + RECORD_BYTES);
            counts.dead_bytes += entry.bytes() + RECORD_BYTES;
            counts.garbage_since.get_or_insert(now);
        }
    }

    pub(super) fn live_bytes(&self, volume: u32) -> u64 {
        self.0.get(&volume).map_or(0, |counts| counts.live_bytes)
    }

    pub(super) fn dead_bytes(&self) -> u64 {
        self.0.values().map(|counts| counts.dead_bytes).sum()
    }

    pub(super) fn totals(&self) -> VolumeUsage {
        let live_bytes = self.0.values().map(|counts| counts.live_bytes).sum();
        VolumeUsage { volumes: self.0.len() as u64, live_bytes, dead_bytes: self.dead_bytes() }
    }

    /// Whether every version among `changes`, which lie in `volume`, was ever counted.
    pub(super) fn has_counted(&self, volume: u32, changes: &[Change]) -> bool {
        let added = changes.iter().filter_map(|change| change.added);
        let counted = self.0.get(&volume).map_or(0, |counts| counts.live_bytes + counts.dead_bytes);
        added.map(|entry| entry.bytes() + RECORD_BYTES).sum::<u64>() <= counted
    }

    /// Counts payloads that no label refers to. They could be copies of objects that are deleted
    /// later, so even if their size is unknown, the volume is compacted within `reclaim_age`.
    pub(super) fn count_unlisted_payloads(&mut self, volume: u32, bytes: u64, now: Timestamp) {
        let counts = self.0.entry(volume).or_default();
        counts.dead_bytes += bytes;
        counts.garbage_since.get_or_insert(now);
    }

    /// Room for the live records of any one volume, and a quarter more for deletions. A volume that
    /// is being filled may grow to `target_bytes`.
    pub(super) fn ballast_bytes(&self, target_bytes: u64) -> u64 {
        let fullest = self.0.values().map(|counts| counts.live_bytes).max().unwrap_or(0);
        // A store of a few objects is spared the ballast for a whole volume.
        let expected =
            if target_bytes > MIN_VOLUME_BYTES { target_bytes } else { MIN_VOLUME_BYTES / 4 };
        fullest.max(expected) * 5 / 4
    }

    /// The volumes to compact, those with the fewest live bytes first. With a threshold of zero,
    /// those with the most dead bytes come first.
    pub(super) fn worth_compacting(&self, active: Option<u32>, threshold: Threshold) -> Vec<u32> {
        let Threshold { dead_percent, now, max_garbage_age } = threshold;
        let first_with_dead = self.0.iter().find(|(_, counts)| counts.dead_bytes > 0);
        let bytes_to_copy = |number: u32, counts: &VolumeCounts| {
            let are_removals_needed = first_with_dead.is_some_and(|(first, _)| *first < number);
            counts.live_bytes + if are_removals_needed { counts.removal_bytes } else { 0 }
        };
        let is_worth = |number: u32, counts: &VolumeCounts| {
            counts.dead_bytes * 100 > (counts.live_bytes + counts.dead_bytes) * dead_percent
                || counts.garbage_since.is_some_and(|since| now.since(since) > max_garbage_age)
                || (bytes_to_copy(number, counts) < SPARSE_BYTES && Some(number) != active)
        };
        let worth = self.0.iter().filter(|(number, counts)| is_worth(**number, counts));
        let mut numbers: Vec<_> = worth.map(|(number, _)| *number).collect();
        numbers.sort_by_key(|number| self.live_bytes(*number));
        if dead_percent == 0 {
            numbers.sort_by_key(|number| Reverse(self.0[number].dead_bytes));
        }
        numbers
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        for (&number, counts) in &self.0 {
            out.number(number);
            out.number(counts.live_bytes);
            out.number(counts.dead_bytes);
            out.number(counts.removal_bytes);
            out.timestamp(counts.garbage_since.unwrap_or(Timestamp::ZERO));
        }
    }

    pub(super) fn decode(input: &mut Decoder) -> Result<Self, Malformed> {
        let mut usage = Self::default();
        while !input.is_empty() {
            let number = input.small_number()?;
            let live_bytes = input.number()?;
            let dead_bytes = input.number()?;
            let removal_bytes = input.number()?;
            let garbage_since = Some(input.timestamp()?).filter(|since| !since.is_zero());
            usage.0.insert(
                number,
                VolumeCounts { live_bytes, dead_bytes, removal_bytes, garbage_since },
            );
        }
        Ok(usage)
    }
}

#[cfg(test)]
mod tests {
    use super::super::change::Location;
    use super::super::key::RowKey;
    use super::*;

    fn volumes(dead_bytes: &[u64]) -> Usage {
        let counts = |&dead_bytes| VolumeCounts {
            live_bytes: 1 << 20,
            dead_bytes,
            ..VolumeCounts::default()
        };
        Usage((1..).zip(dead_bytes.iter().map(counts)).collect())
    }

    fn chosen(usage: &Usage, dead_percent: u64, secs: u64) -> Vec<u32> {
        let now = Timestamp::from_secs(secs);
        let max_garbage_age = Duration::from_secs(10);
        usage.worth_compacting(None, Threshold { dead_percent, now, max_garbage_age })
    }

    #[test]
    fn volumes_grow_with_the_store_and_shrink_as_the_device_fills() {
        const GIB: u64 = 1 << 30;
        let mib = |stored_bytes, free_bytes| {
            let space = Space { free_bytes, total_bytes: 30_000 * GIB };
            next_volume_bytes(stored_bytes, 4096, space, Reserve::Percent(1.0)) >> 20
        };
        assert_eq!([0, 3 * GIB, 100 * GIB].map(|stored| mib(stored, 20_000 * GIB)), [4, 128, 1024]);
        let empty = Space { free_bytes: 1000 * GIB, total_bytes: 1000 * GIB };
        assert_eq!(next_volume_bytes(0, 64 << 20, empty, Reserve::default()), 64 << 20);
        assert_eq!([303 * GIB, 300 * GIB, 0].map(|free| mib(29_000 * GIB, free)), [128, 4, 4]);
        assert_eq!(volumes(&[0]).ballast_bytes(GIB), GIB / 4 * 5);
    }

    #[test]
    fn a_volume_that_payloads_fill_quickly_is_followed_by_a_larger_one() {
        let mib =
            |millis| bytes_for_payloads(1 << 20, 16 << 20, Duration::from_millis(millis)) >> 20;
        assert_eq!([10, 5000].map(mib), [64, 16]);
    }

    #[test]
    fn a_volume_of_removals_is_not_compacted_while_they_are_needed() {
        let mut usage = volumes(&[1]);
        let removal =
            Change { removed: vec![Location::default()], ..Change::none(RowKey([0; 20])) };
        (0..5000).for_each(|_| usage.count(2, &removal, &[], Timestamp::from_secs(1)));
        assert_eq!((chosen(&usage, 20, 2), chosen(&usage, 20, 12)), (vec![], vec![2]));
        usage.0.remove(&1);
        assert_eq!(chosen(&usage, 20, 2), [2]);
    }

    #[test]
    fn with_no_threshold_the_volume_with_most_dead_bytes_goes_first() {
        let usage = volumes(&[5, 0, 900, 70]);
        assert_eq!((chosen(&usage, 2, 1), chosen(&usage, 0, 1)), (vec![], vec![3, 4, 1]));
    }
}
