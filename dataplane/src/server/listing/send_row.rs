//! Sends a row to a listing: an object's to its container, or a container's to its account.

use std::pin::pin;

use bytes::Bytes;
use spinetail_client::{RequestError, Timeouts};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::RequestHead;
use spinetail_protocol::{Endpoint, Status};
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

use super::target::ListingTarget;
use crate::server::admission::{self, Ticket};
use crate::server::http::Outcome;
use crate::state::Core;

/// Sends the request `head` to the server of `tier` at `endpoint`. If that server is in this
/// process, no socket is used: `local_handler` is called in its place, on this core.
pub(crate) async fn send_row(
    core: &Core,
    tier: Tier,
    endpoint: &Endpoint,
    head: RequestHead,
    timeouts: Timeouts,
    local_handler: impl AsyncFnOnce(&ListingTarget<'_>) -> Outcome,
) -> Result<Status, RequestError> {
    let config = core.config();
    let Some(server) = config.server(tier).filter(|_| core.node.is_own(tier, endpoint)) else {
        return Ok(core.pool.request(endpoint, head, Bytes::new(), timeouts).await?.status);
    };
    let started = clock::round_start();
    let answer = Box::pin(async {
        let path = head.path()?;
        let ticket = Ticket::default();
        let handler = pin!(async {
            local_handler(&ListingTarget::new(core, server, &path, &head, &ticket)?).await
        });
        admission::run(core, server, &path, &ticket, handler).await
    });
    let Some(Ok(response) | Err(response)) = clock::timeout(timeouts.silence, answer).await else {
        return Err(RequestError { server: endpoint.clone(), source: NetError::TimedOut });
    };
    core.record_request(tier, &head, response.status, clock::instant() - started);
    Ok(response.status)
}
