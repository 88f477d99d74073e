//! The `update` job.

use spinetail_client::Timeouts;
use spinetail_index::Index;
use spinetail_protocol::constraints::Tier;
use spinetail_repair::{ContainerUpdater, ObjectUpdater, PassReport};
use spinetail_ring::RingId;
use spinetail_runtime::clock::Throttle;

use super::visits::{Scope, is_handoff_on, on_each_index, on_each_store, skip_unknown_policies};
use crate::config::ServerConfig;
use crate::state::Core;

pub(super) async fn deliver_pendings(core: &Core, server: &ServerConfig) -> PassReport {
    let swift = core.node.swift();
    let options = &server.updater;
    let ring = match core.node.rings.ring(RingId::Container) {
        Ok(ring) => ring,
        Err(error) => return PassReport::skip(error),
    };
    on_each_store(core, server, Scope::Peers, async |_, store| {
        let updater = ObjectUpdater {
            pool: &core.pool,
            container_ring: &ring,
            salt: &swift.salt,
            timeouts: Timeouts { connect: options.conn_timeout, silence: options.node_timeout },
            concurrency: options.concurrency,
            throttle: &Throttle::new(options.per_second),
            reclaim_age: server.reclaim_age,
        };
        let mut report = skip_unknown_policies(store.pendings_of_unknown_policies().await);
        for policy in swift.policies.iter() {
            report += updater.run(&store.pendings(policy.index), policy.index).await;
        }
        report
    })
    .await
}

pub(super) async fn report_containers(core: &Core, server: &ServerConfig) -> PassReport {
    let options = &server.updater;
    let ring = core.node.rings.ring(RingId::Account);
    let report = async |name: &str, index: &Index| {
        let account_ring = match &ring {
            Ok(ring) => ring,
            Err(error) => return Ok(PassReport::skip(error)),
        };
        let updater = ContainerUpdater {
            pool: &core.pool,
            account_ring,
            is_handoff: &is_handoff_on(core, Tier::Container, name),
            salt: &core.node.swift().salt,
            timeouts: Timeouts { connect: options.conn_timeout, silence: options.node_timeout },
            concurrency: options.concurrency,
            throttle: &Throttle::new(options.per_second),
        };
        Ok(updater.run(index).await.into())
    };
    on_each_index(core, server, Scope::Peers, report).await
}
