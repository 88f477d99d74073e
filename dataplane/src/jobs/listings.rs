//! The chores that copy on behalf of listings: their replication, and the `reconcile` job.

use std::pin::pin;

use futures::future::{Either, join_all, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use spinetail_protocol::constraints::Tier;
use spinetail_repair::{ListingReplicator, MisplacedQueue, Reconciler};
use spinetail_ring::RingId;
use spinetail_runtime::Tally;

use super::clients::job_client;
use super::visits::{Reach, visit};
use crate::config::ServerConfig;
use crate::core::Core;

fn misplaced_queue(core: &Core, server: &ServerConfig) -> MisplacedQueue {
    MisplacedQueue { client: job_client(core, server.listings.replicator.timeouts) }
}

pub(super) async fn replicate(core: &Core, server: &ServerConfig) -> Tally {
    let tier = server.tier;
    let ring = match core.node.rings.ring(if tier == Tier::Account {
        RingId::Account
    } else {
        RingId::Container
    }) {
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
    // A drive that we can't find in the ring might take itself for a handoff of its own listings.
    let drives = core.drives(server).await;
    let known = drives
        .iter()
        .filter_map(|drive| Some((*own.iter().find(|it| it.name == drive.name.as_str())?, drive)));
    let openings = known.map(async |(device, drive)| {
        let open = async || drive.existing_listings(tier).await.map_err(|error| error.to_string());
        (device, drive, visit(core, server, (drive, Reach::Peers), open).await.and_then(|it| it))
    });
    let (mut tally, mut devices, mut stalls) =
        (Tally::default(), Vec::new(), FuturesUnordered::new());
    for (device, drive, opened) in join_all(openings).await {
        match opened {
            Ok(Some(index)) => {
                devices.push((device, index));
                stalls.push(drive.pulse.stall().map(|()| &drive.name));
            }
            Ok(None) => {}
            Err(error) => tally += Tally::failure(error),
        }
    }
    let (options, misplaced) = (&server.listings.replicator, &misplaced_queue(core, server));
    let replicator = ListingReplicator { pool: &core.pool, tier, ring: &ring, options, misplaced };
    // The next pass goes without a device that has stalled.
    match select(pin!(replicator.run(&devices)), stalls.next()).await {
        Either::Left((replicated, _)) => tally + replicated,
        Either::Right((Some(name), _)) => {
            tally + Tally::failure(format_args!("{name} does not answer"))
        }
        Either::Right((None, replicated)) => tally + replicated.await,
    }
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
