//! Tombstones for many objects at once. They are checked against the index alone, and share one
//! request to the log.

use spinetail_runtime::give_way;

use super::engine::PackedEngine;
use super::index::KnownRow;
use super::log::Priority;
use super::upload::edit_adding;
use crate::device::active_writes::ActiveWrites;
use crate::engine::ExpiryRequest;
use crate::error::StoreError;
use crate::object::{FragmentSelector, Resolution};

impl PackedEngine {
    pub(super) async fn write_tombstones(
        &self,
        writes: &ActiveWrites,
        requests: Vec<ExpiryRequest>,
    ) -> Result<Vec<bool>, StoreError> {
        let mut edits = Vec::new();
        let mut rows = Vec::new();
        for request in &requests {
            give_way().await;
            let key = self.key(request.key);
            rows.push((key, self.known_row(key).await?));
            edits.push((
                key,
                edit_adding(key, request.version(), &request.metadata(), Default::default()),
            ));
        }
        // Nothing waits from here until the request is queued, so no write can slip in between.
        let is_due = |(request, (key, known)): (&ExpiryRequest, (_, KnownRow))| {
            let found = Resolution::of(&known.row.versions(), &FragmentSelector::default());
            !writes.contains(request.key.hash)
                && self.0.store.index.is_unchanged(key, &known.row, known.epoch)
                && request.applies_to(&found)
        };
        let is_expired: Vec<_> = requests.iter().zip(rows).map(is_due).collect();
        let edits = edits.into_iter().zip(&is_expired).filter_map(|(edit, it)| it.then_some(edit));
        self.submit(edits.collect(), Priority::Delete).await.map(|()| is_expired)
    }
}
