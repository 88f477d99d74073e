//! The `replicate` job's tasks for objects: the replicator and the reconstructor.

use std::ops::Range;

use futures::future::join_all;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Endpoint, Timestamp};
use spinetail_repair::{Code, ObjectReplicator, PassReport, Slots};
use spinetail_ring::{Policy, RingDevice};
use spinetail_runtime::clock::Throttle;
use spinetail_store::ObjectStore;

use super::visits::{Scope, on_each_store, skip_unknown_policies};
use crate::config::{RepairConfig, ServerConfig};
use crate::device::Device;
use crate::state::{Core, Node};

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

pub(super) async fn replicate_objects(core: &Core, server: &ServerConfig) -> PassReport {
    let config = &server.replication.replicator;
    let repaired = repair(core, server, config, |policy| policy.coding.is_none()).await;
    let skip = async |_: &Device, store: &ObjectStore| {
        skip_unknown_policies(store.objects_of_unknown_policies().await)
    };
    repaired + on_each_store(core, server, Scope::Local, skip).await
}

pub(super) async fn reconstruct_fragments(core: &Core, server: &ServerConfig) -> PassReport {
    repair(core, server, &server.replication.reconstructor, |policy| policy.coding.is_some()).await
}

/// One pass over the chosen policies on every device, all concurrently.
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
    let throttle = Throttle::new(core.config().replication_bytes_per_second);
    let node_slots = config.concurrency.map(Slots::new);
    let is_alias = |it: &Endpoint| {
        config.ring_ip.as_ref() == Some(&it.host)
            && (server.configured_addresses().any(|bind| bind.port() == it.port)
                || server.ring_ports_of.is_some())
    };
    let is_on_node = |device: &RingDevice| {
        node.has_device(Tier::Object, device) || is_alias(&device.replication_address)
    };
    let report = on_each_store(core, server, Scope::Peers, async |device, store| {
        let slots = node_slots.clone().unwrap_or_else(|| Slots::new(DEVICE_CONCURRENCY));
        let repair_policy = async |(policy, elapsed): &(&Policy, Range<Timestamp>)| {
            let Some(engine) = store.engine(policy.index) else { return PassReport::default() };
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
                throttle: &throttle,
            };
            let span = tracing::error_span!("device", name = %device.name, policy = policy.index.0);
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
