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
use super::model::{History, View, Write};
use super::workload::{ACCOUNT, Workload};

const TIMEOUTS: Timeouts =
    Timeouts { connect: Duration::from_secs(1), silence: Duration::from_secs(10) };

/// By host.
type Replies = BTreeMap<usize, Reply>;

pub(crate) struct Inspector {
    rings: Arc<Rings>,
    pool: Pool,
}

/// What one device has said.
pub(crate) struct Holding {
    pub host: usize,
    /// Its place among the primaries.
    pub primary: Option<usize>,
    pub reply: Result<Reply, String>,
}

impl Inspector {
    pub(crate) fn new(cluster: &Cluster) -> Self {
        Self { rings: cluster.client.rings().clone(), pool: Pool::default() }
    }

    /// Asks every device, in the ring or not. Any status but a success or a 404 is an error.
    pub(crate) async fn ask_all(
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

    /// Asks about one object after another, until `judge` gives an error.
    pub(crate) async fn judge_objects<T, E>(
        &self,
        workload: &Workload,
        method: Method,
        headers: Headers,
        judge: impl Fn(History, Vec<Holding>) -> Result<T, E>,
    ) -> Result<Vec<T>, E> {
        let count = workload.model.borrow().objects.len();
        let mut verdicts = Vec::new();
        for number in 0..count {
            let holdings = self.ask_about_object(workload, number, method, headers.clone()).await;
            verdicts.push(judge(workload.model.borrow().history(number), holdings)?);
        }
        Ok(verdicts)
    }

    /// Expired objects show too.
    async fn ask_about_object(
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

/// Returns how many copies lie on handoffs.
pub(crate) async fn check(inspector: &Inspector, workload: &Workload) -> Result<usize, String> {
    // With this, fragments show whether they are durable or not.
    let headers = Headers::new().with(header::FRAGMENT_PREFERENCES, "[]");
    let strays = inspector.judge_objects(workload, Method::Head, headers, check_copies).await?;
    Ok(strays.into_iter().sum())
}

fn check_copies(history: History, holdings: Vec<Holding>) -> Result<usize, String> {
    let mut replies = Replies::new();
    let mut strays = 0;
    for Holding { host, primary, reply } in holdings {
        let Ok(reply) = reply else { continue };
        strays += usize::from(primary.is_none() && reply.status.is_success());
        replies.insert(host, reply);
    }
    let verdict = check_data(history, &replies).and(check_post(history, &replies));
    verdict.map_err(|what| history.explain(what))?;
    Ok(strays)
}

/// The time of a device's data or tombstone.
fn newest(reply: &Reply) -> Option<Timestamp> {
    reply.headers.parsed(header::DATA_TIMESTAMP).or(reply.headers.parsed(header::BACKEND_TIMESTAMP))
}

fn fragments(reply: &Reply, written: Timestamp) -> Option<Vec<u8>> {
    let json = reply.headers.get(header::FRAGMENTS)?;
    serde_json::from_slice::<BTreeMap<String, _>>(json).ok()?.remove(&written.to_string())
}

fn check_data(history: History, replies: &Replies) -> Result<(), String> {
    let Some(write) = history.floor(View::Healed) else { return Ok(()) };
    let has_it = |reply: &Reply| newest(reply) >= Some(write.at);
    if !(history.container.policy.is_coded && write.is_put()) {
        check_count(history, write, replies.values().filter(|reply| has_it(reply)).count())?;
    } else if replies.values().all(|reply| newest(reply) <= Some(write.at)) {
        // Otherwise something newer is taking its fragments' place.
        let indexes = replies.values().filter_map(|reply| fragments(reply, write.at)).flatten();
        check_count(history, write, BTreeSet::from_iter(indexes).len())?;
    }
    check_keepers(history, write, replies, has_it)
}

fn check_post(history: History, replies: &Replies) -> Result<(), String> {
    let Some(post) = history.last_post() else { return Ok(()) };
    // Even an older tombstone hides it.
    let has_it = |reply: &Reply| {
        let updated = reply.headers.parsed::<Timestamp>(header::BACKEND_TIMESTAMP);
        updated.is_some_and(|updated| updated >= post.at || reply.status == Status::NOT_FOUND)
    };
    // A fragment takes it to one home, which may have had it already.
    if !history.container.policy.is_coded {
        check_count(history, post, replies.values().filter(|reply| has_it(reply)).count())?;
    }
    check_keepers(history, post, replies, has_it)
}

fn check_count(history: History, write: &Write, copies: usize) -> Result<(), String> {
    match history.copies_owed(write) {
        owed if copies < owed => {
            Err(format!("the write at {} should have {owed} copies, and has {copies}", write.at))
        }
        _ => Ok(()),
    }
}

fn check_keepers(
    history: History,
    write: &Write,
    replies: &Replies,
    has_it: impl Fn(&Reply) -> bool,
) -> Result<(), String> {
    match history.keepers(write).find(|host| !replies.get(host).is_some_and(&has_it)) {
        Some(host) => Err(format!("host{host} took the write at {}, and has lost it", write.at)),
        None => Ok(()),
    }
}
