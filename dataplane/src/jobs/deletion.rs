//! The `reap` and `gc` jobs.

use futures::future::try_join_all;
use spinetail_auditor::{Collector, Reaper};
use spinetail_client::Client;
use spinetail_index::Index;
use spinetail_repair::{PassReport, enlist_retired};

use super::clients::{patient_client, peer_client};
use super::visits::{Scope, is_handoff_on, is_this_device, on_each_index};
use crate::config::ServerConfig;
use crate::state::Core;

async fn peer_clients(core: &Core, server: &ServerConfig) -> anyhow::Result<Vec<Client>> {
    let config = core.config();
    let peers = config.zones.peers.iter();
    try_join_all(peers.map(|peer| peer_client(core, peer, server.deletion.sync_timeouts))).await
}

pub(super) async fn reap(core: &Core, server: &ServerConfig) -> PassReport {
    let peers = match peer_clients(core, server).await {
        Ok(peers) => peers,
        Err(error) => return PassReport::skip(error),
    };
    let client = patient_client(core, server.deletion.reaper_timeouts);
    let reaper = Reaper::new(&client, &peers, server.deletion.reaper);
    let reap = async |name: &str, index: &Index| {
        reaper.run(index, &is_this_device(core, server.tier, name)).await
    };
    on_each_index(core, server, Scope::Peers, reap).await
}

pub(super) async fn enlist(core: &Core, server: &ServerConfig) -> PassReport {
    let client = patient_client(core, server.deletion.collector_timeouts);
    let enlist = async |device: &str, index: &Index| {
        enlist_retired(&client, index, &is_handoff_on(core, server.tier, device)).await
    };
    on_each_index(core, server, Scope::Peers, enlist).await
}

pub(super) async fn collect(core: &Core, server: &ServerConfig) -> PassReport {
    let (peers, report) = match peer_clients(core, server).await {
        Ok(peers) => (Some(peers), PassReport::default()),
        Err(error) => (None, PassReport::skip(error)),
    };
    let client = patient_client(core, server.deletion.collector_timeouts);
    let collector = Collector::new(&client, peers.as_deref());
    report + collector.run(&|device| core.node.has_device(server.tier, device)).await
}
