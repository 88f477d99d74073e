//! The `sync` job's tasks for zones.

use std::time::Duration;

use futures::future::join_all;
use spinetail_index::Index;
use spinetail_repair::PassReport;
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;
use spinetail_sync::{Announcer, PeerZone};

use super::clients::{patient_client, peer_client};
use super::pass::Pass;
use super::visit::{Scope, Visit};
use crate::config::{Peer, ServerConfig};
use crate::state::Core;
use crate::telemetry::job_metrics::SYNC_LAG;

pub(super) const LAG_INTERVAL: Duration = Duration::from_secs(15);

pub(super) async fn announce(pass: &Pass<'_>) -> PassReport {
    if pass.core.config().zones.peers.is_empty() {
        return PassReport::default();
    }
    let announce = async |visit: &Visit<'_>, index: &Index| {
        let Visit { core, server, .. } = *visit;
        let config = core.config();
        let peers: Vec<_> = config.zones.peers.iter().map(|peer| peer.name.as_str()).collect();
        let client = &patient_client(core, server.deletion.sync_timeouts);
        let is_handoff = &visit.handoff_test();
        Announcer {
            client,
            peers: &peers,
            tier: server.tier,
            reclaim_age: server.reclaim_age,
            is_handoff,
        }
        .run(index)
        .await
    };
    pass.on_each_index(Scope::Peers, announce).await
}

/// Concurrently, so that a zone which is down holds up no other.
async fn on_each_peer(
    core: &Core,
    server: &ServerConfig,
    task: impl AsyncFn(PeerZone<'_>) -> Tally,
) -> PassReport {
    let zones = &core.config().zones;
    let options = &server.deletion;
    let local = &patient_client(core, options.sync_timeouts);
    let follow = async |peer: &Peer| match peer_client(core, peer, options.sync_timeouts).await {
        Ok(remote) => {
            let concurrency = options.sync_concurrency;
            let reclaim_age = server.reclaim_age;
            task(PeerZone {
                zone: &zones.name,
                local,
                peer: &peer.name,
                remote: &remote,
                concurrency,
                reclaim_age,
            })
            .await
            .into()
        }
        Err(error) => PassReport::skip(error),
    };
    join_all(zones.peers.iter().map(follow)).await.into_iter().sum()
}

pub(super) async fn pull(pass: &Pass<'_>) -> PassReport {
    let Pass { core, server, .. } = *pass;
    let is_own = |device: &RingDevice| core.node.has_device(server.tier, device);
    on_each_peer(core, server, async |peer_zone| peer_zone.pull(&is_own).await).await
}

/// This is a task separate from the copying, whose passes can take hours.
pub(super) async fn measure_lag(pass: &Pass<'_>) -> PassReport {
    let Pass { core, server, .. } = *pass;
    let peers = &core.config().zones.peers;
    SYNC_LAG.retain(|labels| peers.iter().any(|peer| peer.name == labels[0]));
    let is_own = |device: &RingDevice| core.node.has_device(server.tier, device);
    let measure = async |peer_zone: PeerZone<'_>| {
        match peer_zone.lag(&is_own).await.map(|lag| lag.since) {
            Ok(None) => SYNC_LAG.set(&[peer_zone.peer], 0.0),
            Ok(Some(since)) => SYNC_LAG.set_since(&[peer_zone.peer], since),
            // Whatever has happened there since is unknown here.
            Err(_) => SYNC_LAG.let_grow(&[peer_zone.peer]),
        }
        Tally::default()
    };
    on_each_peer(core, server, measure).await
}
