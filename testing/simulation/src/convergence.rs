//! What must hold once the cluster has healed: all primaries show the same, handoffs show nothing,
//! the model allows it, and listings and totals agree with it.

use std::collections::BTreeMap;
use std::fmt::Debug;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use spinetail_client::{ContainerEntry, Entry, ObjectEntry, Reply};
use spinetail_ec::Codec;
use spinetail_protocol::http::Method;
use spinetail_protocol::shard::{self, Bounds, ShardRange, ShardState, ShardingState};
use spinetail_protocol::{Digest, Headers, Status, Timestamp, header};
use spinetail_ring::RingId;
use spinetail_runtime::clock;

use crate::device_probe::{DeviceProbe, DeviceReply};
use crate::layout::{DATA_FRAGMENTS, EC_TYPE, PARITY_FRAGMENTS, RECLAIM_AGE, SEGMENT_BYTES};
use crate::model::{Container, History, Model, Version, View};
use crate::workload::{ACCOUNT, STAMP, TYPE_PREFIX, Workload};

/// Objects and bytes.
type Totals = (u64, u64);

#[derive(Debug, PartialEq)]
enum Stored {
    Tombstone(Timestamp),
    Object(Version),
}

#[derive(Debug, PartialEq)]
struct Listing<T> {
    rows: BTreeMap<String, T>,
    totals: Totals,
}

pub(crate) async fn check(probe: &DeviceProbe, workload: &Workload) -> Result<(), String> {
    let versions = probe
        .check_objects(workload, Method::Get, Headers::new(), |history, device_replies| {
            check_object(history, device_replies).map_err(|what| history.explain(what))
        })
        .await?;
    let names: Vec<_> =
        workload.model.borrow().containers.iter().map(|it| it.name.clone()).collect();
    let mut containers = BTreeMap::new();
    for (number, name) in names.into_iter().enumerate() {
        let listing = listing_with_shards(probe, &name).await;
        let listing = listing.map_err(|what| format!("container {name}: {what}"))?;
        check_container(&workload.model.borrow(), number, listing.as_ref(), &versions)?;
        containers.extend(listing.map(|listing| (name, listing.totals)));
    }
    let device_replies =
        probe.ask_all(RingId::Account, &[ACCOUNT], Method::Get, Headers::new()).await;
    check_account(&workload.model.borrow(), device_replies, containers)
        .map_err(|what| format!("account: {what}"))
}

/// What the primaries of one container, a root or a shard, have themselves.
async fn own_listing(
    probe: &DeviceProbe,
    names: &[&str],
) -> Result<Option<(ShardingState, Listing<ObjectEntry>)>, String> {
    let device_replies = probe.ask_all(RingId::Container, names, Method::Get, Headers::new()).await;
    agreed(device_replies, |reply, _| {
        let state = reply.headers.parsed(shard::SHARDING_STATE).unwrap_or_default();
        // A replica that has missed both the split and the collapse has never been sharded.
        let state =
            if state == ShardingState::Collapsed { ShardingState::Unsharded } else { state };
        Ok(listing(reply, "X-Container").map(|listing| (state, listing)))
    })
}

/// No split or shrink may be under way, and each row must be in the one shard that holds its name.
async fn listing_with_shards(
    probe: &DeviceProbe,
    name: &str,
) -> Result<Option<Listing<ObjectEntry>>, String> {
    let Some((state, mut root)) = own_listing(probe, &[ACCOUNT, name]).await? else {
        return Ok(None);
    };
    let shards = shards(probe, name).await?;
    match state {
        ShardingState::Unsharded if shards.is_empty() => return Ok(Some(root)),
        ShardingState::Sharded if root.rows.is_empty() => {}
        _ => return Err(format!("it is {state}, with {root:?} and the ranges {shards:?}")),
    }
    let lowers = shards.iter().map(|(_, bounds, _)| &*bounds.lower).chain([""]);
    let uppers = [""].into_iter().chain(shards.iter().map(|(_, bounds, _)| &*bounds.upper));
    if !lowers.eq(uppers) || shards.iter().any(|(.., state)| *state != ShardState::Active) {
        return Err(format!("its ranges are not settled: {shards:?}"));
    }
    for (name, bounds, _) in shards {
        let listing = own_listing(probe, &Vec::from_iter(name.split('/'))).await;
        match listing.map_err(|what| format!("shard {name}: {what}"))? {
            Some((ShardingState::Unsharded, shard))
                if shard.rows.keys().all(|row| bounds.contains(row)) =>
            {
                root.rows.extend(shard.rows)
            }
            other => return Err(format!("the shard {name} of {bounds:?} is {other:?}")),
        }
    }
    Ok(Some(root))
}

