//! The `replicate` job's chores for objects: the replicator and the reconstructor.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Endpoint, PolicyIndex, Timestamp};
use spinetail_repair::{Admission, Code, ObjectReplicator, PassReport, Slots};
use spinetail_ring::{Policy, RingDevice};
use spinetail_runtime::clock::{self, Throttle};
use spinetail_store::ObjectStore;

use super::visits::{Reach, on_each_device, skip_unknown_policies};
use crate::config::{Config, RepairConfig, ServerConfig};
use crate::core::Core;
use crate::drives::Drive;
use crate::node::Node;

/// Exchanges at once for each device, unless `concurrency` is set.
const DEVICE_CONCURRENCY: usize = 8;
/// The first pass makes up for this much time before it, which covers a restart.
const ASSUMED_DOWNTIME: Duration = Duration::from_secs(3600);

/// What object repair keeps between passes and across cores.
pub(crate) struct ObjectRepair {
    pub admission: Admission,
    last_passes: Mutex<HashMap<PolicyIndex, Timestamp>>,
}

impl ObjectRepair {
    pub(crate) fn new(config: &Config) -> Self {
        let limits = config.server(Tier::Object).map(|server| &server.replication);
        let (total, per_device) = limits.map_or((0, 0), |it| (it.sessions, it.sessions_per_device));
        Self { admission: Admission::new(total, per_device), last_passes: Mutex::default() }
    }

    /// The time since the last whole pass over `policy` began.
    fn begin_pass(&self, policy: PolicyIndex) -> Range<Timestamp> {
        let now = clock::now();
        *self.last_passes.lock().entry(policy).or_insert(now.minus(ASSUMED_DOWNTIME))..now
    }

    /// A pass that is cancelled leaves its time to the next.
    fn end_pass(&self, policy: PolicyIndex, elapsed: &Range<Timestamp>) {
        self.last_passes.lock().insert(policy, elapsed.end);
    }
}

pub(crate) fn warn_of_unsupported_codes(node: &Node) {
    for policy in
        node.swift().policies.iter().filter(|_| node.config.server(Tier::Object).is_some())
    {
        if let Some(Err(error)) = policy.coding.as_ref().map(|coding| Code::new(coding, false)) {
            tracing::warn!(
                "policy {}: {error}. Its fragments are stored, served and moved home, but only \
                 stock reconstructors can replace lost ones",
                policy.name
            );
        }
    }
}

pub(super) async fn replicate_objects(core: &Core, server: &ServerConfig) -> PassReport {
    let config = &server.replication.replicator;
    let repaired = repair(core, server, config, |policy| policy.coding.is_none()).await;
    let skip = async |_: &Drive, device: &ObjectStore| {
        skip_unknown_policies(device.objects_of_unknown_policies().await)
    };
    repaired + on_each_device(core, server, Reach::Device, skip).await
}

pub(super) async fn reconstruct_fragments(core: &Core, server: &ServerConfig) -> PassReport {
    repair(core, server, &server.replication.reconstructor, |policy| policy.coding.is_some()).await
}

/// One pass over the chosen policies on every drive, all side by side.
async fn repair(
    core: &Core,
    server: &ServerConfig,
    config: &RepairConfig,
    is_chosen: fn(&Policy) -> bool,
) -> PassReport {
    let node = &*core.node;
    let policies = node.swift().policies.iter().filter(|policy| is_chosen(policy));
    let policies: Vec<_> =
        policies.map(|it| (it, node.object_repair.begin_pass(it.index))).collect();
    if policies.is_empty() {
        return PassReport::default();
    }
    let throttle = Throttle::new(node.config.replication_bytes_per_second);
    let node_slots = config.concurrency.map(Slots::new);
    let is_alias = |it: &Endpoint| {
        config.ring_ip.as_ref() == Some(&it.host)
            && (server.configured_addresses().any(|bind| bind.port() == it.port)
                || server.ring_ports_of.is_some())
    };
    let is_on_node = |device: &RingDevice| {
        node.has_device(Tier::Object, device) || is_alias(&device.replication_address)
    };
    let report = on_each_device(core, server, Reach::Peers, async |drive, device| {
        let slots = node_slots.clone().unwrap_or_else(|| Slots::new(DEVICE_CONCURRENCY));
        let repair_policy = async |(policy, elapsed): &(&Policy, Range<Timestamp>)| {
            let Some(engine) = device.engine(policy.index) else { return PassReport::default() };
            let replicator = ObjectReplicator {
                pool: &core.pool,
                rings: &node.rings,
                policy,
                engine,
                device: &drive.name,
                is_on_node: &is_on_node,
                is_on_host: &|address| node.is_on_host(address),
                is_being_written: &|hash| device.is_being_written(hash),
                options: &config.options,
                reclaim_age: server.reclaim_age,
                commit_window: server.commit_window,
                elapsed: elapsed.clone(),
                admission: &node.object_repair.admission,
                slots: &slots,
                throttle: &throttle,
            };
            let span = tracing::error_span!("device", name = %drive.name, policy = policy.index.0);
            tracing::Instrument::instrument(replicator.run(), span).await
        };
        join_all(policies.iter().map(repair_policy)).await.into_iter().sum::<PassReport>()
    })
    .await;
    policies
        .iter()
        .for_each(|(policy, elapsed)| node.object_repair.end_pass(policy.index, elapsed));
    report
}
