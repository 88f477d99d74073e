//! The `update` job.

use spinetail_client::Timeouts;
use spinetail_index::Index;
use spinetail_repair::{ContainerUpdater, ObjectUpdater, PassReport};
use spinetail_ring::RingId;
use spinetail_runtime::clock::Throttle;

use super::pass::Pass;
use super::visit::{Scope, Visit, skip_unknown_policies};

pub(super) async fn deliver_pendings(pass: &Pass<'_>) -> PassReport {
    pass.on_each_store(Scope::Peers, async |visit, store| {
        let Visit { core, server, .. } = *visit;
        let swift = core.node.swift();
        let options = &server.updater;
        let ring = match core.node.rings.ring(RingId::Container) {
            Ok(ring) => ring,
            Err(error) => return PassReport::skip(error),
        };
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

pub(super) async fn report_containers(pass: &Pass<'_>) -> PassReport {
    let report = async |visit: &Visit<'_>, index: &Index| {
        let Visit { core, server, .. } = *visit;
        let options = &server.updater;
        let ring = core.node.rings.ring(RingId::Account);
        let account_ring = match &ring {
            Ok(ring) => ring,
            Err(error) => return Ok(PassReport::skip(error)),
        };
        let updater = ContainerUpdater {
            pool: &core.pool,
            account_ring,
            is_handoff: &visit.handoff_test(),
            salt: &core.node.swift().salt,
            timeouts: Timeouts { connect: options.conn_timeout, silence: options.node_timeout },
            concurrency: options.concurrency,
            throttle: &Throttle::new(options.per_second),
        };
        Ok(updater.run(index).await.into())
    };
    pass.on_each_index(Scope::Peers, report).await
}
