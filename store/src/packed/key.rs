//! Where an object lies in the index, whatever the ring's partition power has since become.
//!
//! Keys hold partitions under the *base* power: the ring's when the first volume was made. A later
//! ring's partition is a part of one of those, so an increase rewrites nothing.
//!
//! A key is the partition as 4 big-endian bytes, then the name's hash rotated right by 12 bits, so
//! that the suffix comes first.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use spinetail_protocol::{Digest, NameHash, Partition, Suffix};

use crate::engine::{ObjectKey, PartPower};

const SUFFIX_BITS: u32 = 12;

/// Sorts by partition, then suffix, then hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RowKey(pub(super) [u8; 20]);

/// The same order as that of the bytes, but without a call to `memcmp` at each step of a search.
impl Ord for RowKey {
    fn cmp(&self, other: &Self) -> Ordering {
        let numbers = |key: &Self| {
            let [a, b, c, d, rest @ ..] = key.0;
            (u32::from_be_bytes([a, b, c, d]), u128::from_be_bytes(rest))
        };
        numbers(self).cmp(&numbers(other))
    }
}

impl PartialOrd for RowKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl RowKey {
    pub(super) const ALL: RangeInclusive<Self> = Self([0; 20])..=Self([0xff; 20]);

    fn from_parts(partition: Partition, rotated: u128) -> Self {
        let mut key = [0; 20];
        key[..4].copy_from_slice(&partition.0.to_be_bytes());
        key[4..].copy_from_slice(&rotated.to_be_bytes());
        Self(key)
    }

    pub(super) fn new(partition: Partition, hash: NameHash) -> Self {
        Self::from_parts(partition, u128::from_be_bytes(*hash.bytes()).rotate_right(SUFFIX_BITS))
    }

    pub(super) fn partition(self) -> Partition {
        let [a, b, c, d, ..] = self.0;
        Partition(u32::from_be_bytes([a, b, c, d]))
    }

    pub(super) fn hash(self) -> NameHash {
        let [_, _, _, _, rotated @ ..] = self.0;
        NameHash(Digest(u128::from_be_bytes(rotated).rotate_left(SUFFIX_BITS).to_be_bytes()))
    }

    pub(super) fn in_partition(partition: Partition) -> RangeInclusive<Self> {
        Self::from_parts(partition, 0)..=Self::from_parts(partition, u128::MAX)
    }

    pub(super) fn in_suffixes(
        partition: Partition,
        first: Suffix,
        last: Suffix,
    ) -> RangeInclusive<Self> {
        let start = |suffix: Suffix| u128::from(suffix.value()).rotate_right(SUFFIX_BITS);
        Self::from_parts(partition, start(first))
            ..=Self::from_parts(partition, start(last) | u128::MAX >> SUFFIX_BITS)
    }
}

/// Translates between the ring's partitions and those in keys. With no ring they are the same.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Partitioning {
    pub(super) base: Option<u8>,
    ring: Option<PartPower>,
}

impl Partitioning {
    pub(super) fn with_base(base: Option<u8>) -> Self {
        Self { base, ring: None }
    }

    pub(super) fn follow(&mut self, ring: PartPower) {
        *self = Self { base: self.base.or(Some(ring.current)), ring: Some(ring) };
    }

    /// How often the power has been increased.
    pub(super) fn power_increases(self) -> u8 {
        let increase =
            self.ring.zip(self.base).map(|(ring, base)| ring.current.saturating_sub(base));
        increase.unwrap_or(0).min(31)
    }

    pub(super) fn stored(self, partition: Partition) -> Partition {
        Partition(partition.0 >> self.power_increases())
    }

    pub(super) fn key(self, object_key: ObjectKey) -> RowKey {
        // During an increase, proxies ask under the powers on both sides of it.
        let next = object_key.next_part_power.or(self.ring.and_then(|ring| ring.next));
        let is_asked_under = |power| object_key.hash.partition(power) == object_key.partition;
        let in_transit =
            next.is_some_and(|next| is_asked_under(next) || is_asked_under(next.saturating_sub(1)));
        let base = self.base.filter(|_| in_transit);
        let partition =
            base.map_or(self.stored(object_key.partition), |base| object_key.hash.partition(base));
        RowKey::new(partition, object_key.hash)
    }

    /// The ring's partitions that `stored` has become.
    pub(super) fn ring_partitions(self, stored: Partition) -> impl Iterator<Item = Partition> {
        (0..1 << self.power_increases())
            .map(move |low| Partition(stored.0 << self.power_increases() | low))
    }

    /// The ring's partition that lists the object at `key`.
    pub(super) fn listed_under(self, key: RowKey) -> Partition {
        let current = key.hash().partition(self.ring.map_or(0, |ring| ring.current));
        Partition(
            key.partition().0 << self.power_increases()
                | current.0 & ((1 << self.power_increases()) - 1),
        )
    }
}
