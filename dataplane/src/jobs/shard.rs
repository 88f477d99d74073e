//! The `shard` job.

use spinetail_index::Index;
use spinetail_repair::PassReport;
use spinetail_ring::RingId;
use spinetail_runtime::clock;
use spinetail_sharder::Sharder;

use super::clients::patient_client;
use super::visits::{Scope, is_this_device, on_each_index};
use crate::config::ServerConfig;
use crate::state::Core;
use crate::telemetry::sharding;

pub(super) async fn shard_containers(core: &Core, server: &ServerConfig) -> PassReport {
    let options = &server.sharder.options;
    let ring = core.node.rings.ring(RingId::Container);
    let client = &patient_client(core, options.timeouts);
    let shard = async |name: &str, index: &Index| {
        let ring = match &ring {
            Ok(ring) => ring,
            Err(error) => return Ok(PassReport::skip(error)),
        };
        let is_this = is_this_device(core, server.tier, name);
        let Some(device) = ring.devices().find(|device| is_this(device)) else {
            let has_work = !index.sharding_containers(0, clock::now()).await?.is_empty();
            let why = format!("{name} has containers to shard, but the container ring lacks it");
            return Ok(if has_work { PassReport::skip(why) } else { PassReport::default() });
        };
        let workers = &core.node.workers;
        let sharder = Sharder { client, pool: &core.pool, ring, device, index, workers, options };
        let (tally, findings) = sharder.run().await?;
        sharding::publish(name, findings);
        Ok(tally.into())
    };
    on_each_index(core, server, Scope::Peers, shard).await
}
