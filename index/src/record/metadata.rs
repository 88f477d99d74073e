//! A listing's metadata: for each header the newest value wins, and an empty one is a tombstone.

use std::collections::BTreeMap;

use spinetail_protocol::call::{OWN_ACCOUNT_METADATA, StampedMetadata};
use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::constraints::{Constraints, Tier};
use spinetail_protocol::{Headers, Timestamp, header};

use crate::db::{Table, View};
use crate::error::{Rejection, Result};

/// The metadata that a PUT or POST brings, and the limits on what it may add up to.
#[derive(Clone, Debug)]
pub struct MetadataUpdate {
    pub(crate) items: Headers,
    max_count: usize,
    max_bytes: usize,
}

impl MetadataUpdate {
    pub fn new(items: Headers, limits: &Constraints) -> Self {
        Self { items, max_count: limits.max_meta_count, max_bytes: limits.max_meta_overall_size }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Metadata(pub BTreeMap<Vec<u8>, (Vec<u8>, Timestamp)>);

impl Metadata {
    pub(crate) fn load(view: View, listing_number: u64) -> Result<Self> {
        Self::decode(view.get(Table::Metadata, &listing_number.to_be_bytes())?)
    }

    pub(crate) fn decode(record: Option<&[u8]>) -> Result<Self> {
        let mut record = Decoder(record.unwrap_or_default());
        let mut items = BTreeMap::new();
        while !record.is_empty() {
            items.insert(record.counted()?.into(), (record.counted()?.into(), record.timestamp()?));
        }
        Ok(Self(items))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut record = Vec::new();
        for (name, (value, time)) in &self.0 {
            record.counted(name);
            record.counted(value);
            record.timestamp(*time);
        }
        record
    }

    /// The items that are later than `time`.
    pub(crate) fn since(mut self, time: Timestamp) -> Self {
        self.0.retain(|_, (_, set_at)| *set_at > time);
        self
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let items = self.0.iter().map(|(name, (value, _))| (&name[..], &value[..]));
        items.filter(|(_, value)| !value.is_empty())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&[u8]> {
        self.live().find(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes())).map(|it| it.1)
    }

    pub(crate) fn headers(&self) -> Headers {
        self.live().filter(|(name, _)| !header::is_under(name, OWN_ACCOUNT_METADATA)).collect()
    }

    pub(crate) fn stamped(&self) -> StampedMetadata {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        self.0.iter().map(|(name, (value, time))| (text(name), (text(value), *time))).collect()
    }

    /// Whether anything was newer.
    pub(crate) fn merge(&mut self, items: &Headers, time: Timestamp) -> bool {
        self.merge_stamped(items.iter().map(|(name, value)| (name, value, time)))
    }

    pub(crate) fn merge_stamped<'a>(
        &mut self,
        items: impl Iterator<Item = (&'a [u8], &'a [u8], Timestamp)>,
    ) -> bool {
        let mut changed = false;
        for (name, value, time) in items {
            if self.0.get(name).is_none_or(|&(_, known)| known < time) {
                self.0.insert(name.into(), (value.into(), time));
                changed = true;
            }
        }
        changed
    }

    pub(crate) fn check(&self, tier: Tier, update: &MetadataUpdate) -> Result<(), Rejection> {
        let is_text = |bytes: &[u8]| str::from_utf8(bytes).is_ok() && !bytes.contains(&0);
        let user_items = self.live().filter_map(|(name, value)| {
            Some(header::strip_prefix(name, tier.user_meta_prefix())?.len() + value.len())
        });
        let (count, bytes) = user_items.fold((0, 0), |(count, sum), len| (count + 1, sum + len));
        if !self.0.iter().all(|(name, (value, _))| is_text(name) && is_text(value)) {
            Err(Rejection::MetadataNotText)
        } else if count > update.max_count {
            Err(Rejection::TooManyMetadataItems(update.max_count))
        } else if bytes > update.max_bytes {
            Err(Rejection::MetadataTooLarge(update.max_bytes))
        } else {
            Ok(())
        }
    }
}
