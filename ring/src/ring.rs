//! A ring: the devices that hold each partition.

use spinetail_protocol::{NameHash, Partition};

use crate::domains::Domains;
use crate::{RingDefect, RingDevice};

/// Device ids, one replica's row after another. They stay as narrow as the file had them, since
/// a large ring has tens of millions.
#[derive(Debug)]
pub(crate) struct Table {
    /// Big-endian.
    pub(crate) bytes: Vec<u8>,
    pub(crate) id_bytes: usize,
}

impl Table {
    fn len(&self) -> usize {
        self.bytes.len() / self.id_bytes
    }

    fn get(&self, at: usize) -> usize {
        let id = &self.bytes[at * self.id_bytes..][..self.id_bytes];
        id.iter().fold(0, |id, &byte| id << 8 | usize::from(byte))
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = usize> {
        (0..self.len()).map(|at| self.get(at))
    }
}

/// Every partition has at least one replica, and every replica's device exists.
#[derive(Debug)]
pub struct Ring {
    /// By id. A removed device leaves a hole.
    pub(crate) devices: Vec<Option<RingDevice>>,
    pub(crate) table: Table,
    pub(crate) domains: Domains,
    /// By id: whether the table names the device.
    is_assigned: Vec<bool>,
    part_power: u8,
    next_part_power: Option<u8>,
}

impl Ring {
    pub(crate) fn new(
        devices: Vec<Option<RingDevice>>,
        table: Table,
        part_power: u8,
        next_part_power: Option<u8>,
    ) -> Result<Self, RingDefect> {
        if (table.len() as u64) < 1 << part_power {
            return Err(RingDefect::Unbalanced);
        }
        let mut assigned = vec![None; devices.len()];
        for id in table.ids() {
            let device = devices.get(id).and_then(Option::as_ref);
            let device = device.filter(|device| device.id as usize == id);
            assigned[id] = Some(device.ok_or(RingDefect::UnknownDevice(id))?);
        }
        let domains = Domains::new(&assigned);
        let is_assigned = assigned.iter().map(Option::is_some).collect();
        Ok(Self { devices, table, domains, is_assigned, part_power, next_part_power })
    }

    /// A ring for a trial or a test: replica `r` of partition `p` is on device `(p + r) mod n`.
    /// Device ids must count up from 0.
    pub fn striped(
        devices: Vec<RingDevice>,
        part_power: u8,
        replicas: usize,
    ) -> Result<Self, RingDefect> {
        let count = devices.len();
        if !(replicas.max(1)..usize::from(u16::MAX)).contains(&count) || part_power > 24 {
            return Err(RingDefect::Unbalanced);
        }
        let row = |replica| (0..1 << part_power).map(move |part| ((part + replica) % count) as u16);
        let bytes = (0..replicas).flat_map(row).flat_map(u16::to_be_bytes).collect();
        let devices = devices.into_iter().map(Some).collect();
        Self::new(devices, Table { bytes, id_bytes: 2 }, part_power, None)
    }

    pub fn partition(&self, hash: &NameHash) -> Partition {
        hash.partition(self.part_power)
    }

    /// A device's position here is its node index. Empty if the ring has no such partition.
    pub fn primaries(&self, partition: Partition) -> Vec<&RingDevice> {
        let mut primaries: Vec<&RingDevice> = Vec::new();
        for device in self.replicas(partition.0 as usize) {
            if primaries.iter().all(|known| known.id != device.id) {
                primaries.push(device);
            }
        }
        primaries
    }

    /// The device of each replica, repeats included.
    pub(crate) fn replicas(&self, partition: usize) -> impl Iterator<Item = &RingDevice> + Clone {
        let partitions = self.partition_count();
        let end = if partition < partitions { self.table.len() } else { 0 };
        let ids = (partition..end).step_by(partitions).map(|at| self.table.get(at));
        ids.filter_map(|id| self.devices[id].as_ref())
    }

    /// Every device, whether or not it holds a partition.
    pub fn devices(&self) -> impl Iterator<Item = &RingDevice> {
        self.devices.iter().flatten()
    }

    /// False for a device that has been drained, or added since the last rebalance.
    pub fn has_partitions_on(&self, device: &RingDevice) -> bool {
        self.is_assigned.get(device.id as usize) == Some(&true)
    }

    pub fn part_power(&self) -> u8 {
        self.part_power
    }

    /// Set while the partition power is being increased.
    pub fn next_part_power(&self) -> Option<u8> {
        self.next_part_power
    }

    pub fn partition_count(&self) -> usize {
        1 << self.part_power
    }

    /// Fractional where only some partitions have a last replica.
    pub fn replica_count(&self) -> f64 {
        self.table.len() as f64 / self.partition_count() as f64
    }
}
