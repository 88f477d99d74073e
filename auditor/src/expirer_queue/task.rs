//! One entry of the expirer's queue, and what it calls for. Nothing here does I/O.

use std::time::Duration;

use spinetail_protocol::sighting::Sighting;
use spinetail_protocol::{Deadline, ObjectName, Timestamp};

use crate::vote::{Ballot, Claim, Verdict};

const ASYNC_DELETE: &str = "application/async-deleted";

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Task {
    /// The entry's own name.
    pub row: ObjectName,
    pub at: Timestamp,
    /// The time of the write that made the entry.
    pub queued: Timestamp,
    pub target: ObjectName,
    /// The target is to be deleted whatever its deadline.
    pub is_deletion: bool,
}

impl Task {
    pub(super) fn parse(row: ObjectName, content_type: &str, queued: Timestamp) -> Option<Self> {
        let (at, target) = row.object().split_once('-')?;
        let at = at.parse().ok()?;
        let target = ObjectName::parse(&format!("/{target}"))?;
        Some(Self {
            row,
            at,
            queued,
            target,
            is_deletion: content_type.split(';').next() == Some(ASYNC_DELETE),
        })
    }

    pub(super) fn deadline(&self) -> Deadline {
        Deadline::from_secs(self.at.secs())
    }
}

/// What is left to do for an entry, before it leaves the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Delete,
    Expire,
    /// The replicas have reaped the object by themselves, but its row may know no deadline.
    DeleteRow,
    Nothing,
    /// It stays in the queue.
    Wait,
}

pub(super) fn step_for_deadline(
    ballot: &Ballot,
    queued: Timestamp,
    deadline: Deadline,
    now: Timestamp,
    reclaim_age: Duration,
) -> Step {
    let is_past_reclaim_age = now.since(deadline.timestamp()) > reclaim_age;
    match ballot.newest() {
        Some(Sighting::Present { updated, deadline: held }) if held == Some(deadline) => {
            let verdict =
                ballot.verdict(&Claim { written: updated, updated, deadline }, now, reclaim_age);
            if verdict == Verdict::Expired { Step::Expire } else { Step::Wait }
        }
        Some(Sighting::Deleted(deleted)) if deleted >= deadline.timestamp() => {
            // A stock replica does not reap by itself, and this entry is all that would make it.
            let is_left = |sighting| match sighting {
                Sighting::Present { deadline: held, .. } => held == Some(deadline),
                _ => false,
            };
            if ballot.sightings().any(is_left) { Step::Expire } else { Step::DeleteRow }
        }
        // Anything older comes from replicas that missed the write which set the deadline.
        Some(Sighting::Present { updated: changed, .. } | Sighting::Deleted(changed))
            if changed >= queued || is_past_reclaim_age =>
        {
            Step::Nothing
        }
        // Until then the object may yet turn up from a device that is away.
        Some(Sighting::Nothing) if is_past_reclaim_age => Step::DeleteRow,
        _ => Step::Wait,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vote::tests::{RECLAIM_AGE, ballot};

    #[test]
    fn an_entry_names_its_time_and_its_target() {
        let parse = |name, content_type| {
            Task::parse(ObjectName::new(".q", "0", name).unwrap(), content_type, Timestamp::ZERO)
        };
        let task =
            parse("0000000050.25000-a/c-d/o/p", "application/async-deleted;swift_expirer_bytes=1")
                .unwrap();
        assert_eq!(
            (task.at.ticks(), task.target.as_str(), task.is_deletion),
            (5_025_000, "/a/c-d/o/p", true)
        );
        assert_eq!([parse("50-a/c", ""), parse("soon-a/c/o", "")], [None, None]);
    }

    #[test]
    fn an_entry_destroys_only_what_the_replicas_agree_has_expired() {
        for (letters, now, step) in [
            ("aa?", 60, Step::Expire),
            ("ann", 60, Step::Wait),
            ("aac", 60, Step::Wait),
            ("l??", 60, Step::Wait),
            ("oo?", 60, Step::Wait),
            ("aal", 60, Step::Nothing),
            ("add", 60, Step::Nothing),
            ("arr", 60, Step::Expire),
            ("rrn", 60, Step::DeleteRow),
            ("nnn", 60, Step::Wait),
            ("nnn", 1051, Step::DeleteRow),
        ] {
            let decided = step_for_deadline(
                &ballot(letters),
                Timestamp::from_secs(20),
                Deadline::from_secs(50),
                Timestamp::from_secs(now),
                RECLAIM_AGE,
            );
            assert_eq!(decided, step, "{letters}");
        }
    }
}
