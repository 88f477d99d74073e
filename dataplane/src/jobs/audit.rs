//! The `audit` job's tasks for objects: the scrub, expiry, and the queue of Swift's expirer.

use std::time::Duration;

use spinetail_auditor::{ExpirerQueue, Expiry, Peers, Scrub};
use spinetail_client::{Client, Timeouts};
use spinetail_protocol::constraints::Tier;
use spinetail_repair::PassReport;
use spinetail_ring::RingDevice;
use spinetail_runtime::clock::Throttle;

use super::pass::Pass;
use super::visit::{Scope, Visit};
use crate::config::ServerConfig;
use crate::state::Core;
use crate::telemetry::job_metrics::{EXPIRED, SCRUB_QUARANTINES, SCRUB_READ};

/// A pass that finds nothing due costs one look at each device's expiry index.
pub(super) const EXPIRY_INTERVAL: Duration = Duration::from_millis(500);

async fn with_peers(
    core: &Core,
    server: &ServerConfig,
    job: impl AsyncFnOnce(Peers<'_>) -> PassReport,
) -> PassReport {
    let timeouts = Timeouts { connect: server.conn_timeout, silence: server.node_timeout };
    let is_local = |device: &RingDevice| core.node.has_device(Tier::Object, device);
    job(Peers { rings: &core.node.rings, pool: &core.pool, timeouts, is_local: &is_local }).await
}

pub(super) async fn scrub(pass: &Pass<'_>) -> PassReport {
    pass.on_each_store(Scope::Local, async |visit, store| {
        let files = Throttle::new(visit.server.audit.files_per_second);
        let bytes = Throttle::new(visit.server.audit.bytes_per_second);
        let scrub = Scrub { swift: visit.core.node.swift(), device: store, files, bytes };
        let quarantines = store.quarantines();
        let tally = scrub.run().await;
        SCRUB_READ.set(&[visit.device_name()], scrub.bytes.charged() as f64);
        SCRUB_QUARANTINES.set(&[visit.device_name()], (store.quarantines() - quarantines) as f64);
        tally
    })
    .await
}

pub(super) async fn expire(pass: &Pass<'_>) -> PassReport {
    pass.on_each_store(Scope::Local, async |visit, store| {
        let Visit { core, server, .. } = *visit;
        with_peers(core, server, async |peers| {
            let delays = &server.expirer.delays;
            let always_delete_rows = core.config().expirer_queue;
            let expiry =
                Expiry { peers, delays, reclaim_age: server.reclaim_age, always_delete_rows };
            let tally = expiry.run(visit.device_name(), store).await;
            EXPIRED.add(&[visit.device_name()], tally.done);
            tally.into()
        })
        .await
    })
    .await
}

pub(super) async fn work_off_queue(pass: &Pass<'_>) -> PassReport {
    let Pass { core, server, .. } = *pass;
    let client = &Client::new(core.node.rings.clone(), core.pool.clone())
        .on_replication_network()
        .awaiting_every_primary();
    with_peers(core, server, async |peers| {
        ExpirerQueue {
            peers,
            client,
            delays: &server.expirer.delays,
            layouts: &server.expirer.queues_to_work_off,
            is_in_use: &core.node.has_expirer_queue,
            reclaim_age: server.reclaim_age,
        }
        .run()
        .await
        .into()
    })
    .await
}
