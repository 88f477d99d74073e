//! Decides whether an expired object may be destroyed.
//!
//! Its tombstone will beat the data on every replica. So one replica's view is not enough, since it
//! may have missed a POST that lifted the deadline. A POST succeeds on half of the primaries,
//! rounded up. With three replicas that is two, so any two primaries include one that took it. With
//! six it is three, so it takes four.

use std::time::Duration;

use spinetail_protocol::sighting::Sighting;
use spinetail_protocol::{Deadline, Timestamp};

const MIN_RETRY_SECS: u64 = 2;
const MAX_RETRY_SECS: u64 = 256;

/// What each device that might hold an object said. `None` is one that could not be asked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ballot {
    pub(crate) primaries: Vec<Option<Sighting>>,
    pub(crate) handoffs: Vec<Option<Sighting>>,
}

/// The version that a replica claims has expired.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub(crate) written: Timestamp,
    pub(crate) updated: Timestamp,
    pub(crate) deadline: Deadline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Expired,
    /// Some replica has newer metadata or an earlier deletion, or is taking a write.
    Disputed,
    TooFewAgree,
}

impl Claim {
    /// The tombstone's timestamp. It is the deadline, so that all replicas write the same one and a
    /// later upload wins.
    pub(crate) fn tombstone(&self) -> Timestamp {
        self.deadline.timestamp().max(self.updated)
    }

    /// Whether the tombstone is so old that it would be reclaimed as soon as it is written. It can
    /// then harm no other replica, and a replica that has reaped the object already has no
    /// tombstone to show.
    fn is_past_reclaim_age(&self, now: Timestamp, reclaim_age: Duration) -> bool {
        now.since(self.tombstone()) > reclaim_age
    }
}

impl Ballot {
    pub(crate) fn sightings(&self) -> impl Iterator<Item = Sighting> {
        self.primaries.iter().chain(&self.handoffs).flatten().copied()
    }

    /// The latest state that any device has. `None` if too few primaries have answered.
    pub(crate) fn newest(&self) -> Option<Sighting> {
        let newest = self.sightings().max_by_key(|sighting| match *sighting {
            Sighting::Nothing => (0, Timestamp::ZERO, false),
            Sighting::Present { updated, .. } => (1, updated, false),
            Sighting::Deleted(deleted) => (1, deleted, true),
            Sighting::Changing => (2, Timestamp::ZERO, false),
        });
        newest.filter(|_| self.has_quorum(|_| true))
    }

    /// Whether enough primaries said something that `counts` to overlap any successful write.
    fn has_quorum(&self, counts: impl Fn(Sighting) -> bool) -> bool {
        let replicas = self.primaries.len();
        self.primaries.iter().flatten().filter(|sighting| counts(**sighting)).count()
            > replicas - replicas.div_ceil(2)
    }

    pub(crate) fn verdict(&self, claim: &Claim, now: Timestamp, reclaim_age: Duration) -> Verdict {
        let disputes = |sighting| match sighting {
            Sighting::Present { updated, .. } => updated > claim.updated,
            Sighting::Changing => true,
            // A client has deleted it, and may since have stored something that our stamp would
            // beat.
            Sighting::Deleted(deleted) => (claim.written..claim.tombstone()).contains(&deleted),
            Sighting::Nothing => false,
        };
        let agrees = |sighting| match sighting {
            Sighting::Present { updated, deadline } => {
                (updated, deadline) == (claim.updated, Some(claim.deadline))
            }
            Sighting::Deleted(deleted) => deleted >= claim.written,
            Sighting::Nothing => claim.is_past_reclaim_age(now, reclaim_age),
            Sighting::Changing => false,
        };
        // A fast clock may have been set right since it made the claim.
        if self.sightings().any(disputes) || !claim.deadline.has_passed(now) {
            Verdict::Disputed
        } else if self.has_quorum(agrees) {
            Verdict::Expired
        } else {
            Verdict::TooFewAgree
        }
    }
}

/// Turns a peer's answer into an objection if the deadline has not passed by that peer's clock. So
/// one fast clock destroys nothing.
pub(crate) fn check_peer_clock(sighting: Sighting, theirs: Timestamp, ours: Timestamp) -> Sighting {
    match sighting {
        Sighting::Present { deadline: Some(deadline), .. }
            if deadline.has_passed(ours) && !deadline.has_passed(theirs) =>
        {
            Sighting::Changing
        }
        _ => sighting,
    }
}

