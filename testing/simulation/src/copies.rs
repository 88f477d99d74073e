//! Counts each write's copies before anything is repaired.
//!
//! Repair would hide a lost copy as long as one is left. But a write with fewer copies than
//! were acknowledged no longer survives as many failures as its policy promises.

use std::collections::{BTreeMap, BTreeSet};

use spinetail_client::Reply;
use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, Status, Timestamp, header};

use crate::device_probe::{DeviceProbe, DeviceReply};
use crate::model::{History, View, Write};
use crate::workload::Workload;

/// By host.
type Replies = BTreeMap<usize, Reply>;

/// Returns how many copies lie on handoffs.
pub(crate) async fn check(probe: &DeviceProbe, workload: &Workload) -> Result<usize, String> {
    // With this, fragments show whether they are durable or not.
    let headers = Headers::new().with(header::FRAGMENT_PREFERENCES, "[]");
    let on_handoffs = probe.check_objects(workload, Method::Head, headers, check_copies).await?;
    Ok(on_handoffs.into_iter().sum())
}

fn check_copies(history: History, device_replies: Vec<DeviceReply>) -> Result<usize, String> {
    let mut replies = Replies::new();
    let mut on_handoffs = 0;
    for DeviceReply { host, primary, reply } in device_replies {
        let Ok(reply) = reply else { continue };
        on_handoffs += usize::from(primary.is_none() && reply.status.is_success());
        replies.insert(host, reply);
    }
    let verdict = check_data(history, &replies).and(check_post(history, &replies));
    verdict.map_err(|what| history.explain(what))?;
    Ok(on_handoffs)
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
    let Some(write) = history.newest_required(View::Healed) else { return Ok(()) };
    let has_it = |reply: &Reply| newest(reply) >= Some(write.at);
    if !(history.container.policy.is_coded && write.is_put()) {
        check_count(history, write, replies.values().filter(|reply| has_it(reply)).count())?;
    } else if replies.values().all(|reply| newest(reply) <= Some(write.at)) {
        // Otherwise something newer is taking its fragments' place.
        let indexes = replies.values().filter_map(|reply| fragments(reply, write.at)).flatten();
        check_count(history, write, BTreeSet::from_iter(indexes).len())?;
    }
    check_intact_primaries(history, write, replies, has_it)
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
    check_intact_primaries(history, post, replies, has_it)
}

fn check_count(history: History, write: &Write, copies: usize) -> Result<(), String> {
    match history.required_copies(write) {
        required if copies < required => Err(format!(
            "the write at {} should have {required} copies, and has {copies}",
            write.at
        )),
        _ => Ok(()),
    }
}

fn check_intact_primaries(
    history: History,
    write: &Write,
    replies: &Replies,
    has_it: impl Fn(&Reply) -> bool,
) -> Result<(), String> {
    match history.intact_primaries(write).find(|host| !replies.get(host).is_some_and(&has_it)) {
        Some(host) => Err(format!("host{host} took the write at {}, and has lost it", write.at)),
        None => Ok(()),
    }
}
