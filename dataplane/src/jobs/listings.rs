//! The replication of listings, and the `reconcile` job.

use std::sync::Arc;

use spinetail_index::Index;
use spinetail_protocol::constraints::Tier;
use spinetail_repair::{ListingReplicator, MisplacedQueue, PassReport, Reconciler};
use spinetail_ring::RingId;

use super::clients::job_client;
use super::visits::{Scope, on_each_device, visit_index};
use crate::config::ServerConfig;
use crate::device::Device;
use crate::state::Core;

fn misplaced_queue(core: &Core, server: &ServerConfig) -> MisplacedQueue {
    MisplacedQueue { client: job_client(core, server.listings.replicator.timeouts) }
}

pub(super) async fn replicate(core: &Core, server: &ServerConfig) -> PassReport {
    let tier = server.tier;
    let id = if tier == Tier::Account { RingId::Account } else { RingId::Container };
    let ring = match core.node.rings.ring(id) {
        Ok(ring) => ring,
        Err(error) => return PassReport::skip(error),
    };
    let own: Vec<_> = ring.devices().filter(|device| core.node.has_device(tier, device)).collect();
    if own.is_empty() {
        let name = tier.name();
        tracing::warn!(
            "the {name} ring has no device at {}, so no {name} is replicated",
            server.bind
        );
    }
    let options = &server.listings.replicator;
    let misplaced = misplaced_queue(core, server);
    let replicator = ListingReplicator::new(&core.pool, tier, &ring, options, misplaced);
    let skip_if_used = async |device: &str, index: &Index| {
        if index.addresses(tier, None).await?.is_empty() {
            return Ok(PassReport::default());
        }
        let name = tier.name();
        let bind = server.bind;
        Ok(PassReport::skip(format_args!(
            "{device} holds {name}s, but the {name} ring does not have it at {bind}; add it with \
             weight 0 until it has drained, or unmount it"
        )))
    };
    let replicate = async |device: Arc<Device>| {
        // A device that we can't find in the ring might take itself for a handoff of its own
        // listings.
        let Some(ring_device) = own.iter().find(|it| it.name == device.name.as_str()) else {
            return visit_index(core, server, &device, Scope::Local, &skip_if_used).await;
        };
        let pass = async |_: &str, index: &Index| replicator.run(ring_device, index).await;
        visit_index(core, server, &device, Scope::Peers, &pass).await
    };
    on_each_device(core, server, replicate).await
}

pub(super) async fn reconcile(core: &Core, server: &ServerConfig) -> PassReport {
    let reconciler = Reconciler {
        queue: &misplaced_queue(core, server),
        is_own: &|device| core.node.has_device(Tier::Container, device),
        concurrency: server.listings.reconciler_concurrency,
        reclaim_age: server.reclaim_age,
    };
    reconciler.run().await.into()
}
