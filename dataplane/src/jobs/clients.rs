//! The clients through which tasks reach this zone and others, over the replication network.

use std::sync::Arc;

use spinetail_client::{Client, Timeouts};
use spinetail_ring::Rings;

use crate::config::Peer;
use crate::state::Core;

fn client_of(core: &Core, rings: Arc<Rings>, timeouts: Timeouts) -> Client {
    // Servers are in the order account, container, object, and the last knows the queue best.
    let queue = core.config().servers.last().map(|server| server.expirer.queue.clone());
    Client::new(rings, core.pool.clone())
        .on_replication_network()
        .with_timeouts(timeouts)
        .with_expirer_queue(queue.unwrap_or_default())
}

/// A client that soon gives up on a slow server, if others can answer instead.
pub(super) fn job_client(core: &Core, timeouts: Timeouts) -> Client {
    client_of(core, core.node.rings.clone(), timeouts)
}

/// A client that waits for every server, except those that have hung recently.
pub(super) fn patient_client(core: &Core, timeouts: Timeouts) -> Client {
    job_client(core, timeouts).with_patience(timeouts.silence)
}

/// As [`patient_client`], for another zone.
pub(super) async fn peer_client(
    core: &Core,
    peer: &Peer,
    timeouts: Timeouts,
) -> anyhow::Result<Client> {
    let node = core.node.clone();
    let peer = peer.clone();
    let rings = core.node.workers.run(move || node.peer_rings.current(&peer)).await?;
    Ok(client_of(core, rings, timeouts).with_patience(timeouts.silence))
}
