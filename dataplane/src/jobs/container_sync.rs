//! The `sync` job's task for containers that have an `X-Container-Sync-To`.

use spinetail_repair::PassReport;
use spinetail_ring::RingId;
use spinetail_sync::{ContainerSlots, ContainerSync};

use super::clients::job_client;
use super::pass::Pass;
use super::visit::Scope;
use crate::state::read_realms;

pub(super) async fn sync_containers(pass: &Pass<'_>) -> PassReport {
    let slots = ContainerSlots::new(&pass.server.container_sync.options);
    pass.on_each_index(Scope::Peers, async move |visit, index| {
        let node = &visit.core.node;
        let options = &visit.server.container_sync.options;
        let ring = match node.rings.ring(RingId::Container) {
            Ok(ring) => ring,
            Err(error) => return Ok(PassReport::skip(error)),
        };
        let client = job_client(visit.core, options.timeouts);
        let realms = read_realms(node).await;
        let sync = ContainerSync::new(client, options, realms, node.workers.clone(), &slots);
        Ok(sync.run(index, &ring, |entry| visit.is_this_device(entry)).await?.into())
    })
    .await
}
