//! The `sync` job's task for containers that have an `X-Container-Sync-To`.

use spinetail_index::Index;
use spinetail_repair::PassReport;
use spinetail_ring::RingId;
use spinetail_sync::ContainerSync;

use super::clients::job_client;
use super::visits::{Scope, is_this_device, on_each_index};
use crate::config::ServerConfig;
use crate::state::{Core, read_realms};

pub(super) async fn sync_containers(core: &Core, server: &ServerConfig) -> PassReport {
    let node = &core.node;
    let options = &server.container_sync.options;
    let ring = match node.rings.ring(RingId::Container) {
        Ok(ring) => ring,
        Err(error) => return PassReport::skip(error),
    };
    let client = job_client(core, options.timeouts);
    let pass = ContainerSync::new(client, options, read_realms(node).await, node.workers.clone());
    let sync = async |name: &str, index: &Index| {
        pass.run(index, &ring, is_this_device(core, server.tier, name)).await
    };
    on_each_index(core, server, Scope::Peers, sync).await
}
