//! Turns what a caller wants into a [`Change`], given the object as it stands. No I/O.

use spinetail_protocol::Timestamp;

use super::change::{Change, Entry, Location, Row};
use super::key::RowKey;
use super::payload::{Payload, payload_bytes};
use crate::device::io::Settings;
use crate::engine::Removal;
use crate::object::{FragmentSelector, Kind, Resolution, Version};

pub(super) enum Edit {
    /// Without a payload if that was streamed to its volume.
    Add(Entry, Option<Payload>),
    Commit {
        timestamp: Timestamp,
        index: u8,
    },
    Remove(Removal),
    /// Removes the `affected` records, unless the damaged one among them has been removed
    /// meanwhile.
    Quarantine {
        damaged: Location,
        affected: Vec<Location>,
    },
    /// Only removes garbage, which every other edit does too.
    RemoveGarbage,
    /// Writes again what still matters of a record whose volume is being compacted. The payload is
    /// given if the record was live when compaction read it.
    Relocate(Change, Option<Payload>),
}

/// There is no such fragment to commit, and nothing has replaced it.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct NoFragment;

/// Swift's rules for garbage, at one moment.
#[derive(Clone, Copy)]
pub(super) struct ReclaimRules {
    pub(super) now: Timestamp,
    pub(super) settings: Settings,
}

impl ReclaimRules {
    pub(super) fn garbage(self, row: &Row) -> Vec<Version> {
        let is_past_commit_window = |version| {
            let since = row.find(version).and_then(|entry| entry.waiting_since);
            since.is_none_or(|since| self.now.since(since) >= self.settings.commit_window)
        };
        resolve(row).garbage(self.now, self.settings.reclaim_age, is_past_commit_window)
    }
}

fn resolve(row: &Row) -> Resolution {
    Resolution::of(&row.versions(), &FragmentSelector::default())
}

impl Edit {
    pub(super) fn payload(&self) -> Option<&Payload> {
        match self {
            Self::Add(_, payload) | Self::Relocate(_, payload) => payload.as_ref(),
            _ => None,
        }
    }

    pub(super) fn payload_bytes(&self) -> u64 {
        match self {
            Self::Add(entry, _) => entry.bytes(),
            _ => self.payload().map_or(0, payload_bytes),
        }
    }

    pub(super) fn decide(
        &self,
        key: RowKey,
        row: &Row,
        rules: ReclaimRules,
    ) -> Result<Change, NoFragment> {
        let mut change = self.requested_change(key, row)?;
        let mut after = row.clone();
        change.apply(&mut after);
        let garbage = match self {
            // However old its timestamp, a fragment gets its chance to be committed.
            Self::Add(entry, _) if entry.waiting_since.is_some() => resolve(&after).obsolete,
            _ => rules.garbage(&after),
        };
        for entry in after.0.iter().filter(|entry| garbage.contains(&entry.version)) {
            if Some(*entry) == change.added {
                change.added = None;
            } else {
                change.removed.push(entry.location);
            }
        }
        Ok(change)
    }

    /// The change before garbage is removed. An added entry has the default location, at which no
    /// record lies, until it is appended.
    fn requested_change(&self, key: RowKey, row: &Row) -> Result<Change, NoFragment> {
        let mut change = Change::none(key);
        let location = |version| row.find(version).map(|entry| entry.location);
        match self {
            Self::Add(entry, _) => {
                change.added = Some(*entry);
                change.removed.extend(location(entry.version));
            }
            &Self::Commit { timestamp, index } => {
                let fragment = |durable| location(Kind::Fragment { index, durable }.at(timestamp));
                change.committed = fragment(false);
                match change.committed {
                    Some(_) => change.removed.extend(fragment(true)),
                    None if resolve(row).needs_no_commit(timestamp) => {}
                    None => return Err(NoFragment),
                }
            }
            Self::Remove(removal) => {
                let versions = removal.versions_to_remove(&row.versions());
                change.removed.extend(versions.iter().copied().filter_map(location));
            }
            Self::Quarantine { damaged, affected } if row.at(*damaged).is_some() => {
                change
                    .removed
                    .extend(affected.iter().filter(|&&location| row.at(location).is_some()));
            }
            Self::Quarantine { .. } | Self::RemoveGarbage => {}
            Self::Relocate(old, payload) => {
                let moved =
                    old.added.filter(|_| payload.is_some()).and_then(|old| row.at(old.location));
                change.added = moved.map(|entry| Entry { location: Location::default(), ..entry });
                change.committed = old.committed.filter(|&fragment| row.at(fragment).is_some());
                change
                    .removed
                    .extend(old.removed.iter().copied().chain(moved.map(|entry| entry.location)));
            }
        }
        Ok(change)
    }
}
