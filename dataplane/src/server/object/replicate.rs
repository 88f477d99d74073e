//! REPLICATE: a partition's suffix hashes, or a notice that some suffixes have changed.

use spinetail_protocol::path::BackendPath;
use spinetail_protocol::pickle::{self, Value};
use spinetail_protocol::{Status, Suffix};
use spinetail_ring::Policy;
use spinetail_runtime::memory::{self, Kind};

use super::target;
use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::{Outcome, Response};
use crate::state::Core;

/// The hashes of 4,096 suffixes, as they are read and as a pickle.
const HASHES_BYTES: usize = 2 << 20;

pub(super) async fn replicate(
    core: &Core,
    server: &ServerConfig,
    policy: &Policy,
    path: BackendPath<'_>,
    ticket: &Ticket,
) -> Outcome {
    let engine = target::engine(core, server, path.device, policy).await?;
    let reply_bytes = if path.rest.is_empty() { HASHES_BYTES } else { 0 };
    let reservation = ticket.outside_queue(memory::reserve(Kind::Request, reply_bytes)).await?;
    let answer = if path.rest.is_empty() {
        engine.suffix_hashes(path.partition).await?.to_pickle(engine.scheme())
    } else {
        let suffixes: Vec<_> = path.rest.split('-').filter_map(Suffix::parse).collect();
        if !suffixes.is_empty() {
            engine.invalidate(path.partition, suffixes).await?;
        }
        Value::None
    };
    Ok(Response { body: pickle::encode(&answer).into(), ..Response::new(Status::OK) }
        .holding(reservation))
}
