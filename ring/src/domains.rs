//! Failure domains: the regions, zones, hosts and devices over which handoffs are spread.

use std::collections::{HashMap, HashSet};

use crate::RingDevice;

/// Region, zone, host, device.
pub(crate) const LEVELS: usize = 4;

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
pub(crate) struct UsedDomains<'a> {
    domains: &'a Domains,
    levels: [HashSet<usize>; LEVELS],
}

impl<'a> UsedDomains<'a> {
    pub(crate) fn none_of(domains: &'a Domains) -> Self {
        Self { domains, levels: Default::default() }
    }

    pub(crate) fn add(&mut self, device: &RingDevice) {
        for (level, domain) in
            self.levels.iter_mut().zip(self.domains.by_device[device.id as usize])
        {
            level.insert(domain);
        }
    }

    pub(crate) fn has(&self, level: usize, device: &RingDevice) -> bool {
        self.levels[level].contains(&self.domains.by_device[device.id as usize][level])
    }

    pub(crate) fn has_all(&self, level: usize) -> bool {
        self.levels[level].len() == self.domains.counts[level]
    }
}
