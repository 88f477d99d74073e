//! A small synced write to each device every few seconds, which shows whether it hangs or fails.
//!
//! A file system can answer from memory while every write hangs, so nothing less would do. The
//! write is that of the fence's record, and goes ahead of the requests that wait: a device that is
//! only busy must not be taken for one that hangs.

use std::sync::Arc;

use spinetail_protocol::constraints::Tier;
use spinetail_store::{Mount, refill_ballast};

use super::mounted::Device;
use crate::config::Config;

/// Starts a check on the device's own threads if one is due. This never waits for the device.
pub(crate) fn start_if_due(device: &Device, config: &Config) {
    if let Some(count) = device.health.begin_check(device.name.as_str(), config.device_timeout) {
        device.workers.start_first(check(device, config, count));
    }
}

/// The first check writes every server's record, and later ones write one each, in turn. A check
/// does not keep the device open.
fn check(device: &Device, config: &Config, count: usize) -> impl FnOnce() + use<> {
    let mut servers: Vec<_> = config.servers.iter().filter(|it| device.is_serving(it)).collect();
    let has_ballast = servers.iter().any(|it| it.tier == Tier::Object && !it.disable_fallocate);
    if count > 0 && !servers.is_empty() {
        servers = vec![servers[count % servers.len()]];
    }
    let fences: Vec<_> =
        servers.iter().map(|it| (Arc::clone(device.fence(it.tier)), it.reclaim_age)).collect();
    let health = device.health.clone();
    let path = device.path.clone();
    let mount = device.mount;
    let name = device.name.clone();
    let is_fencing = config.fence;
    move || {
        // The path may by now lead to the directory under an unmounted device.
        let is_there = Mount::probe(&path, false) == Some(mount);
        let outcome = fences.iter().filter(|_| is_there).try_for_each(|(fence, reclaim_age)| {
            if is_fencing { fence.note_service(*reclaim_age) } else { fence.lift() }
        });
        if is_there
            && has_ballast
            && let Err(error) = refill_ballast(&path)
        {
            tracing::debug!("can't lay the ballast on {name}: {error}");
        }
        health.finish_check(name.as_str(), outcome);
    }
}
