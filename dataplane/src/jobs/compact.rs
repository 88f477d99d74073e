//! The `audit` job's compaction of packed policies.

use std::time::Duration;

use spinetail_repair::PassReport;
use spinetail_runtime::Tally;
use spinetail_runtime::clock::Throttle;

use super::pass::Pass;
use super::visit::{Scope, Visit};
use crate::telemetry::job_metrics::{COMPACTED_VOLUMES, COMPACTION_COPIED};

/// A pass that finds nothing to compact costs only a checkpoint of what has changed.
pub(super) const INTERVAL: Duration = Duration::from_secs(30);

/// Counts volumes.
pub(super) async fn compact_devices(pass: &Pass<'_>) -> PassReport {
    pass.on_each_store(Scope::Local, async |visit, store| {
        let Visit { core, device, .. } = *visit;
        let swift = core.node.swift();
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
