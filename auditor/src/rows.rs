//! Takes a row out of a container's listing, with no object server involved.

use bytes::Bytes;
use futures::future::join_all;
use spinetail_client::backend_target;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, ObjectName, PolicyIndex, Status, Timestamp, header};
use spinetail_ring::{RingDevice, RingId};
use spinetail_store::PendingUpdate;

use crate::Peers;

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
pub(crate) enum Reach {
    All,
    /// Replication will bring it to the others.
    Most,
    Few,
}

impl Peers<'_> {
    pub(crate) async fn deliver(&self, update: &PendingUpdate) -> Reach {
        let Ok(ring) = self.rings.ring(RingId::Container) else { return Reach::Few };
        let name = &update.name;
        let partition =
            ring.partition(&self.rings.conf().salt.hash(&[name.account(), name.container()]));
        let send = async |device: &RingDevice| {
            let head = RequestHead::new(
                update.method,
                backend_target(&device.name, partition, &[&name.as_str()[1..]]),
                update.headers.clone(),
            );
            let reply = self
                .pool
                .request(&device.replication_address, head, Bytes::new(), self.timeouts)
                .await;
            // A replica that has no such container has no such row.
            reply.is_ok_and(|reply| reply.status.is_success() || reply.status == Status::NOT_FOUND)
        };
        let outcomes = join_all(ring.primaries(partition).into_iter().map(send)).await;
        match outcomes.iter().filter(|&&is_done| is_done).count() {
            done if done <= outcomes.len() / 2 => Reach::Few,
            done if done < outcomes.len() => Reach::Most,
            _ => Reach::All,
        }
    }
}
