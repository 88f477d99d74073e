//! GET and PUT of a container's shard ranges.

use bytes::Bytes;
use serde::Serialize;
use spinetail_index::{RangePut, Retired, Summary};
use spinetail_protocol::http::date;
use spinetail_protocol::listing::{Format, Page, Params, Query};
use spinetail_protocol::shard::{
    self, Bounds, Filling, Selection, ShardRange, ShardState, ShardingState,
};
use spinetail_protocol::{Refusal, Status, Timestamp, header};
use spinetail_runtime::clock;
use spinetail_runtime::memory::{self, Kind};

use super::describe::{describe, live};
use super::{RecordType, is_on_demand, refuse_missing, requested_policy};
use crate::server::http::{Outcome, Response};
use crate::server::listing::{ListingTarget, invalid_header, listing_response, range_reply_bytes};

/// With the value `sharded`, it asks a sharded replica for all ranges, which the proxy then caches.
const OVERRIDE_FILTER: &str = "X-Backend-Override-Shard-Name-Filter";

/// A reply of fewer ranges is too small to count against the memory budget.
const FEW_RANGES: usize = 16;

/// What a GET asks of the ranges.
struct RangeRequest {
    selection: Selection,
    is_namespaces: bool,
    overrides_filter: bool,
    format: Format,
}

impl RangeRequest {
    fn parse(
        target: &ListingTarget,
        params: &Params,
        query: &Query,
        format: Format,
        state: ShardingState,
    ) -> Result<Self, Refusal> {
        let has = |name, value: &str| {
            target.headers.get(name).is_some_and(|it| it.eq_ignore_ascii_case(value.as_bytes()))
        };
        let mut selection = Selection::parse(params, query)?;
        selection.has_deleted = target.headers.is_true(shard::INCLUDE_DELETED);
        // Sharders, which merge what they get, ask with `shard` and get the ranges as they are.
        let is_listing = RecordType::of(target) == RecordType::Auto
            && !selection.has_deleted
            && !selection.has_own;
        if is_listing && selection.filling == Filling::Tail {
            selection.filling = Filling::Everywhere;
        }
        let is_namespaces = has(shard::RECORD_FORMAT, "namespace");
        if is_namespaces && selection.has_deleted {
            return Err(Status::BAD_REQUEST.because("Namespaces can't include deleted ranges"));
        } else if is_namespaces && selection.has_own {
            return Err(Status::BAD_REQUEST.because("Namespaces have no auditing state"));
        }
        let overrides_filter = has(OVERRIDE_FILTER, "sharded") && state == ShardingState::Sharded;
        Ok(Self { selection, is_namespaces, overrides_filter, format })
    }

    /// The ranges that the reply is made from.
    fn needed(&self) -> Selection {
        if self.overrides_filter { self.selection.of_all_names() } else { self.selection.clone() }
    }

    /// The ranges of all names, if they were asked for and are fit to be cached.
    fn unfiltered(
        &self,
        state: ShardingState,
        ranges: &[ShardRange],
        own: &ShardRange,
    ) -> Option<Vec<ShardRange>> {
        if !self.overrides_filter || state != ShardingState::Sharded {
            return None;
        }
        let all = self.selection.of_all_names().apply(ranges, own);
        // A cached filler would outlast the gap that it fills, and the cache drops an overlap.
        let is_unfit = self.selection.filling == Filling::Everywhere
            && (all.iter().any(|range| range.name == own.name) || shard::has_overlap(all.iter()));
        (!is_unfit).then_some(all)
    }

    fn render(&self, ranges: &[ShardRange], mut page: Page) -> Vec<u8> {
        #[derive(Serialize)]
        struct Listed<'a> {
            #[serde(flatten)]
            range: &'a ShardRange,
            last_modified: String,
        }

