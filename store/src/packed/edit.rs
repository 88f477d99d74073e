//! Turns what a caller wants into a [`Change`], given the object as it stands. No I/O.

use spinetail_protocol::Timestamp;

use super::change::{Change, Entry, Location, Row};
use super::key::Key;
use super::payload::Payload;
use crate::{FragmentSelector, Kind, Removal, Resolution, Settings, Version};

pub(super) enum Edit {
    Add(Entry, Payload),
    Commit {
        timestamp: Timestamp,
        index: u8,
    },
    Remove(Removal),
    /// Ends the `spoiled` records, unless the damaged one among them has ended meanwhile.
    Quarantine {
        damaged: Location,
        spoiled: Vec<Location>,
    },
    /// Ends only what is garbage, as the other edits do too.
    Sweep,
    /// Restates what still matters of a record whose volume is about to go. Its payload is here
    /// if it was live a moment ago.
    Carry(Change, Option<Payload>),
}

/// There is no such fragment to commit, and nothing has replaced it.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct NoFragment;

/// Swift's rules for garbage, at one moment.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub(super) now: Timestamp,
    pub(super) settings: Settings,
}

impl Rules {
    pub(super) fn garbage(self, row: &Row) -> Vec<Version> {
        let is_settled = |version| {
            let since = row.find(version).and_then(|entry| entry.waiting_since);
            since.is_none_or(|since| self.now.since(since) >= self.settings.commit_window)
        };
        resolve(row).garbage(self.now, self.settings.reclaim_age, is_settled)
    }
}

fn resolve(row: &Row) -> Resolution {
    Resolution::of(&row.versions(), &FragmentSelector::default())
}

impl Edit {
    pub(super) fn payload(&self) -> Option<&Payload> {
        match self {
            Self::Add(_, payload) => Some(payload),
            Self::Carry(_, payload) => payload.as_ref(),
            _ => None,
        }
    }

    pub(super) fn decide(&self, key: Key, row: &Row, rules: Rules) -> Result<Change, NoFragment> {
        let mut change = self.intent(key, row)?;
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
                change.ended.push(entry.at);
            }
        }
        Ok(change)
    }

    /// An added entry has no location yet, and no record lies at the default one.
    fn intent(&self, key: Key, row: &Row) -> Result<Change, NoFragment> {
        let mut change = Change::none(key);
        let location = |version| row.find(version).map(|entry| entry.at);
        match self {
            Self::Add(entry, _) => {
                change.added = Some(*entry);
                change.ended.extend(location(entry.version));
            }
            &Self::Commit { timestamp, index } => {
                let fragment = |durable| location(Kind::Fragment { index, durable }.at(timestamp));
                change.committed = fragment(false);
                match change.committed {
                    Some(_) => change.ended.extend(fragment(true)),
                    None if resolve(row).has_settled(timestamp) => {}
                    None => return Err(NoFragment),
                }
            }
            Self::Remove(removal) => {
                let spent = removal.takes(&row.versions());
                change.ended.extend(spent.iter().copied().filter_map(location));
            }
            Self::Quarantine { damaged, spoiled } if row.at(*damaged).is_some() => {
                change.ended.extend(spoiled.iter().filter(|&&at| row.at(at).is_some()));
            }
            Self::Quarantine { .. } | Self::Sweep => {}
            Self::Carry(old, payload) => {
                let moved = old.added.filter(|_| payload.is_some()).and_then(|old| row.at(old.at));
                change.added = moved.map(|entry| Entry { at: Location::default(), ..entry });
                change.committed = old.committed.filter(|&fragment| row.at(fragment).is_some());
                change.ended.extend(old.ended.iter().copied().chain(moved.map(|entry| entry.at)));
            }
        }
        Ok(change)
    }
}