async fn shards(
    probe: &DeviceProbe,
    name: &str,
) -> Result<Vec<(String, Bounds, ShardState)>, String> {
    let headers = Headers::new().with(shard::RECORD_TYPE, "shard");
    let device_replies =
        probe.ask_all(RingId::Container, &[ACCOUNT, name], Method::Get, headers).await;
    let read = |reply: &Reply, _| {
        let ranges = reply.status.is_success().then(|| shard::parse_ranges(&reply.body).unwrap());
        let brief = |range: ShardRange| (range.name, range.bounds, range.state);
        Ok(ranges.map(|ranges| ranges.into_iter().map(brief).collect()))
    };
    Ok(agreed(device_replies, read)?.unwrap_or_default())
}

/// Whether the devices disagree on an `fs` object of which one shows an unacknowledged write. A power
/// cut may have kept its name and lost its line in `hashes.invalid`, and then only a sweep finds it.
pub(crate) async fn may_await_sweep(probe: &DeviceProbe, workload: &Workload) -> bool {
    probe.check_objects(workload, Method::Get, Headers::new(), check_unacknowledged).await.is_err()
}

fn check_unacknowledged(history: History, device_replies: Vec<DeviceReply>) -> Result<(), String> {
    let mut shown = device_replies.iter().filter_map(|device_reply| {
        history
            .write_at(device_reply.reply.as_ref().ok()?.headers.parsed(header::BACKEND_TIMESTAMP)?)
    });
    let is_in_doubt = shown.any(|write| write.ack.is_none());
    if is_in_doubt && !history.container.policy.is_packed {
        agreed(device_replies, |reply, primary| stored(history, reply, primary))?;
    }
    Ok(())
}

/// What every primary holds, as `read` makes it out from its reply and its position.
fn agreed<T: Debug + PartialEq>(
    device_replies: Vec<DeviceReply>,
    read: impl Fn(&Reply, Option<usize>) -> Result<Option<T>, String>,
) -> Result<Option<T>, String> {
    let mut primaries = Vec::new();
    for DeviceReply { host, primary, reply } in device_replies {
        match (primary, read(&reply?, primary).map_err(|what| format!("host{host} {what}"))?) {
            (Some(_), held) => primaries.push((host, held)),
            (None, Some(held)) => return Err(format!("the handoff host{host} keeps {held:?}")),
            (None, None) => {}
        }
    }
    if primaries.iter().any(|(_, held)| *held != primaries[0].1) {
        return Err(format!("the primaries differ: {primaries:?}"));
    }
    Ok(primaries.swap_remove(0).1)
}

fn check_object(
    history: History,
    device_replies: Vec<DeviceReply>,
) -> Result<Option<Version>, String> {
    let stored = agreed(device_replies, |reply, primary| stored(history, reply, primary))?;
    let version = if let Some(Stored::Object(version)) = stored { Some(version) } else { None };
    match history.violation(version, View::Healed, clock::now()) {
        Some(fault) => Err(format!("{fault}: the primaries have {stored:?}")),
        None => Ok(version),
    }
}

fn stored(
    history: History,
    reply: &Reply,
    primary: Option<usize>,
) -> Result<Option<Stored>, String> {
    let Some(updated) = reply.headers.parsed(header::BACKEND_TIMESTAMP) else { return Ok(None) };
    if reply.status == Status::NOT_FOUND {
        // Each device reclaims an old tombstone in its own time.
        return Ok(
            (clock::now().since(updated) < RECLAIM_AGE).then_some(Stored::Tombstone(updated))
        );
    }
    let written =
        reply.headers.parsed(header::DATA_TIMESTAMP).ok_or("gives no time for its data")?;
    let (body, update) =
        history.body(written).zip(history.write_at(updated)).ok_or("has what was never written")?;
    let index = reply.headers.parsed(header::EC_FRAG_INDEX);
    if reply.body != index.map_or_else(|| body.clone(), |index| archive(body, index)) {
        return Err("gives wrong bytes".into());
    } else if reply.headers.parsed(STAMP) != Some(updated)
        || reply.headers.parsed(header::DELETE_AT) != update.deadline
    {
        return Err(format!("gives wrong metadata: {:?}", reply.headers));
    } else if history.container.policy.is_coded && primary.is_some() && index != primary {
        return Err(format!("has fragment {index:?}, and is primary {primary:?}"));
    }
    Ok(Some(Stored::Object(Version { written, updated })))
}