        let json = if self.format != Format::Json {
            ranges.iter().for_each(|range| page.subdir(&range.name));
            return page.finish();
        } else if self.is_namespaces {
            serde_json::to_vec(&Vec::from_iter(ranges.iter().map(ShardRange::namespace)))
        } else {
            let listed = ranges.iter().map(|range| Listed {
                range,
                last_modified: date::format_iso_8601(range.timestamp),
            });
            serde_json::to_vec(&Vec::from_iter(listed))
        };
        json.expect("all keys are text")
    }
}

/// `seen` is the container as it was a moment ago, and tells how much memory its ranges take.
pub(super) async fn get(
    target: &ListingTarget<'_>,
    params: &Params,
    query: &Query,
    format: Format,
    seen: Option<Summary>,
    retired: Option<Retired<'_>>,
) -> Outcome {
    let even_if_deleted = target.headers.is_true(shard::OVERRIDE_DELETED);
    let seen = live(seen, even_if_deleted)?;
    let request = RangeRequest::parse(target, params, query, format, seen.sharding.state)?;
    let now = clock::now();
    let index = target.index().await?;
    let read = |limit| index.reached_shard_ranges(target.address, request.needed(), limit, now);
    // Most requests are about one shard's names, and need no room for the other ranges.
    let few = if retired.is_none() { read(FEW_RANGES).await? } else { None };
    let few = few.filter(|(_, ranges)| ranges.len() < FEW_RANGES);
    let reply_bytes = if few.is_some() { 0 } else { range_reply_bytes(&seen) };
    let reservation =
        target.ticket.outside_queue(memory::reserve(Kind::Request, reply_bytes)).await?;
    let stored = match retired {
        Some(retired) => retired.shard_ranges(now).await?,
        None if few.is_some() => few,
        None => read(usize::MAX).await?,
    };
    let (summary, ranges) = stored.unzip();
    let summary = live(summary, even_if_deleted)?;
    let mut headers = describe(target, &summary)
        .with(shard::RECORD_TYPE, "shard")
        .with(shard::RECORD_FORMAT, if request.is_namespaces { "namespace" } else { "full" });
    let name = format!("{}/{}", target.account, target.container);
    let page = target.page(format);
    let render = move || {
        let ranges = ranges.unwrap_or_default();
        let own = ranges.iter().find(|range| range.name == name).cloned();
        let own = own
            .unwrap_or_else(|| ShardRange::new(name, Bounds::default(), ShardState::Active, now));
        let unfiltered = request.unfiltered(summary.sharding.state, &ranges, &own);
        if unfiltered.is_some() {
            headers.set(OVERRIDE_FILTER, "true");
        }
        let selected = unfiltered.unwrap_or_else(|| request.selection.apply(&ranges, &own));
        (headers, request.render(&selected, page))
    };
    // Thousands of ranges would hold the core up.
    let (headers, body) = target.device.workers.run(render).await;
    Ok(listing_response(headers, format, Some(body.into())).holding(reservation))
}

/// Leaves the container's put time alone, and does not tell its account.
pub(super) async fn put(target: &ListingTarget<'_>, time: Timestamp, body: Bytes) -> Outcome {
    let index = target.index_with_room().await?;
    let policy = requested_policy(target)?;
    let parse_instance =
        |_| target.headers.parsed(shard::INSTANCE).ok_or_else(|| invalid_header(shard::INSTANCE));
    let instance = target.headers.get(shard::INSTANCE).map(parse_instance).transpose()?;
    let ranges = target.device.workers.run(move || shard::parse_ranges(&body)).await;
    let put = RangePut {
        ranges: ranges
            .map_err(|why| Status::BAD_REQUEST.because(format!("Invalid body: {why}")))?,
        new: policy
            .filter(|_| is_on_demand(target))
            .map(|it| target.new_listing(time.normal(), it)),
        instance,
        metadata: target.metadata_update(),
        time,
    };
    let outcome = index.put_shard_ranges(target.address, put, clock::now()).await;
    let (is_created, policy) = outcome.map_err(|error| refuse_missing(target, error))?;
    let status = if is_created { Status::CREATED } else { Status::ACCEPTED };
    Ok(Response::new(status).with_display(header::POLICY_INDEX, policy))
}
