//! What the object replicator and reconstructor keep between passes.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{DeviceName, PolicyIndex, Timestamp};
use spinetail_repair::Admission;
use spinetail_runtime::clock;

use crate::config::Config;

/// The first pass makes up for this much time before it, which covers a restart.
const ASSUMED_DOWNTIME: Duration = Duration::from_secs(3600);

/// What object repair keeps between passes and across cores.
pub(crate) struct ObjectRepair {
    pub admission: Admission,
    last_visits: Mutex<HashMap<(DeviceName, PolicyIndex), Timestamp>>,
}

impl ObjectRepair {
    pub(crate) fn new(config: &Config) -> Self {
        let limits = config.server(Tier::Object).map(|server| &server.replication);
        let total = limits.map_or(0, |it| it.sessions);
        let per_device = limits.map_or(0, |it| it.sessions_per_device);
        Self { admission: Admission::new(total, per_device), last_visits: Mutex::default() }
    }

    /// The time since the last whole visit to `policy` on `device` began.
    pub(crate) fn begin_visit(&self, device: &DeviceName, policy: PolicyIndex) -> Range<Timestamp> {
        let now = clock::now();
        let mut last_visits = self.last_visits.lock();
        *last_visits.entry((device.clone(), policy)).or_insert(now.minus(ASSUMED_DOWNTIME))..now
    }

    /// A visit that is cancelled leaves its time to the next.
    pub(crate) fn end_visit(
        &self,
        device: &DeviceName,
        policy: PolicyIndex,
        elapsed: &Range<Timestamp>,
    ) {
        self.last_visits.lock().insert((device.clone(), policy), elapsed.end);
    }
}
