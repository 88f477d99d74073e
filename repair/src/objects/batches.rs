//! Lists a sync set's items under some suffixes, in batches that each fill one session.

use std::slice::Chunks;

use spinetail_protocol::{Partition, Suffix};
use spinetail_store::{Engine, StoreError};

use super::sync_set::{SyncItem, SyncSet};

pub(super) const SUFFIXES_PER_LISTING: usize = 256;
/// A session takes no further suffixes once it has this many offers.
const OFFERS_PER_SESSION: usize = 8192;

pub(super) struct Batches<'a> {
    engine: &'a dyn Engine,
    partition: Partition,
    sync_set: SyncSet,
    suffixes: Chunks<'a, Suffix>,
}

impl<'a> Batches<'a> {
    pub(super) fn new(
        engine: &'a dyn Engine,
        partition: Partition,
        sync_set: SyncSet,
        suffixes: &'a [Suffix],
    ) -> Self {
        Self { engine, partition, sync_set, suffixes: suffixes.chunks(SUFFIXES_PER_LISTING) }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Vec<SyncItem>>, StoreError> {
        let mut items = Vec::new();
        while items.len() < OFFERS_PER_SESSION
            && let Some(suffixes) = self.suffixes.next()
        {
            let objects = self.engine.list_versions(self.partition, suffixes.into()).await?;
            items.extend(objects.into_iter().filter_map(|object| self.sync_set.item(object)));
        }
        Ok((!items.is_empty()).then_some(items))
    }
}
