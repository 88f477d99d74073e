//! What the sharder's last pass has seen on each device.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use spinetail_protocol::constraints::Tier;
use spinetail_sharder::Findings;

use super::job_metrics::{
    CLEAVED_ROWS, CLEAVING, MISPLACED_ROWS, NEEDING_SHARD_REPAIR, SHARDING_CANDIDATES,
    SHRINKING_CANDIDATES,
};
use crate::config::Config;

static BY_DEVICE: Mutex<BTreeMap<String, Findings>> = Mutex::new(BTreeMap::new());

pub(crate) fn publish(device: &str, findings: Findings) {
    for (gauge, count) in [
        (&SHARDING_CANDIDATES, findings.sharding_candidates),
        (&SHRINKING_CANDIDATES, findings.shrinking_candidates),
        (&CLEAVING, findings.cleaving),
        (&NEEDING_SHARD_REPAIR, findings.needing_repair),
    ] {
        gauge.set(&[device], count as f64);
    }
    CLEAVED_ROWS.add(&[device], findings.cleaved_rows);
    MISPLACED_ROWS.add(&[device], findings.misplaced_rows);
    BY_DEVICE.lock().insert(device.into(), findings);
}

/// Of all devices together.
pub(crate) fn findings(config: &Config) -> Findings {
    let server = config.server(Tier::Container);
    let limit = server.map_or(0, |server| server.sharder.options.recon_candidates_limit);
    let mut all = Findings::default();
    BY_DEVICE.lock().values().for_each(|findings| all.merge(findings.clone(), limit));
    all
}
