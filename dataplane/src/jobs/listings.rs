//! The replication of listings, and the `reconcile` job.

use spinetail_index::{Index, IndexError};
use spinetail_protocol::constraints::Tier;
use spinetail_repair::{ListingLimits, ListingReplicator, MisplacedQueue, PassReport, Reconciler};
use spinetail_ring::RingId;

use super::clients::job_client;
use super::pass::Pass;
use super::visit::{Scope, Visit};
use crate::config::ServerConfig;
use crate::state::Core;

fn misplaced_queue(core: &Core, server: &ServerConfig) -> MisplacedQueue {
    MisplacedQueue { client: job_client(core, server.listings.replicator.timeouts) }
}

fn ring_id(tier: Tier) -> RingId {
    if tier == Tier::Account { RingId::Account } else { RingId::Container }
}

pub(super) async fn replicate(pass: &Pass<'_>) -> PassReport {
    let Pass { core, server, .. } = *pass;
    let ring = match core.node.rings.ring(ring_id(server.tier)) {
        Ok(ring) => ring,
        Err(error) => return PassReport::skip(error),
    };
    if !ring.devices().any(|device| core.node.has_device(server.tier, device)) {
        let name = server.tier.name();
        tracing::warn!(
            "the {name} ring has no device at {}, so no {name} is replicated",
            server.bind
        );
    }
    let limits = ListingLimits::new(&server.listings.replicator);
    pass.on_each_device(async move |visit| replicate_device(visit, &limits).await).await
}

async fn replicate_device(visit: &Visit<'_>, limits: &ListingLimits) -> PassReport {
    let Visit { core, server, .. } = *visit;
    let ring = match core.node.rings.ring(ring_id(server.tier)) {
        Ok(ring) => ring,
        Err(error) => return PassReport::skip(error),
    };
    // A device that we can't find in the ring might take itself for a handoff of its own listings.
    let Some(ring_device) = ring.devices().find(|entry| visit.is_this_device(entry)) else {
        return visit
            .with_index(Scope::Local, async |index| skip_if_used(visit, index).await)
            .await;
    };
    if visit.is_repeat {
        limits.forget_silent_peers();
    }
    let options = &server.listings.replicator;
    let misplaced = misplaced_queue(core, server);
    let replicator =
        ListingReplicator::new(&core.pool, server.tier, &ring, options, misplaced, limits);
    visit.with_index(Scope::Peers, async |index| replicator.run(ring_device, index).await).await
}

async fn skip_if_used(visit: &Visit<'_>, index: &Index) -> Result<PassReport, IndexError> {
    let tier = visit.server.tier;
    if index.addresses(tier, None).await?.is_empty() {
        return Ok(PassReport::default());
    }
    let device = visit.device_name();
    let name = tier.name();
    let bind = visit.server.bind;
    Ok(PassReport::skip(format_args!(
        "{device} holds {name}s, but the {name} ring does not have it at {bind}; add it with \
         weight 0 until it has drained, or unmount it"
    )))
}

pub(super) async fn reconcile(pass: &Pass<'_>) -> PassReport {
    let Pass { core, server, .. } = *pass;
    let reconciler = Reconciler {
        queue: &misplaced_queue(core, server),
        is_own: &|device| core.node.has_device(Tier::Container, device),
        concurrency: server.listings.reconciler_concurrency,
        reclaim_age: server.reclaim_age,
    };
    reconciler.run().await.into()
}
