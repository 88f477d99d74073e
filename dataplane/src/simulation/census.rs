//! Asking each device what it holds, and counting the copies before anything is repaired.
//!
//! Repair would hide a lost copy as long as one is left. But a write that has fewer than it was
//! acknowledged with can no longer bear the loss that its policy promises to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use spinetail_client::{Pool, Reply, Timeouts, backend_target};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, Status, Timestamp, header};
use spinetail_ring::{RingId, Rings};

use super::cluster::Cluster;
use super::layout::{self, DEVICE, NODES};
use super::model::{History, View};
use super::workload::{ACCOUNT, Workload};

const TIMEOUTS: Timeouts =
    Timeouts { connect: Duration::from_secs(1), silence: Duration::from_secs(10) };

pub(super) struct Inspector {
    rings: Arc<Rings>,
    pool: Pool,
}

/// What one device has said.
pub(super) struct Holding {
    pub host: usize,
    /// Its place among the primaries.
    pub primary: Option<usize>,
    pub reply: Result<Reply, String>,
}

impl Inspector {
    pub(super) fn new(cluster: &Cluster) -> Self {
        Self { rings: cluster.client.rings().clone(), pool: Pool::default() }
    }

    /// Asks every device, in the ring or not. Any status but a success or a 404 is an error.
    pub(super) async fn ask_all(
        &self,
        id: RingId,
        names: &[&str],
        method: Method,
        headers: Headers,
    ) -> Vec<Holding> {
        let ring = self.rings.ring(id).unwrap();
        let partition = ring.partition(&self.rings.conf().salt.hash(names));
        let (tier, query) = match id {
            RingId::Account => (Tier::Account, "?format=json"),
            RingId::Container => (Tier::Container, "?format=json"),
            RingId::Object(_) => (Tier::Object, ""),
        };
        let head =
            RequestHead::new(method, backend_target(DEVICE, partition, names) + query, headers);
        let ask = async |host| {
            let server = layout::address(host, tier).into();
            let reply = match self.pool.request(&server, head.clone(), Bytes::new(), TIMEOUTS).await
            {
                Ok(reply) if reply.status.is_success() || reply.status == Status::NOT_FOUND => {
                    Ok(reply)
                }
                Ok(reply) => Err(format!("host{host} answers {} for {names:?}", reply.status)),
                Err(error) => Err(format!("host{host} can't give {names:?}: {error}")),
            };
            let primary = ring.primaries(partition).iter().position(|it| it.address == server);
            Holding { host, primary, reply }
        };
        join_all((1..=NODES).map(ask)).await
    }

    /// Expired objects show too.
    pub(super) async fn ask_about_object(
        &self,
        workload: &Workload,
        number: usize,
        method: Method,
        headers: Headers,
    ) -> Vec<Holding> {
        let (policy, container, object) = {
            let model = workload.model.borrow();
            let History { container, object, .. } = model.history(number);
            (container.policy.index, container.name.clone(), object.name.clone())
        };
        let headers =
            headers.with_display(header::POLICY_INDEX, policy).with(header::REPLICATION, "true");
        self.ask_all(RingId::Object(policy), &[ACCOUNT, &container, &object], method, headers).await
    }
}

pub(super) async fn check(inspector: &Inspector, workload: &Workload) -> Result<(), String> {
    let count = workload.model.borrow().objects.len();
    for number in 0..count {
        // With this, fragments show whether they are durable or not.
        let headers = Headers::new().with(header::FRAGMENT_PREFERENCES, "[]");
        let holdings = inspector.ask_about_object(workload, number, Method::Head, headers).await;
        let model = workload.model.borrow();
        let (history, lost_devices) = (model.history(number), usize::from(model.is_damaged));
        let replies: Vec<_> = holdings.into_iter().flat_map(|holding| holding.reply).collect();
        check_copies(history, &replies, lost_devices).map_err(|what| history.explain(what))?;
    }
    Ok(())
}

/// The time of a device's data or tombstone.
fn newest(reply: &Reply) -> Option<Timestamp> {
    reply.headers.parsed(header::DATA_TIMESTAMP).or(reply.headers.parsed(header::BACKEND_TIMESTAMP))
}

fn fragments(reply: &Reply, written: Timestamp) -> Option<Vec<u8>> {
    let json = reply.headers.get(header::FRAGMENTS)?;
    serde_json::from_slice::<BTreeMap<String, _>>(json).ok()?.remove(&written.to_string())
}

fn check_copies(history: History, replies: &[Reply], lost_devices: usize) -> Result<(), String> {
    let Some(write) = history.floor(View::Healed) else { return Ok(()) };
    let copies = if !(history.container.policy.is_coded && write.is_put()) {
        replies.iter().filter(|reply| newest(reply) >= Some(write.at)).count()
    } else if replies.iter().all(|reply| newest(reply) <= Some(write.at)) {
        let indexes = replies.iter().filter_map(|reply| fragments(reply, write.at)).flatten();
        BTreeSet::from_iter(indexes).len()
    } else {
        // Something newer is taking its fragments' place.
        return Ok(());
    };
    match write.ack.map(|ack| ack.servers).filter(|&servers| copies + lost_devices < servers) {
        Some(servers) => {
            Err(format!("{servers} servers took a write, and {copies} copies are left"))
        }
        None => Ok(()),
    }
}
