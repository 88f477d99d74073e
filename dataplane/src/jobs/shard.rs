//! The `shard` job.

use spinetail_index::Index;
use spinetail_repair::PassReport;
use spinetail_ring::RingId;
use spinetail_runtime::clock;
use spinetail_sharder::Sharder;

use super::clients::patient_client;
use super::pass::Pass;
use super::visit::{Scope, Visit};
use crate::telemetry::sharding;

pub(super) async fn shard_containers(pass: &Pass<'_>) -> PassReport {
    let shard = async |visit: &Visit<'_>, index: &Index| {
        let Visit { core, server, .. } = *visit;
        let name = visit.device_name();
        let options = &server.sharder.options;
        let ring = core.node.rings.ring(RingId::Container);
        let client = &patient_client(core, options.timeouts);
        let ring = match &ring {
            Ok(ring) => ring,
            Err(error) => return Ok(PassReport::skip(error)),
        };
        let Some(device) = ring.devices().find(|entry| visit.is_this_device(entry)) else {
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
    pass.on_each_index(Scope::Peers, shard).await
}
