//! The entry that a write with a deadline leaves in its device's expiry index.

use spinetail_protocol::Deadline;
use spinetail_store::ExpiryEntry;

use super::target::ObjectTarget;

/// The object is stored by now, and the scrub would find its deadline, so failure is only logged.
pub(super) async fn update(
    target: &ObjectTarget<'_>,
    old: Option<Deadline>,
    new: Option<Deadline>,
) {
    if new.is_none() {
        return;
    }
    let policy = target.policy.index;
    let key = target.key;
    let entry = |at| ExpiryEntry { at, policy, partition: key.partition, hash: key.hash };
    let [old, new] = [old, new].map(|deadline| Vec::from_iter(deadline.map(entry)));
    let replace = target.with_store(async |store| store.expiry_index().replace(old, new).await);
    if let Ok(Err(error)) = Box::pin(replace).await {
        tracing::warn!(
            "only the scrub will find the deadline of {:?}: {error}",
            target.name.as_str()
        );
    }
}
