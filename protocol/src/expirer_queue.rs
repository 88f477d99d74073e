//! Where Swift's expirer keeps its queue.

use crate::constraints::Constraints;
use crate::{Deadline, NameHash};

const SECS_PER_DAY: u64 = 86_400;
const CONTAINERS_PER_PERIOD: u64 = 100;

/// What Swift's `expiring_objects_account_name` and `expiring_objects_container_divisor` choose.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueueLayout {
    name: String,
    divisor_secs: u64,
}

impl Default for QueueLayout {
    fn default() -> Self {
        Self { name: "expiring_objects".into(), divisor_secs: SECS_PER_DAY }
    }
}

impl QueueLayout {
    /// `name` lacks the prefix of hidden accounts. `None` if no account can be called so.
    pub fn with_name(self, name: &str) -> Option<Self> {
        let is_valid = !name.contains(|it: char| it == '/' || it.is_control());
        is_valid.then(|| Self { name: name.into(), ..self })
    }

    /// `None` for 100 or less, with which the containers of two periods would mix.
    pub fn with_divisor(self, divisor_secs: u64) -> Option<Self> {
        (divisor_secs > CONTAINERS_PER_PERIOD).then_some(Self { divisor_secs, ..self })
    }

    /// The account's name, without the prefix.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many seconds' worth of entries a container holds.
    pub fn divisor_secs(&self) -> u64 {
        self.divisor_secs
    }

    pub fn account(&self, constraints: &Constraints) -> String {
        format!("{}{}", constraints.auto_create_account_prefix, self.name)
    }

    /// The container that holds the entry of the object whose name has this hash.
    pub fn container(&self, deadline: Deadline, hash: NameHash) -> Deadline {
        let shard = u128::from_be_bytes(*hash.bytes()) % u128::from(CONTAINERS_PER_PERIOD);
        let period_start = deadline.secs() / self.divisor_secs * self.divisor_secs;
        Deadline::from_secs(period_start.saturating_sub(shard as u64))
    }
}

/// [`QueueLayout::account`] in a cluster that sets neither option.
pub fn account(constraints: &Constraints) -> String {
    QueueLayout::default().account(constraints)
}

/// [`QueueLayout::container`] in a cluster that sets neither option.
pub fn container(deadline: Deadline, hash: NameHash) -> Deadline {
    QueueLayout::default().container(deadline, hash)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Digest;

    #[test]
    fn a_days_entries_spread_below_its_first_second() {
        let hash = NameHash(Digest(1234_u128.to_be_bytes()));
        assert_eq!(container(Deadline::from_secs(86_400 * 3 + 5), hash).to_string(), "0000259166");
        let hourly = QueueLayout::default().with_divisor(3600).unwrap();
        assert_eq!(hourly.container(Deadline::from_secs(7300), hash).secs(), 7166);
    }
}
