//! SURVEY: what a device has of many objects, for a peer that is about to reap them.

use futures::{StreamExt, stream};
use spinetail_auditor::local_sighting;
use spinetail_protocol::Status;
use spinetail_protocol::sighting::{MAX_PLACES, decode_places, encode_sightings};
use spinetail_ring::Policy;
use spinetail_runtime::memory::{Kind, Reservation};
use spinetail_runtime::yield_now;
use spinetail_store::ObjectKey;

use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::{Outcome, Request, Response};
use crate::state::Core;

const MAX_BODY_BYTES: usize = MAX_PLACES * 64;
/// An object's key, its state, and that state as JSON.
const SIGHTING_BYTES: usize = 512;
const CONCURRENT_LOOKUPS: usize = 32;

pub(super) async fn survey(
    core: &Core,
    server: &ServerConfig,
    policy: &Policy,
    device_name: &str,
    ticket: &Ticket,
    request: &mut Request<'_>,
) -> Outcome {
    let device = core.device(server, device_name)?;
    let store = device.store(server, core.node.swift()).await?;
    let engine = store.engine(policy.index).ok_or(Status::UNAVAILABLE)?;
    let body = ticket.outside_queue(request.whole_body(MAX_BODY_BYTES)).await?;
    let keys = decode_places(&body)
        .ok_or(Status::BAD_REQUEST.because("The body is not a list of partitions and hashes"))?;
    let mut reservation = Reservation::new(Kind::Request);
    reservation.resize_or_refuse(keys.len() * SIGHTING_BYTES)?;
    let look_up = async |(partition, hash)| {
        // Warm objects open without waiting, and would keep the core from other requests.
        yield_now().await;
        local_sighting(store, &**engine, ObjectKey::new(partition, hash)).await
    };
    let sightings: Vec<_> =
        stream::iter(keys).map(look_up).buffered(CONCURRENT_LOOKUPS).collect().await;
    let json = encode_sightings(&sightings);
    Ok(Response::new(Status::OK).with_body("application/json", json).holding(reservation))
}
