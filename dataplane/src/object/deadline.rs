//! What a write owes to expiry: to hold it off while under way, and to leave a reminder afterwards.

use spinetail_protocol::Deadline;
use spinetail_store::{Found, Reminder, Reprieve};

use super::target::Target;
use crate::http::Response;

/// Keeps the object that was found from being reaped until the result is dropped.
pub(super) async fn reprieve(
    target: &Target<'_>,
    found: &Found,
) -> Result<Option<Reprieve>, Response> {
    match found {
        Found::Object(object, _) if object.deadline.is_some() => {
            target.on_device(async |device| Some(device.reprieve(target.place.hash))).await
        }
        _ => Ok(None),
    }
}

/// The object is stored by now, and the scrub would find its deadline, so failure is only logged.
pub(super) async fn remind(target: &Target<'_>, deadline: Option<Deadline>) {
    let Some(at) = deadline else { return };
    let reminder = Reminder {
        at,
        policy: target.policy.index,
        partition: target.place.partition,
        hash: target.place.hash,
    };
    if let Ok(Err(error)) = target
        .on_device(async |device| device.agenda().replace(Vec::new(), vec![reminder]).await)
        .await
    {
        tracing::warn!(
            "only the scrub will find the deadline of {:?}: {error}",
            target.name.as_str()
        );
    }
}