fn archive(body: &Bytes, index: usize) -> Bytes {
    let codec = Codec::new(EC_TYPE, DATA_FRAGMENTS, PARITY_FRAGMENTS).unwrap();
    let fragment = |segment| codec.encode(&body.slice_ref(segment)).unwrap()[index].to_vec();
    body.chunks(SEGMENT_BYTES).map(fragment).collect::<Vec<_>>().concat().into()
}

fn listing<T: DeserializeOwned>(reply: &Reply, prefix: &str) -> Option<Listing<T>> {
    let total = |name| reply.headers.parsed(format!("{prefix}-{name}")).unwrap();
    let row = |entry| match entry {
        Entry::Item { name, details } => (name, details),
        Entry::Subdir { .. } => unreachable!("no delimiter was given"),
    };
    reply.status.is_success().then(|| Listing {
        rows: serde_json::from_slice::<Vec<_>>(&reply.body).unwrap().into_iter().map(row).collect(),
        totals: (total("Object-Count"), total("Bytes-Used")),
    })
}

fn sum(totals: impl Iterator<Item = Totals>) -> Totals {
    totals.fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
}

fn check_container(
    model: &Model,
    number: usize,
    listing: Option<&Listing<ObjectEntry>>,
    versions: &[Option<Version>],
) -> Result<(), String> {
    let container = &model.containers[number];
    let is_summed =
        |it: &Listing<ObjectEntry>| it.totals == sum(it.rows.values().map(|row| (1, row.bytes)));
    if container.exists() == Some(listing.is_none()) || !listing.is_none_or(is_summed) {
        return Err(format!("container {} is wrong: {listing:?}", container.name));
    }
    for (object, &stored) in versions.iter().enumerate() {
        let history = model.history(object);
        if history.object.container == number {
            let row = listing.and_then(|listing| listing.rows.get(&history.object.name));
            check_row(history, row, stored).map_err(|what| history.explain(what))?;
        }
    }
    Ok(())
}

fn check_row(
    history: History,
    row: Option<&ObjectEntry>,
    stored: Option<Version>,
) -> Result<(), String> {
    let version = |row: &ObjectEntry| {
        let written = row.content_type.strip_prefix(TYPE_PREFIX)?.parse().ok()?;
        let body = history.body(written)?;
        (row.bytes == body.len() as u64 && row.hash == *Digest::of(body).hex())
            .then_some(Version { written, updated: row.last_modified })
    };
    let listed =
        row.map(|row| version(row).ok_or(format!("its row is wrong: {row:?}"))).transpose()?;
    let differs = (history.must_be_listed_correctly() && listed != stored)
        .then_some("it differs from the object");
    match differs.or(history.violation(listed, View::HealedListing, clock::now())) {
        Some(fault) => {
            Err(format!("in the listing, {fault}: {listed:?} is listed, and {stored:?} stored"))
        }
        None => Ok(()),
    }
}

fn check_account(
    model: &Model,
    device_replies: Vec<DeviceReply>,
    mut rows: BTreeMap<String, Totals>,
) -> Result<(), String> {
    let read = |reply: &Reply, _| {
        let row = |(name, row): (_, ContainerEntry)| (name, (row.count, row.bytes));
        let totals = |Listing { rows, totals }| Listing {
            rows: BTreeMap::into_iter(rows).map(row).collect(),
            totals,
        };
        Ok(listing(reply, "X-Account").map(totals))
    };
    let found = agreed(device_replies, read)?;
    for Container { name, .. } in
        model.containers.iter().filter(|it| model.may_have_misreported(it))
    {
        match (rows.get(name), found.as_ref().and_then(|found| found.rows.get(name))) {
            (None, Some(&stale_row)) => _ = rows.insert(name.clone(), stale_row),
            (Some((0, 0)), None) => _ = rows.remove(name),
            _ => {}
        }
    }
    let totals = sum(rows.values().copied());
    let expected = (!model.is_account_deleted).then_some(Listing { rows, totals });
    if found == expected { Ok(()) } else { Err(format!("it has {found:?}, and not {expected:?}")) }
}
