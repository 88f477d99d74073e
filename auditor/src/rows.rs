//! Takes a row out of a container's listing, with no object server involved.

use bytes::Bytes;
use futures::future::join_all;
use spinetail_client::Reply;
use spinetail_client::internal::{ACCEPT_REDIRECTS, object_request, redirect_of};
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
    /// Follows one redirect. The shard keeps the row even if it has been superseded in turn.
    pub(crate) async fn deliver(&self, update: &PendingUpdate) -> Delivered {
        let mut headers = update.headers.clone();
        headers.extend(ACCEPT_REDIRECTS);
        let mut replies = self.send_row(update.method, &update.name, &headers).await;
        if let Some((_, shard)) = replies.iter().flatten().filter_map(redirect_of).max()
            && let Some(row) = ObjectName::parse(&format!("/{shard}/{}", update.name.object()))
        {
            replies = self.send_row(update.method, &row, &update.headers).await;
        }
        let statuses = Vec::from_iter(replies.iter().map(|it| it.as_ref().map(|it| it.status)));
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

    /// The reply of each primary of the row's container.
    async fn send_row(
        &self,
        method: Method,
        row: &ObjectName,
        headers: &Headers,
    ) -> Vec<Option<Reply>> {
        let Ok(ring) = self.rings.ring(RingId::Container) else { return Vec::new() };
        let partition =
            ring.partition(&self.rings.conf().salt.hash(&[row.account(), row.container()]));
        let send = async |device: &RingDevice| {
            let head = object_request(method, &device.name, partition, row, headers.clone());
            self.request(device, head, Bytes::new()).await
        };
        join_all(ring.primaries(partition).into_iter().map(send)).await
    }
}
