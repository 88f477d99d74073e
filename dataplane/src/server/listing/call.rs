//! CALL of a container or an account. [`spinetail_protocol::call`] says what each one means.

use bytes::Bytes;
use serde::Serialize;
use spinetail_index::{Cutoffs, Fault, FeedEntry, FeedRow, IndexError, Rejection, SyncPoint};
use spinetail_protocol::call::{Call, Change, MAX_ROWS};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::RequestHead;
use spinetail_protocol::path::BackendPath;
use spinetail_protocol::{PolicyIndex, Refusal, Status, Timestamp};
use spinetail_runtime::clock;
use spinetail_runtime::memory::{self, Kind};

use super::{ListingTarget, PAGE_OF_ROWS_BYTES};
use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::{Outcome, Response};
use crate::state::Core;

const MAX_FEED_NAME_BYTES: usize = 256;
/// For each row that is asked for by name.
const ROW_BYTES: usize = 1 << 10;

fn invalid(why: impl std::fmt::Display) -> Refusal {
    Status::BAD_REQUEST.because(format!("Invalid call: {why}"))
}

/// A listing that is missing is `null`, since a 404 could come from anything on the way.
fn reply(outcome: Result<impl Serialize, IndexError>) -> Outcome {
    let answer = match outcome {
        Err(error) if error.fault == Fault::Rejected(Rejection::Missing) => None,
        outcome => Some(outcome?),
    };
    let json = serde_json::to_vec(&answer).expect("all keys are text");
    Ok(Response::new(Status::OK).with_body("application/json", json))
}

pub(crate) async fn call(
    core: &Core,
    server: &ServerConfig,
    path: &str,
    head: &RequestHead,
    ticket: &Ticket,
    body: Bytes,
) -> Outcome {
    let call = Call::decode(&body).map_err(invalid)?;
    let reply_bytes = match &call {
        Call::Feed { .. } | Call::Remnants { .. } => PAGE_OF_ROWS_BYTES,
        Call::Rows { names, .. } => names.len() * ROW_BYTES,
        _ => 0,
    };
    let reservation = ticket.outside_queue(memory::reserve(Kind::Request, reply_bytes)).await?;
    let outcome = match call {
        Call::Remnants { after } => {
            let device = core.device(server, BackendPath::parse(path)?.device)?;
            reply(match (device.existing_listings(server.tier).await?, server.tier) {
                (None, _) => Ok(Vec::new()),
                (Some(index), Tier::Account) => index.deleted_accounts(&after, clock::now()).await,
                (Some(index), _) => index.retired_instances(&after, clock::now()).await,
            })
        }
        call => match ListingTarget::new(core, server, path, head, ticket)? {
            target if target.row.is_some() => Err(invalid("the path names a row").into()),
            target => call_listing(&target, call).await,
        },
    };
    Ok(outcome?.holding(reservation))
}

async fn call_listing(target: &ListingTarget<'_>, call: Call) -> Outcome {
    let index = target.index().await?;
    let address = target.address;
    let now = clock::now();
    match (address.tier, call) {
        (_, Call::State {}) => reply(index.state(address, now).await),
        (_, Call::Merge(history)) => {
            let new = target.new_listing(history.put_at, known_policy(target, history.policy)?);
            let cutoffs = Cutoffs { now, reclaim_age: target.server.reclaim_age };
            reply(
                target
                    .index_with_room()
                    .await?
                    .merge_history(address, new, *history, cutoffs)
                    .await,
            )
        }
        (Tier::Container, Call::Retire { at, policy }) if !at.is_zero() => {
            let new = target.new_listing(Timestamp::ZERO, known_policy(target, policy)?);
            reply(index.retire(address, new, at, now).await)
        }
        (Tier::Container, Call::Bequeath { retired_at, policy, names }) => {
            let retired = index.retired(address, retired_at).ok_or_else(|| invalid("no time"))?;
            reply(retired.move_to_successor(policy, names, now).await)
        }
        (Tier::Container, Call::Feed { id, after }) => {
            let id = u128::from_str_radix(&id, 16).map_err(invalid)?;
            let page = index.feed((address, id), after, MAX_ROWS, now).await;
            reply(page.map(|page| page.into_iter().filter_map(change).collect::<Vec<_>>()))
        }
        (Tier::Container, Call::Rows { instance, policy, names }) => {
            reply(index.rows((address, instance), policy, names, now).await)
        }
        (Tier::Container, Call::Advance { instance, feed, sequence })
            if feed.len() <= MAX_FEED_NAME_BYTES =>
        {
            reply(index.advance((address, instance), SyncPoint { id: feed, sequence }, now).await)
        }
        (Tier::Account, Call::BeginReaping { deleted_at }) => {
            reply(index.begin_reaping(address, deleted_at, now).await)
        }
        (Tier::Account, Call::Hold {}) => reply(index.hold(address, now).await),
        (Tier::Account, Call::Undelete { at }) => reply(index.undelete(address, at, now).await),
        _ => Err(invalid("this server does not take it").into()),
    }
}

fn known_policy(target: &ListingTarget, policy: PolicyIndex) -> Result<PolicyIndex, Refusal> {
    let is_known = target.address.tier == Tier::Account
        || target.core.node.swift().policies.get(policy).is_some();
    if is_known { Ok(policy) } else { Err(invalid(format_args!("there is no policy {policy}"))) }
}

fn change(FeedEntry { sequence, name, row }: FeedEntry) -> Option<Change> {
    let FeedRow::Object(policy, row) = row else { return None };
    Some(Change { sequence, name, policy, row: (&row).into() })
}
