//! The reminder that a write with a deadline leaves on its device's agenda.

use spinetail_protocol::Deadline;
use spinetail_store::ExpiryEntry;

use super::target::Target;

/// The object is stored by now, and the scrub would find its deadline, so failure is only logged.
pub(super) async fn remind(target: &Target<'_>, old: Option<Deadline>, new: Option<Deadline>) {
    if new.is_none() {
        return;
    }
    let policy = target.policy.index;
    let place = target.place;
    let reminder = |at| ExpiryEntry { at, policy, partition: place.partition, hash: place.hash };
    let [old, new] = [old, new].map(|deadline| Vec::from_iter(deadline.map(reminder)));
    let note = target.on_device(async |device| device.expiry_index().replace(old, new).await);
    if let Ok(Err(error)) = Box::pin(note).await {
        tracing::warn!(
            "only the scrub will find the deadline of {:?}: {error}",
            target.name.as_str()
        );
    }
}
