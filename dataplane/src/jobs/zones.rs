//! The `sync` job's tasks for zones.

use std::time::Duration;

use futures::future::join_all;
use spinetail_index::Index;
use spinetail_repair::PassReport;
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;
use spinetail_sync::{Announcer, PeerZone};

use super::clients::{patient_client, peer_client};
use super::visits::{Reach, handoff_test, on_each_index};
use crate::config::{Peer, ServerConfig};
use crate::state::Core;
use crate::telemetry::job_metrics::SYNC_LAG;

pub(super) const LAG_INTERVAL: Duration = Duration::from_secs(15);

pub(super) async fn announce(core: &Core, server: &ServerConfig) -> PassReport {
    let peers: Vec<_> =
        core.node.config.zones.peers.iter().map(|peer| peer.name.as_str()).collect();
    if peers.is_empty() {
        return PassReport::default();
    }
    let client = &patient_client(core, server.deletion.sync_timeouts);
    let announce = async |device: &str, index: &Index| {
        let is_handoff = &handoff_test(core, server.tier, device);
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
    on_each_index(core, server, Reach::Peers, announce).await
}

/// Side by side, so that a zone which is down holds up no other.
async fn on_each_link(
    core: &Core,
    server: &ServerConfig,
    task: impl AsyncFn(PeerZone<'_>) -> Tally,
) -> PassReport {
    let zones = &core.node.config.zones;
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

pub(super) async fn pull(core: &Core, server: &ServerConfig) -> PassReport {
    let is_own = |device: &RingDevice| core.node.has_device(server.tier, device);
    on_each_link(core, server, async |link| link.pull(&is_own).await).await
}

/// Apart from the copying, whose passes can take hours.
pub(super) async fn measure_lag(core: &Core, server: &ServerConfig) -> PassReport {
    let peers = &core.node.config.zones.peers;
    SYNC_LAG.retain(|labels| peers.iter().any(|peer| peer.name == labels[0]));
    let is_own = |device: &RingDevice| core.node.has_device(server.tier, device);
    let measure = async |link: PeerZone<'_>| {
        match link.lag(&is_own).await.map(|lag| lag.since) {
            Ok(None) => SYNC_LAG.set(&[link.peer], 0.0),
            Ok(Some(since)) => SYNC_LAG.set_since(&[link.peer], since),
            // Whatever has happened there since is unknown here.
            Err(_) => SYNC_LAG.let_grow(&[link.peer]),
        }
        Tally::default()
    };
    on_each_link(core, server, measure).await
}
