//! Asks a container's other primaries whether it is sharded, before a PUT creates a replica of it.
//!
//! Nothing in the PUT tells, and a new replica of a sharded container would list it as empty.

use std::future::ready;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use spinetail_client::{Timeouts, backend_target};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::shard::{self, ShardingState};
use spinetail_protocol::{Headers, PolicyIndex, header};
use spinetail_ring::{RingDevice, RingId};
use spinetail_runtime::clock;

use crate::server::listing::ListingTarget;

/// Well within the proxy's timeout, so that a container can be created while its other primaries hang.
const FIRST_ANSWER_WAIT: Duration = Duration::from_secs(1);
/// How long the other peers get once one has answered. One that hangs delays a PUT by this much.
const STRAGGLER_WAIT: Duration = Duration::from_millis(50);

/// The container's policy, if a peer says that it is sharded.
pub(super) async fn policy_if_sharded(target: &ListingTarget<'_>) -> Option<PolicyIndex> {
    let node = &target.core.node;
    let ring = node.rings.ring(RingId::Container).ok()?;
    let partition = ring.partition(&target.address.hash);
    let timeouts =
        Timeouts { connect: target.server.conn_timeout, silence: target.server.node_timeout };
    let is_other = |peer: &&RingDevice| {
        peer.name != target.device.name.as_str() || !node.is_own(Tier::Container, &peer.address)
    };
    let ask = async |peer: &RingDevice| {
        let path = backend_target(&peer.name, partition, &[target.account, target.container]);
        let head = RequestHead::new(Method::Head, path, Headers::new());
        let reply = target.core.pool.request(&peer.address, head, Bytes::new(), timeouts).await;
        reply.ok().map(|reply| sharded_policy(&reply.headers))
    };
    let requests: FuturesUnordered<_> =
        ring.primaries(partition).into_iter().filter(is_other).map(&ask).collect();
    let mut answers = pin!(requests.filter_map(ready));
    if let Some(policy) = clock::timeout(FIRST_ANSWER_WAIT, answers.next()).await?? {
        return Some(policy);
    }
    clock::timeout(STRAGGLER_WAIT, answers.filter_map(ready).next()).await.flatten()
}

fn sharded_policy(reply: &Headers) -> Option<PolicyIndex> {
    let state: ShardingState = reply.parsed(shard::SHARDING_STATE)?;
    reply.parsed(header::POLICY_INDEX).filter(|_| state.lists_ranges())
}
