//! Changing a listing's metadata.

use spinetail_protocol::call::StampedMetadata;
use spinetail_protocol::{Headers, Timestamp, shard};

use crate::db::Table;
use crate::edit::batch::Editor;
use crate::error::Result;
use crate::record::metadata::{Metadata, MetadataUpdate};

/// A deleted shard must still know its root.
const KEPT_BY_DELETE: [&str; 4] =
    [shard::QUOTED_ROOT, shard::ROOT, shard::ROOT_INSTANCE, shard::SHARDING];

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
    pub(crate) fn merge_peer_metadata(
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
            // An older release may have stored these items without noting what follows from them.
            self.follow_shard_sysmeta(&metadata);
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
        self.follow_shard_sysmeta(metadata);
        self.follow_sync_target(metadata)?;
        self.txn.put(Table::Metadata, &self.listing.number.to_be_bytes(), &metadata.encode())
    }
}
