//! The object server.

mod container_update;
mod delete;
mod expirer_queue;
mod expiry_index;
pub mod mime;
mod new_version;
mod post;
mod put;
mod read;
mod replicate;
mod ssync;
mod ssync_updates;
mod survey;
mod target;
mod upload;

use spinetail_protocol::http::Method;
use spinetail_protocol::path::BackendPath;
use spinetail_ring::Policy;
use spinetail_runtime::in_background;
use target::ObjectTarget;

use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::{Outcome, Request};
use crate::state::Core;

pub(crate) async fn handle(
    core: &Core,
    server: &ServerConfig,
    path: &str,
    ticket: &Ticket,
    request: &mut Request<'_>,
) -> Outcome {
    let headers = &request.head.headers;
    let policy = core.node.policy(headers)?;
    let path = BackendPath::parse(path)?;
    if matches!(request.head.method, Method::Replicate | Method::Ssync | Method::Survey) {
        return Box::pin(in_background(handle_peer_request(
            core, server, policy, path, ticket, request,
        )))
        .await;
    }
    let target = ObjectTarget::new(core, server, policy, path, ticket, headers)?;
    // Writes are boxed, so that an idle or reading connection does not carry room for them.
    match request.head.method {
        Method::Put => Box::pin(put::put(&target, request)).await,
        Method::Post => Box::pin(post::post(&target)).await,
        Method::Delete => Box::pin(delete::delete(&target)).await,
        method => read::read(&target, method).await,
    }
}

/// The requests that other nodes' jobs make.
async fn handle_peer_request(
    core: &Core,
    server: &ServerConfig,
    policy: &Policy,
    path: BackendPath<'_>,
    ticket: &Ticket,
    request: &mut Request<'_>,
) -> Outcome {
    match request.head.method {
        Method::Replicate => replicate::replicate(core, server, policy, path, ticket).await,
        Method::Ssync => ssync::receive(core, server, policy, path, ticket, request).await,
        _ => survey::survey(core, server, policy, path.device, ticket, request).await,
    }
}
