//! The chores that copy on behalf of listings: their replication, and the `reconcile` job.

use std::sync::Arc;

use futures::future::join_all;
use spinetail_index::Index;
use spinetail_protocol::constraints::Tier;
use spinetail_repair::{ListingReplicator, MisplacedQueue, Reconciler};
use spinetail_ring::RingId;
use spinetail_runtime::Tally;

use super::clients::job_client;
use super::visits::{Reach, visit_index};
use crate::config::ServerConfig;
use crate::core::Core;
use crate::drives::Drive;

fn misplaced_queue(core: &Core, server: &ServerConfig) -> MisplacedQueue {
    MisplacedQueue { client: job_client(core, server.listings.replicator.timeouts) }
}

pub(super) async fn replicate(core: &Core, server: &ServerConfig) -> Tally {
    let tier = server.tier;
    let id = if tier == Tier::Account { RingId::Account } else { RingId::Container };
    let ring = match core.node.rings.ring(id) {
        Ok(ring) => ring,
        Err(error) => return Tally::failure(error),
    };
    let own: Vec<_> = ring.devices().filter(|device| core.node.has_device(tier, device)).collect();
    if own.is_empty() {
        let name = tier.name();
        tracing::warn!(
            "the {name} ring has no device at {}, so no {name} is replicated",
            server.bind
        );
    }
    let (options, misplaced) = (&server.listings.replicator, misplaced_queue(core, server));
    let replicator = ListingReplicator::new(&core.pool, tier, &ring, options, misplaced);
    let replicate = async |drive: Arc<Drive>| {
        // A drive that we can't find in the ring might take itself for a handoff of its own listings.
        let Some(device) = own.iter().find(|it| it.name == drive.name.as_str()) else {
            return Tally::default();
        };
        let pass = async |_: &str, index: &Index| replicator.run(device, index).await;
        visit_index(core, server, (&drive, Reach::Peers), &pass).await
    };
    join_all(core.drives(server).await.into_iter().map(replicate)).await.into_iter().sum()
}

pub(super) async fn reconcile(core: &Core, server: &ServerConfig) -> Tally {
    let reconciler = Reconciler {
        queue: &misplaced_queue(core, server),
        is_own: &|device| core.node.has_device(Tier::Container, device),
        concurrency: server.listings.reconciler_concurrency,
        reclaim_age: server.reclaim_age,
    };
    reconciler.run().await
}
