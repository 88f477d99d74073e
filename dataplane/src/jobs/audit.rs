//! The `audit` job's tasks for objects: the scrub, expiry, and the queue of Swift's expirer.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select;
use spinetail_auditor::{ExpirerQueue, Expiry, Peers, Scrub};
use spinetail_client::{Client, Timeouts};
use spinetail_protocol::constraints::Tier;
use spinetail_repair::PassReport;
use spinetail_ring::RingDevice;
use spinetail_runtime::clock::{self, Throttle};
use spinetail_runtime::{Tally, oneshot};
use spinetail_store::ObjectStore;

use super::visits::{Scope, on_each_store};
use crate::config::ServerConfig;
use crate::device::Device;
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

/// One pass on each device. Until the slowest is through, the others go on with further passes.
async fn on_each_store_independently(
    core: &Core,
    server: &ServerConfig,
    interval: Duration,
    pass: impl AsyncFn(&Device, &ObjectStore) -> Tally,
) -> PassReport {
    // The first passes share the sender, so it goes with the last that ends or is given up.
    let (sender, finished) = oneshot::<()>();
    let sender = Rc::new(sender);
    let finished = finished.shared();
    let finish = Rc::downgrade(&sender);
    let first = Cell::new(Some(sender));
    on_each_store(core, server, Scope::Local, async |device, store| {
        let unfinished = first.take().or_else(|| finish.upgrade());
        let tally = pass(device, store).await;
        drop(unfinished);
        let again = async {
            loop {
                clock::sleep(interval).await;
                pass(device, store).await;
            }
        };
        select(finished.clone(), pin!(again)).await;
        tally
    })
    .await
}

pub(super) async fn scrub(core: &Core, server: &ServerConfig) -> PassReport {
    on_each_store_independently(core, server, server.audit.scrub_interval, async |device, store| {
        let files = Throttle::new(server.audit.files_per_second);
        let bytes = Throttle::new(server.audit.bytes_per_second);
        let scrub = Scrub { swift: core.node.swift(), device: store, files, bytes };
        let quarantines = store.quarantines();
        let tally = scrub.run().await;
        SCRUB_READ.set(&[device.name.as_str()], scrub.bytes.charged() as f64);
        SCRUB_QUARANTINES.set(&[device.name.as_str()], (store.quarantines() - quarantines) as f64);
        tally
    })
    .await
}

pub(super) async fn expire(core: &Core, server: &ServerConfig) -> PassReport {
    with_peers(core, server, async |peers| {
        let delays = &server.expirer.delays;
        let always_delete_rows = core.config().expirer_queue;
        let expiry = Expiry { peers, delays, reclaim_age: server.reclaim_age, always_delete_rows };
        on_each_store_independently(core, server, EXPIRY_INTERVAL, async |device, store| {
            let tally = expiry.run(device.name.as_str(), store).await;
            EXPIRED.add(&[device.name.as_str()], tally.done);
            tally
        })
        .await
    })
    .await
}

pub(super) async fn work_off_queue(core: &Core, server: &ServerConfig) -> PassReport {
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
