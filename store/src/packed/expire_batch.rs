//! Tombstones for many objects at once: the index alone judges them, and they share one request to the log.

use spinetail_runtime::give_way;

use super::PackedEngine;
use super::log::Priority;
use super::upload::addition;
use crate::writes::Writes;
use crate::{ExpiryRequest, FragmentSelector, Resolution, StoreError};

impl PackedEngine {
    pub(super) async fn bury_all(
        &self,
        writes: &Writes,
        burials: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        let mut edits = Vec::new();
        for burial in &burials {
            give_way().await;
            let key = self.key(burial.place);
            // This brings the row into memory.
            self.row(key).await?;
            edits.push((
                key,
                addition(key, burial.version(), &burial.metadata(), Default::default()),
            ));
        }
        // Nothing waits from here until the request is queued, so no write can slip in between.
        let is_due = |(burial, &(key, _)): (&ExpiryRequest, &(_, _))| {
            !writes.contains(burial.place.hash)
                && self.0.shelf.index.peek(key).is_some_and(|row| {
                    burial
                        .applies_to(&Resolution::of(&row.versions(), &FragmentSelector::default()))
                })
        };
        let is_buried: Vec<_> = burials.iter().zip(&edits).map(is_due).collect();
        let edits = edits.into_iter().zip(&is_buried).filter_map(|(edit, it)| it.then_some(edit));
        self.submit(edits.collect(), Priority::Delete, None).await.map(|()| is_buried)
    }
}
