//! Which storage policy stands when replicas of a container disagree. The rules are Swift's, since
//! stock replicas must come to the same result.

use std::cmp::Ordering;

use spinetail_protocol::{PolicyIndex, Timestamp};

/// One replica's policy, and the history that backs it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PolicyClaim {
    pub policy: PolicyIndex,
    pub put_at: Timestamp,
    pub deleted_at: Timestamp,
    pub status_changed_at: Timestamp,
    pub rows: u64,
}

impl PolicyClaim {
    /// `Less` if this claim is the stronger. A tie, which Swift leaves open, goes to the lower index.
    pub fn rank(&self, other: &Self) -> Ordering {
        self.rank_by_history(other).then(self.policy.cmp(&other.policy))
    }

    fn rank_by_history(&self, other: &Self) -> Ordering {
        let by_age = self.status_changed_at.cmp(&other.status_changed_at);
        match (self.is_deleted(), other.is_deleted()) {
            (true, true) => return by_age.reverse(),
            (false, false) => {}
            (own, others) => return own.cmp(&others),
        }
        match (self.is_recreated(), other.is_recreated()) {
            (true, true) if self.put_at < other.deleted_at => Ordering::Greater,
            (true, true) if other.put_at < self.deleted_at => Ordering::Less,
            (own, others) => others.cmp(&own).then(by_age),
        }
    }

    fn is_deleted(&self) -> bool {
        self.deleted_at > self.put_at && self.rows == 0
    }

    fn is_recreated(&self) -> bool {
        self.put_at > self.deleted_at && !self.deleted_at.is_zero()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim((put, deleted, changed, rows): (u64, u64, u64, u64)) -> PolicyClaim {
        let [put_at, deleted_at, status_changed_at] =
            [put, deleted, changed].map(Timestamp::from_secs);
        PolicyClaim { policy: PolicyIndex(0), put_at, deleted_at, status_changed_at, rows }
    }

    #[test]
    fn a_tie_goes_to_the_lower_index() {
        for history in [(1, 0, 1, 0), (1, 2, 2, 0), (3, 2, 3, 0)] {
            let low = claim(history);
            let high = PolicyClaim { policy: PolicyIndex(1), ..low };
            assert_eq!((low.rank(&high), high.rank(&low)), (Ordering::Less, Ordering::Greater));
        }
    }

    #[test]
    fn the_stronger_claim_wins_from_either_side() {
        for (why, strong, weak) in [
            ("older", (9, 0, 1, 0), (2, 0, 2, 5)),
            ("live", (5, 0, 5, 0), (1, 2, 2, 0)),
            ("not empty", (1, 3, 3, 1), (1, 4, 4, 0)),
            ("deleted later", (1, 4, 4, 0), (1, 3, 3, 0)),
            ("made again", (3, 2, 3, 0), (1, 0, 1, 0)),
            ("made again after the last deletion", (5, 4, 5, 0), (3, 2, 3, 0)),
            ("made again first", (3, 2, 3, 0), (4, 2, 4, 0)),
        ] {
            assert_eq!(claim(strong).rank(&claim(weak)), Ordering::Less, "{why}");
            assert_eq!(claim(weak).rank(&claim(strong)), Ordering::Greater, "{why}");
        }
    }
}
