//! The `audit` job's compaction of packed policies.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use spinetail_runtime::Tally;
use spinetail_runtime::clock::Throttle;

use crate::config::ServerConfig;
use crate::core::Core;
use crate::drives::Drive;

/// A pass that finds nothing to compact costs only a checkpoint of what has changed.
pub(super) const INTERVAL: Duration = Duration::from_secs(30);

/// Counts volumes.
pub(super) async fn compact_drives(core: &Core, server: &ServerConfig) -> Tally {
    let swift = core.node.swift();
    let compact = async |drive: Arc<Drive>| {
        let device = match drive.objects(server, swift).await {
            Ok(device) => device,
            Err(error) => return Tally::failure(error),
        };
        let throttle = Throttle::new(core.node.config.compaction_bytes_per_second);
        let mut tally = Tally::default();
        for engine in swift.policies.iter().filter_map(|policy| device.engine(policy.index)) {
            tally += match engine.compact(&throttle).await {
                Ok(compacted) => Tally { done: compacted.volumes, failed: 0 },
                Err(error) => Tally::failure(format_args!("can't compact {}: {error}", drive.name)),
            };
        }
        tally
    };
    join_all(core.drives(server).await.into_iter().map(compact)).await.into_iter().sum()
}
