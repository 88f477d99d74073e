//! Takes a row out of a container's listing, with no object server involved.

use bytes::Bytes;
use futures::future::join_all;
use spinetail_client::internal::object_request;
use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, ObjectName, PolicyIndex, Status, Timestamp, header};
use spinetail_ring::{RingDevice, RingId};
use spinetail_store::PendingUpdate;

use crate::peers::Peers;

pub(crate) fn row_deletion(
    name: &ObjectName,
    policy: PolicyIndex,
    timestamp: Timestamp,
) -> PendingUpdate {
    let headers = Headers::new()
        .with_display(header::TIMESTAMP, timestamp)
        .with_display(header::POLICY_INDEX, policy);
    PendingUpdate::new(Method::Delete, name.clone(), headers)
}

/// How many of a container's primaries took an update.
#[derive(PartialEq, Eq)]
pub(crate) enum Delivered {
    All,
    /// Replication will bring it to the others.
    Most,
    Few,
}

impl Peers<'_> {
    pub(crate) async fn deliver(&self, update: &PendingUpdate) -> Delivered {
        let Ok(ring) = self.rings.ring(RingId::Container) else { return Delivered::Few };
        let name = &update.name;
        let partition =
            ring.partition(&self.rings.conf().salt.hash(&[name.account(), name.container()]));
        let send = async |device: &RingDevice| {
            let headers = update.headers.clone();
            let head = object_request(update.method, &device.name, partition, name, headers);
            Some(self.request(device, head, Bytes::new()).await?.status)
        };
        let statuses = join_all(ring.primaries(partition).into_iter().map(send)).await;
        // A 404 counts as done only if another primary stored the tombstone, or if no primary has
        // the container. Otherwise replication could still bring the row.
        let is_settled = statuses.iter().flatten().any(|status| status.is_success())
            || statuses.iter().all(|status| *status == Some(Status::NOT_FOUND));
        let is_done =
            |status: &&Status| status.is_success() || (is_settled && **status == Status::NOT_FOUND);
        match statuses.iter().flatten().filter(is_done).count() {
            done if done <= statuses.len() / 2 => Delivered::Few,
            done if done < statuses.len() => Delivered::Most,
            _ => Delivered::All,
        }
    }
}
