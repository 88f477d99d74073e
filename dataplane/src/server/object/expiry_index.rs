//! The entry that a write with a deadline leaves in its device's expiry index.

use spinetail_protocol::Deadline;
use spinetail_store::{ExpiryEntry, ObjectStore, StoreError};

use super::target::ObjectTarget;
use crate::server::http::Response;

/// Runs `write`, which changes the object's deadline from `old` to `new`, and indexes that
/// meanwhile.
pub(super) async fn record(
    target: &ObjectTarget<'_>,
    old: Option<Deadline>,
    new: Option<Deadline>,
    write: impl Future<Output = Result<(), StoreError>>,
) -> Result<(), Response> {
    let Some(new) = new else { return Ok(write.await?) };
    let policy = target.policy.index;
    let key = target.key;
    let entry = |at| ExpiryEntry { at, policy, partition: key.partition, hash: key.hash };
    let record = async |store: &ObjectStore| {
        store.expiry_index().record(old.map(entry), entry(new), write).await
    };
    Ok(Box::pin(target.with_store(record)).await??)
}
