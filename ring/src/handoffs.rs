//! Stand-ins for a partition's primaries.
//!
//! The order must be Swift's to the letter: the proxy looks only at the first few.

use std::collections::{HashMap, HashSet};

use spinetail_protocol::{Digest, NameHash, Partition};

use crate::{Ring, RingDevice};

/// Region, zone, host, device.
const LEVELS: usize = 4;
/// In a larger ring, a search strides over partitions.
const MAX_PARTITIONS_SEARCHED: usize = 65_536;

/// The failure domains of the devices that hold partitions, numbered at each level.
#[derive(Debug)]
pub(crate) struct Domains {
    by_device: Vec<[usize; LEVELS]>,
    counts: [usize; LEVELS],
}

impl Domains {
    pub(crate) fn new(assigned: &[Option<&RingDevice>]) -> Self {
        let mut numbers: [HashMap<_, usize>; LEVELS] = Default::default();
        let mut number = |device: &RingDevice| {
            let region = device.region;
            let zone = device.zone;
            let host = &device.address.host;
            let keys = [
                (region, 0, String::new()),
                (region, zone, String::new()),
                (region, zone, host.clone()),
                (device.id, 0, String::new()),
            ];
            std::array::from_fn(|level| {
                let next = numbers[level].len();
                *numbers[level].entry(keys[level].clone()).or_insert(next)
            })
        };
        let by_device = assigned.iter().map(|device| device.map_or([0; LEVELS], &mut number));
        Self { by_device: by_device.collect(), counts: numbers.map(|level| level.len()) }
    }
}

/// The domains that a partition's primaries and earlier handoffs are in.
struct Used<'a> {
    domains: &'a Domains,
    levels: [HashSet<usize>; LEVELS],
}

impl Used<'_> {
    fn add(&mut self, device: &RingDevice) {
        for (level, domain) in
            self.levels.iter_mut().zip(self.domains.by_device[device.id as usize])
        {
            level.insert(domain);
        }
    }

    fn has(&self, level: usize, device: &RingDevice) -> bool {
        self.levels[level].contains(&self.domains.by_device[device.id as usize][level])
    }

    fn has_all(&self, level: usize) -> bool {
        self.levels[level].len() == self.domains.counts[level]
    }
}

impl Ring {
    /// Devices in unused regions first, then in unused zones, on unused hosts, and all the rest.
    pub fn handoffs(&self, partition: Partition) -> impl Iterator<Item = &RingDevice> {
        let mut used = Used { domains: &self.domains, levels: Default::default() };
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

    /// The replicas of other partitions, from one that `partition` picks at random.
    fn candidates(&self, partition: Partition) -> impl Iterator<Item = &RingDevice> {
        let count = self.partition_count();
        let start = self.partition(&NameHash(Digest::of(partition.to_string()))).0 as usize;
        let step = (count / MAX_PARTITIONS_SEARCHED).max(1);
        // This never wraps to partition 0, and neither does Swift.
        let wrapped = (step - (count - start) % step..start).step_by(step);
        (start..count).step_by(step).chain(wrapped).flat_map(|other| self.replicas(other))
    }
}