/// When to ask again about an object that has been due since `due`. The pause grows with the wait.
/// It ends on a round number, so that several expiry entries of one object merge into one.
pub(crate) fn retry_time(due: Deadline, now: Timestamp) -> Deadline {
    let pause = (now.secs().saturating_sub(due.secs()) / 4)
        .clamp(MIN_RETRY_SECS, MAX_RETRY_SECS)
        .next_power_of_two();
    Deadline::from_secs((now.secs() + 1).next_multiple_of(pause))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) const RECLAIM_AGE: Duration = Duration::from_secs(1000);

    /// A letter a device, with handoffs after a slash. The object was written at 10, and at 20 was
    /// given the deadline 50: `a`grees, `o`lder, `l`ifted at 30, `r`eaped, deleted `b`efore it was
    /// written, `d`eleted at 40, `n`othing, `c`hanging, or `?` for no answer.
    pub(crate) fn ballot(letters: &str) -> Ballot {
        let at = Timestamp::from_secs;
        let sighting = |letter| {
            Some(match letter {
                'a' => {
                    Sighting::Present { updated: at(20), deadline: Some(Deadline::from_secs(50)) }
                }
                'o' => Sighting::Present { updated: at(10), deadline: None },
                'l' => Sighting::Present { updated: at(30), deadline: None },
                'r' => Sighting::Deleted(at(50)),
                'b' => Sighting::Deleted(at(5)),
                'd' => Sighting::Deleted(at(40)),
                'n' => Sighting::Nothing,
                'c' => Sighting::Changing,
                _ => return None,
            })
        };
        let (primaries, handoffs) = letters.split_once('/').unwrap_or((letters, ""));
        Ballot {
            primaries: primaries.chars().map(sighting).collect(),
            handoffs: handoffs.chars().map(sighting).collect(),
        }
    }

    #[track_caller]
    fn expect(expected: Verdict, now_secs: u64, ballots: &[&str]) {
        let at = Timestamp::from_secs;
        let claim = Claim { written: at(10), updated: at(20), deadline: Deadline::from_secs(50) };
        for letters in ballots {
            assert_eq!(
                ballot(letters).verdict(&claim, at(now_secs), RECLAIM_AGE),
                expected,
                "{letters}"
            );
        }
    }

    #[test]
    fn it_takes_two_of_three_and_four_of_six() {
        expect(Verdict::Expired, 60, &["a", "aa", "aa?", "ar?/nn", "arn", "aaar??"]);
        expect(Verdict::TooFewAgree, 60, &["", "a?", "a??", "aaa???"]);
    }

    #[test]
    fn an_empty_a_lagging_or_a_handoff_device_has_no_vote() {
        expect(Verdict::TooFewAgree, 60, &["ann", "aoo", "abb", "a??/aa"]);
    }

    #[test]
    fn newer_metadata_anywhere_stops_it() {
        expect(Verdict::Disputed, 60, &["aal", "aaa/nl", "aac", "aad"]);
    }

    #[test]
    fn a_deadline_must_have_passed_by_the_peers_clock_too() {
        let agreeing = ballot("a").primaries[0].unwrap();
        let at = Timestamp::from_secs;
        let heard = [(49, 50), (50, 50), (10, 49)]
            .map(|(theirs, ours)| check_peer_clock(agreeing, at(theirs), at(ours)));
        assert_eq!(heard, [Sighting::Changing, agreeing, agreeing]);
    }

    #[test]
    fn a_clock_that_is_set_back_withdraws_its_claim() {
        expect(Verdict::Disputed, 49, &["aaa"]);
    }

    #[test]
    fn emptiness_counts_once_tombstones_would_be_gone() {
        expect(Verdict::Expired, 1051, &["an?"]);
        expect(Verdict::Disputed, 1051, &["anl"]);
    }

    #[test]
    fn retries_slow_down_but_always_lie_ahead() {
        let retry =
            |now| retry_time(Deadline::from_secs(1000), Timestamp::from_secs(now)).secs() - now;
        assert_eq!([1000, 1001, 1088, 1 << 20].map(retry), [2, 1, 32, 256]);
    }
}
