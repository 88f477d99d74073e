//! Counts of containers, objects and bytes.

use spinetail_protocol::codec::{Decoder, Encode};

use crate::error::Result;

/// Sums over rows. They wrap, so that whatever was added can be taken away again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub containers: u64,
    pub objects: u64,
    pub bytes: u64,
}

impl Totals {
    pub fn add(&mut self, other: Self) {
        self.containers = self.containers.wrapping_add(other.containers);
        self.objects = self.objects.wrapping_add(other.objects);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }

    pub(crate) fn negated(self) -> Self {
        Self {
            containers: self.containers.wrapping_neg(),
            objects: self.objects.wrapping_neg(),
            bytes: self.bytes.wrapping_neg(),
        }
    }

    pub(crate) fn encode(self, record: &mut Vec<u8>) {
        [self.containers, self.objects, self.bytes].into_iter().for_each(|sum| record.number(sum));
    }

    pub(crate) fn decode(record: &mut Decoder) -> Result<Self> {
        Ok(Self {
            containers: record.number()?,
            objects: record.number()?,
            bytes: record.number()?,
        })
    }
}
