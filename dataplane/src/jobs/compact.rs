//! The `audit` job's compaction of packed policies.

use std::time::Duration;

use spinetail_repair::PassReport;
use spinetail_runtime::Tally;
use spinetail_runtime::clock::Throttle;

use super::visits::{Scope, on_each_store};
use crate::config::ServerConfig;
use crate::state::Core;
use crate::telemetry::job_metrics::{COMPACTED_VOLUMES, COMPACTION_COPIED};

/// A pass that finds nothing to compact costs only a checkpoint of what has changed.
pub(super) const INTERVAL: Duration = Duration::from_secs(30);

/// Counts volumes.
pub(super) async fn compact_devices(core: &Core, server: &ServerConfig) -> PassReport {
    let swift = core.node.swift();
    on_each_store(core, server, Scope::Local, async |device, store| {
        let throttle = Throttle::new(core.config().compaction_bytes_per_second);
        let mut tally = Tally::default();
        let mut copied_bytes = 0;
        for engine in swift.policies.iter().filter_map(|policy| store.engine(policy.index)) {
            tally += match engine.compact(&throttle).await {
                Ok(compacted) => {
                    copied_bytes += compacted.moved_bytes;
                    Tally { done: compacted.volumes, failed: 0 }
                }
                Err(error) => {
                    Tally::failure(format_args!("can't compact {}: {error}", device.name))
                }
            };
        }
        COMPACTED_VOLUMES.add(&[device.name.as_str()], tally.done);
        COMPACTION_COPIED.add(&[device.name.as_str()], copied_bytes);
        tally
    })
    .await
}
