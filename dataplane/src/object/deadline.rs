//! What a write owes to expiry: to hold it off while under way, and to leave a reminder afterwards.

use spinetail_protocol::Deadline;
use spinetail_store::{Reminder, Reprieve};

use super::target::Target;
use crate::http::Response;

/// Keeps the object from being reaped until the result is dropped. Even where this device has
/// nothing that expires, a stale replica may, and will ask.
pub(super) async fn reprieve(target: &Target<'_>) -> Result<Reprieve, Response> {
    target.on_device(async |device| device.reprieve(target.place.hash)).await
}

/// The object is stored by now, and the scrub would find its deadline, so failure is only logged.
pub(super) async fn remind(target: &Target<'_>, old: Option<Deadline>, new: Option<Deadline>) {
    if new.is_none() {
        return;
    }
    let (policy, place) = (target.policy.index, target.place);
    let reminder = |at| Reminder { at, policy, partition: place.partition, hash: place.hash };
    let [old, new] = [old, new].map(|deadline| Vec::from_iter(deadline.map(reminder)));
    let note = target.on_device(async |device| device.agenda().replace(old, new).await);
    if let Ok(Err(error)) = Box::pin(note).await {
        tracing::warn!(
            "only the scrub will find the deadline of {:?}: {error}",
            target.name.as_str()
        );
    }
}
