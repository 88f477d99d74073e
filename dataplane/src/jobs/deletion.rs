//! The `reap` and `gc` jobs.

use futures::future::try_join_all;
use spinetail_auditor::{Collector, DeletionSlots, Reaper};
use spinetail_client::Client;
use spinetail_repair::{PassReport, enlist_retired};

use super::clients::{patient_client, peer_client};
use super::pass::Pass;
use super::visit::{Scope, Visit};
use crate::config::ServerConfig;
use crate::state::Core;

async fn peer_clients(core: &Core, server: &ServerConfig) -> anyhow::Result<Vec<Client>> {
    let config = core.config();
    let peers = config.zones.peers.iter();
    try_join_all(peers.map(|peer| peer_client(core, peer, server.deletion.sync_timeouts))).await
}

pub(super) async fn reap(pass: &Pass<'_>) -> PassReport {
    let slots = DeletionSlots::default();
    pass.on_each_index(Scope::Peers, async move |visit, index| {
        let Visit { core, server, .. } = *visit;
        let peers = match peer_clients(core, server).await {
            Ok(peers) => peers,
            Err(error) => return Ok(PassReport::skip(error)),
        };
        let client = patient_client(core, server.deletion.reaper_timeouts);
        let reaper = Reaper::new(&client, &peers, server.deletion.reaper, &slots);
        Ok(reaper.run(index, &|entry| visit.is_this_device(entry)).await?.into())
    })
    .await
}

pub(super) async fn enlist(pass: &Pass<'_>) -> PassReport {
    pass.on_each_index(Scope::Peers, async |visit, index| {
        let client = patient_client(visit.core, visit.server.deletion.collector_timeouts);
        enlist_retired(&client, index, &visit.handoff_test()).await
    })
    .await
}

pub(super) async fn collect(pass: &Pass<'_>) -> PassReport {
    let Pass { core, server, .. } = *pass;
    let (peers, report) = match peer_clients(core, server).await {
        Ok(peers) => (Some(peers), PassReport::default()),
        Err(error) => (None, PassReport::skip(error)),
    };
    let client = patient_client(core, server.deletion.collector_timeouts);
    let collector = Collector::new(&client, peers.as_deref());
    report + collector.run(&|device| core.node.has_device(server.tier, device)).await
}
