//! A listing's metadata: for each header the newest value wins, and an empty one is a tombstone.

use std::collections::BTreeMap;

use spinetail_protocol::call::{OWN_ACCOUNT_METADATA, StampedMetadata};
use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::constraints::{Constraints, Tier};
use spinetail_protocol::{Headers, Timestamp, header};

use crate::db::{Table, View};
use crate::edit::Editor;
use crate::error::{Rejection, Result};

/// A deleted shard must still know its root.
const KEPT_BY_DELETE: [&str; 3] = [
    "X-Container-Sysmeta-Shard-Quoted-Root",
    "X-Container-Sysmeta-Shard-Root",
    "X-Container-Sysmeta-Sharding",
];

/// The metadata that a PUT or POST brings, and the limits on what it may add up to.
#[derive(Clone, Debug)]
pub struct MetadataUpdate {
    items: Headers,
    max_count: usize,
    max_bytes: usize,
}

impl MetadataUpdate {
    pub fn new(items: Headers, limits: &Constraints) -> Self {
        Self { items, max_count: limits.max_meta_count, max_bytes: limits.max_meta_overall_size }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Metadata(BTreeMap<Vec<u8>, (Vec<u8>, Timestamp)>);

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
    fn merge(&mut self, items: &Headers, time: Timestamp) -> bool {
        self.merge_stamped(items.iter().map(|(name, value)| (name, value, time)))
    }

    fn merge_stamped<'a>(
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

    fn check(&self, tier: Tier, update: &MetadataUpdate) -> Result<(), Rejection> {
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

impl Editor<'_, '_> {
    /// Stores all of `update` or none of it.
    pub(crate) fn update_metadata(
        &mut self,
        update: &MetadataUpdate,
        time: Timestamp,
    ) -> Result<()> {
        let mut metadata = Metadata::load(self.txn.view(), self.listing.number)?;
        if metadata.merge(&update.items, time) {
            metadata.check(self.listing.address.tier, update)?;
            self.save_metadata(&metadata)?;
        }
        Ok(())
    }

    /// Takes what is newer among a peer's `items`, and forgets tombstones from before `cutoff`.
    /// Doing both at once keeps replicas from handing an old tombstone back and forth.
    pub(crate) fn absorb_metadata(
        &mut self,
        items: &StampedMetadata,
        cutoff: Timestamp,
    ) -> Result<()> {
        let stored = Metadata::load(self.txn.view(), self.listing.number)?;
        let mut metadata = stored.clone();
        metadata.merge_stamped(
            items.iter().map(|(name, (value, time))| (name.as_bytes(), value.as_bytes(), *time)),
        );
        metadata.0.retain(|_, (value, time)| !value.is_empty() || *time >= cutoff);
        if metadata == stored {
            // An older release may have stored a target, and no bookmark.
            self.follow_sync_target(&metadata)
        } else {
            self.save_metadata(&metadata)
        }
    }

    pub(crate) fn clear_metadata(&mut self, time: Timestamp) -> Result<()> {
        let metadata = Metadata::load(self.txn.view(), self.listing.number)?;
        let mut blanks: Headers = metadata.0.keys().map(|name| (name, "")).collect();
        KEPT_BY_DELETE.into_iter().for_each(|name| blanks.remove(name));
        self.set_own_metadata(&blanks, time)
    }

    /// For items that no client's limits apply to.
    pub(crate) fn set_own_metadata(&mut self, items: &Headers, time: Timestamp) -> Result<()> {
        let mut metadata = Metadata::load(self.txn.view(), self.listing.number)?;
        if metadata.merge(items, time) { self.save_metadata(&metadata) } else { Ok(()) }
    }

    pub(crate) fn save_metadata(&mut self, metadata: &Metadata) -> Result<()> {
        self.listing.announced = None;
        self.follow_sync_target(metadata)?;
        self.txn.put(Table::Metadata, &self.listing.number.to_be_bytes(), &metadata.encode())
    }
}
