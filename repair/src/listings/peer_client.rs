//! Requests to one device's container or account server, and how they fail.

use bytes::Bytes;
use spinetail_client::internal::exchange_limit;
use spinetail_client::{Pool, RequestError, Timeouts, backend_target};
use spinetail_index::IndexError;
use spinetail_index::wire::WireError;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::shard::RangeError;
use spinetail_protocol::{Headers, NameHash, Partition, Status, header};
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

#[derive(Debug, thiserror::Error)]
pub(super) enum ReplicateError {
    #[error(transparent)]
    NoReply(#[from] RequestError),
    #[error("it was silent earlier in this pass")]
    Skipped,
    #[error("it answered {0}: {1:?}")]
    Refused(Status, String),
    #[error("its reply makes no sense: {0}")]
    BadReply(#[from] WireError),
    #[error("its shard ranges make no sense: {0}")]
    BadRanges(#[from] RangeError),
    #[error(transparent)]
    Index(#[from] IndexError),
}

impl ReplicateError {
    pub(super) fn is_unmounted(&self) -> bool {
        matches!(self, Self::Refused(Status::INSUFFICIENT_STORAGE, _))
    }
}

pub(super) struct PeerClient<'a> {
    pub pool: &'a Pool,
    pub peer: &'a RingDevice,
    pub timeouts: Timeouts,
}

impl PeerClient<'_> {
    pub(super) async fn replicate(
        &self,
        partition: Partition,
        hash: NameHash,
        json: String,
    ) -> Result<Bytes, ReplicateError> {
        let target = backend_target(&self.peer.name, partition, &[&hash.to_string()]);
        let headers = Headers::new().with(header::CONTENT_TYPE, "application/json");
        self.request(RequestHead::new(Method::Replicate, target, headers), json.into()).await
    }

    pub(super) async fn request(
        &self,
        head: RequestHead,
        body: Bytes,
    ) -> Result<Bytes, ReplicateError> {
        let server = &self.peer.replication_address;
        let timeouts = self.timeouts;
        let request = self.pool.request(server, head, body, timeouts);
        let reply = clock::timeout(exchange_limit(timeouts), request).await;
        let reply = reply
            .ok_or_else(|| RequestError { server: server.clone(), source: NetError::TimedOut })??;
        if reply.status.is_success() {
            return Ok(reply.body);
        }
        let reason = String::from_utf8_lossy(&reply.body[..reply.body.len().min(200)]);
        Err(ReplicateError::Refused(reply.status, reason.into()))
    }
}
