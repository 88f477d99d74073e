//! Where Swift's expirer keeps its queue.

use crate::constraints::Constraints;
use crate::{Deadline, NameHash};

const SECS_PER_DAY: u64 = 86_400;
const CONTAINERS_PER_DAY: u128 = 100;

pub fn account(constraints: &Constraints) -> String {
    format!("{}expiring_objects", constraints.auto_create_account_prefix)
}

/// The container that holds the entry of the object whose name has this hash.
pub fn container(deadline: Deadline, hash: NameHash) -> Deadline {
    let shard = (u128::from_be_bytes(*hash.bytes()) % CONTAINERS_PER_DAY) as u64;
    Deadline::from_secs((deadline.secs() / SECS_PER_DAY * SECS_PER_DAY).saturating_sub(shard))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Digest;

    #[test]
    fn a_days_entries_spread_below_its_first_second() {
        let hash = NameHash(Digest(1234_u128.to_be_bytes()));
        assert_eq!(container(Deadline::from_secs(86_400 * 3 + 5), hash).to_string(), "0000259166");
    }
}
