//! The `replicate` job's tasks for objects: the replicator and the reconstructor.

use futures::future::join_all;
use spinetail_protocol::Endpoint;
use spinetail_protocol::constraints::Tier;
use spinetail_repair::{Code, ObjectReplicator, PassReport, Slots};
use spinetail_ring::{Policy, RingDevice};
use spinetail_runtime::clock::Throttle;
use spinetail_store::ObjectStore;

use super::pass::Pass;
use super::visit::{Scope, Visit, skip_unknown_policies};
use crate::config::{RepairConfig, ServerConfig};
use crate::state::Node;

/// Exchanges at once for each device, unless `concurrency` is set.
const DEVICE_CONCURRENCY: usize = 8;

pub(crate) fn warn_of_unsupported_codes(node: &Node) {
    for policy in
        node.swift().policies.iter().filter(|_| node.config().server(Tier::Object).is_some())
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

/// The replicator or the reconstructor.
#[derive(Clone, Copy)]
struct Repairer {
    config: fn(&ServerConfig) -> &RepairConfig,
    has_policy: fn(&Policy) -> bool,
}

/// What all devices of a pass share.
struct NodeLimits {
    throttle: Throttle,
    slots: Option<Slots>,
}

pub(super) async fn replicate_objects(pass: &Pass<'_>) -> PassReport {
    let replicator = Repairer {
        config: |server| &server.replication.replicator,
        has_policy: |policy| policy.coding.is_none(),
    };
    let repaired = repair(pass, replicator).await;
    let skip = async |_: &Visit<'_>, store: &ObjectStore| {
        skip_unknown_policies(store.objects_of_unknown_policies().await)
    };
    repaired + pass.on_each_store(Scope::Local, skip).await
}

pub(super) async fn reconstruct_fragments(pass: &Pass<'_>) -> PassReport {
    let reconstructor = Repairer {
        config: |server| &server.replication.reconstructor,
        has_policy: |policy| policy.coding.is_some(),
    };
    repair(pass, reconstructor).await
}

async fn repair(pass: &Pass<'_>, repairer: Repairer) -> PassReport {
    if !pass.core.node.swift().policies.iter().any(repairer.has_policy) {
        return PassReport::default();
    }
    let limits = NodeLimits {
        throttle: Throttle::new(pass.core.config().replication_bytes_per_second),
        slots: (repairer.config)(pass.server).concurrency.map(Slots::new),
    };
    pass.on_each_store(Scope::Peers, async move |visit, store| {
        repair_device(visit, store, repairer, &limits).await
    })
    .await
}

/// All of the repairer's policies at once.
async fn repair_device(
    visit: &Visit<'_>,
    store: &ObjectStore,
    repairer: Repairer,
    limits: &NodeLimits,
) -> PassReport {
    let Visit { core, server, device, .. } = *visit;
    let node = &*core.node;
    let config = (repairer.config)(server);
    let is_alias = |it: &Endpoint| {
        config.ring_ip.as_ref() == Some(&it.host)
            && (server.configured_addresses().any(|bind| bind.port() == it.port)
                || server.ring_ports_of.is_some())
    };
    let is_on_node = |device: &RingDevice| {
        node.has_device(Tier::Object, device) || is_alias(&device.replication_address)
    };
    let slots = limits.slots.clone().unwrap_or_else(|| Slots::new(DEVICE_CONCURRENCY));
    let repair_policy = async |policy: &Policy| {
        let Some(engine) = store.engine(policy.index) else { return PassReport::default() };
        let elapsed = node.object_repair.begin_visit(&device.name, policy.index);
        let replicator = ObjectReplicator {
            pool: &core.pool,
            rings: &node.rings,
            policy,
            engine,
            device: &device.name,
            is_on_node: &is_on_node,
            is_on_host: &|address| node.is_on_host(address),
            is_being_written: &|hash| store.is_being_written(hash),
            options: &config.options,
            reclaim_age: server.reclaim_age,
            commit_window: server.commit_window,
            elapsed: elapsed.clone(),
            admission: &node.object_repair.admission,
            slots: &slots,
            throttle: &limits.throttle,
        };
        let span = tracing::error_span!("device", name = %device.name, policy = policy.index.0);
        let report = tracing::Instrument::instrument(replicator.run(), span).await;
        node.object_repair.end_visit(&device.name, policy.index, &elapsed);
        report
    };
    let policies = node.swift().policies.iter().filter(|policy| (repairer.has_policy)(policy));
    join_all(policies.map(repair_policy)).await.into_iter().sum()
}
