//! Handoffs: the devices that take a partition's writes while a primary is unavailable.
//!
//! The order must be exactly Swift's, because the proxy looks only at the first few.

use spinetail_protocol::{Digest, NameHash, Partition};

use crate::domains::{LEVELS, UsedDomains};
use crate::{Ring, RingDevice};

/// In a ring with more partitions than this, the search skips some at even intervals.
const MAX_PARTITIONS_SEARCHED: usize = 65_536;

impl Ring {
    /// Devices in unused regions first, then in unused zones, on unused hosts, and all the rest.
    pub fn handoffs(&self, partition: Partition) -> impl Iterator<Item = &RingDevice> {
        let mut used = UsedDomains::none_of(&self.domains);
        self.replicas(partition.0 as usize).for_each(|primary| used.add(primary));
        let mut level = 0;
        let mut candidates = self.candidates(partition);
        std::iter::from_fn(move || {
            while level < LEVELS {
                if !used.has_all(level)
                    && let Some(device) = candidates.find(|device| !used.has(level, device))
                {
                    used.add(device);
                    return Some(device);
                }
                level += 1;
                candidates = self.candidates(partition);
            }
            None
        })
    }

    /// The devices of other partitions, starting at one that is chosen by the hash of `partition`.
    fn candidates(&self, partition: Partition) -> impl Iterator<Item = &RingDevice> {
        let count = self.partition_count();
        let start = self.partition(&NameHash(Digest::of(partition.to_string()))).0 as usize;
        let step = (count / MAX_PARTITIONS_SEARCHED).max(1);
        // This never wraps to partition 0, and neither does Swift.
        let wrapped = (step - (count - start) % step..start).step_by(step);
        (start..count).step_by(step).chain(wrapped).flat_map(|other| self.replicas(other))
    }
}
