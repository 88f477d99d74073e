//! Entries for the queue of Swift's expirer. They are written only with `expirer_queue` on, for
//! clusters whose stock container servers can't expire a row themselves.

use spinetail_protocol::expirer_queue::QueueLayout;
use spinetail_protocol::header::{self, CONTENT_LENGTH, TIMESTAMP};
use spinetail_protocol::http::Method;
use spinetail_protocol::{Deadline, Digest, Headers, ObjectName, Timestamp};
use spinetail_ring::RingId;
use spinetail_store::PendingUpdate;

use super::container_update::{Route, deliver_or_save};
use super::target::ObjectTarget;
use crate::server::http::Response;

const ROUTE: Route = Route {
    hosts: "X-Delete-At-Host",
    devices: "X-Delete-At-Device",
    partition: "X-Delete-At-Partition",
};

fn entry(
    target: &ObjectTarget<'_>,
    method: Method,
    timestamp: Timestamp,
    deadline: Deadline,
) -> Option<PendingUpdate> {
    let queue = &target.server.expirer.queue;
    let account = queue.account(&target.core.node.swift().constraints);
    // The hosts that the proxy chose are those of the container that it names.
    let chosen = target.headers.parsed("X-Delete-At-Container").filter(|_| method == Method::Put);
    let container = chosen.unwrap_or(queue.container(deadline, target.key.hash)).to_string();
    let name = ObjectName::new(
        &account,
        &container,
        &format!("{deadline}-{}", &target.name.as_str()[1..]),
    )?;
    Some(PendingUpdate::new(
        method,
        name,
        Headers::new().with(header::POLICY_INDEX, "0").with_display(TIMESTAMP, timestamp),
    ))
}

/// A sender that doesn't know of `expiring_objects_account_name` names the servers of the usual
/// account's container. The updater then finds the right ones.
fn is_routed_to_its_container(target: &ObjectTarget<'_>, entry: &PendingUpdate) -> bool {
    if target.server.expirer.queue.name() == QueueLayout::default().name() {
        return true;
    }
    let node = &target.core.node;
    let hash = node.swift().salt.hash(&[entry.name.account(), entry.name.container()]);
    let partition = node.rings.ring(RingId::Container).map(|ring| ring.partition(&hash));
    partition.is_ok_and(|partition| target.headers.parsed(ROUTE.partition) == Some(partition))
}

/// Brings the queue in line with a write that changes the deadline from `old` to `new`, which
/// comes with the metadata of the object's data.
pub(super) async fn update(
    target: &ObjectTarget<'_>,
    timestamp: Timestamp,
    old: Option<Deadline>,
    new: Option<(Deadline, &Headers)>,
) -> Result<(), Response> {
    if !target.core.config().expirer_queue || target.is_replication() {
        return Ok(());
    }
    if let Some((deadline, data)) = new.filter(|_| target.headers.contains(ROUTE.hosts))
        && let Some(mut update) = entry(target, Method::Put, timestamp, deadline)
    {
        let bytes: u64 = data.parsed(CONTENT_LENGTH).unwrap_or(0);
        update.headers.extend([
            (header::ROW_SIZE, "0".to_owned()),
            (header::ROW_ETAG, Digest::of("").to_string()),
            (header::ROW_CONTENT_TYPE, format!("text/plain;swift_expirer_bytes={bytes}")),
            (
                header::ROW_CONTENT_TYPE_TIMESTAMP,
                data.parsed(TIMESTAMP).unwrap_or(timestamp).to_string(),
            ),
        ]);
        let route = is_routed_to_its_container(target, &update).then_some(ROUTE);
        Box::pin(deliver_or_save(target, update, route)).await?;
    }
    let may_clean =
        target.headers.get("X-Backend-Clean-Expiring-Object-Queue").is_none_or(header::is_true);
    if let Some(superseded) =
        old.filter(|&old| may_clean && Some(old) != new.map(|(deadline, _)| deadline))
        && let Some(update) = entry(target, Method::Delete, timestamp, superseded)
    {
        Box::pin(deliver_or_save(target, update, None)).await?;
    }
    Ok(())
}
