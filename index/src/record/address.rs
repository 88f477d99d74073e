//! Where a listing is kept, and the keys that follow from that.

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Digest, NameHash, Partition, Timestamp};

use crate::error::{Fault, Result};

/// Starts the keys that are kept by tier.
pub(crate) fn tier_prefix(tier: Tier) -> u8 {
    tier.name().as_bytes()[0]
}

/// Where a device keeps a listing, as Swift's path to its database would say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub tier: Tier,
    pub partition: Partition,
    pub hash: NameHash,
}

impl Address {
    pub(crate) fn key(&self) -> [u8; 21] {
        let mut key = [0; 21];
        key[0] = tier_prefix(self.tier);
        key[1..5].copy_from_slice(&self.partition.0.to_be_bytes());
        key[5..].copy_from_slice(self.hash.bytes());
        key
    }

    pub(crate) fn decode(record: &mut Decoder) -> Result<Self> {
        let [first] = record.array()?;
        let tier = Tier::ALL.into_iter().find(|&tier| tier_prefix(tier) == first);
        Ok(Self {
            tier: tier.ok_or(Fault::Damaged)?,
            partition: Partition(u32::from_be_bytes(record.array()?)),
            hash: NameHash(Digest(record.array()?)),
        })
    }
}

/// Starts the keys of retired instances, in place of their tier's initial.
pub(crate) const RETIRED: u8 = b'r';

/// An instance of a name: the one in use, or one that has been retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct InstanceKey {
    pub address: Address,
    /// Zero for the one in use.
    pub retired_at: Timestamp,
}

impl From<Address> for InstanceKey {
    fn from(address: Address) -> Self {
        Self { address, retired_at: Timestamp::ZERO }
    }
}

impl InstanceKey {
    pub(crate) fn key(&self) -> Vec<u8> {
        let mut key = self.address.key().to_vec();
        if !self.retired_at.is_zero() {
            key[0] = RETIRED;
            key.timestamp(self.retired_at);
        }
        key
    }
}

/// Keys end in UTF-8 or in the last byte of a number, so the last byte is never 0xff.
pub(crate) fn after_all_under(mut key: Vec<u8>) -> Vec<u8> {
    *key.last_mut().expect("keys start with a listing's number") += 1;
    key
}
