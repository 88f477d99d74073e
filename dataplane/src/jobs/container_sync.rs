//! The `sync` job's chore for containers that have an `X-Container-Sync-To`.

use spinetail_client::Client;
use spinetail_index::Index;
use spinetail_protocol::constraints::Tier;
use spinetail_repair::ContainerSync;
use spinetail_ring::{RingDevice, RingId};
use spinetail_runtime::Tally;

use super::visits::{Reach, on_each_index};
use crate::config::ServerConfig;
use crate::core::Core;
use crate::realms::read_realms;

pub(super) async fn sync_containers(core: &Core, server: &ServerConfig) -> Tally {
    let (node, options) = (&core.node, &server.container_sync.options);
    let ring = match node.rings.ring(RingId::Container) {
        Ok(ring) => ring,
        Err(error) => return Tally::failure(error),
    };
    let client = Client::new(node.rings.clone(), core.pool.clone());
    let client = client.with_timeouts(options.timeouts).on_replication_network();
    let pass = ContainerSync::new(client, options, read_realms(node).await, node.workers.clone());
    let sync = async |name: &str, index: &Index| {
        let is_this = |it: &RingDevice| it.name == name && node.has_device(Tier::Container, it);
        pass.run(index, &ring, is_this).await
    };
    on_each_index(core, server, Reach::Peers, sync).await
}
