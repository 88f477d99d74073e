//! Hands each request to its server, after the checks that all three share.

use std::pin::pin;

use bytes::Bytes;
use spinetail_protocol::Status;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::path::BackendPath;

use super::monitoring;
use crate::config::ServerConfig;
use crate::server::admission::{self, Ticket};
use crate::server::http::{Outcome, Request, Response};
use crate::server::listing::{ListingTarget, call, replicate};
use crate::server::{account, batches, container, object};
use crate::state::Core;
use crate::telemetry::paths::asks_for_report;
use crate::telemetry::test_panic;

/// In the order in which `Allow` names them.
fn methods(server: &ServerConfig) -> impl Iterator<Item = Method> {
    use Method::*;
    let own: &[_] = match server.tier {
        Tier::Object => &[Replicate, Ssync],
        Tier::Container => &[Replicate, Update],
        Tier::Account => &[Replicate],
    };
    let is_offered =
        |method: &Method| server.replication_server || !matches!(method, Replicate | Ssync);
    [Delete, Get, Head, Options, Post, Put]
        .into_iter()
        .chain(own.iter().copied())
        .filter(is_offered)
}

/// `Allow` leaves our own methods out, so that it reads as Swift's does.
pub(super) fn takes(server: &ServerConfig, method: Method) -> bool {
    match method {
        Method::Survey => server.tier == Tier::Object,
        Method::Call => server.tier != Tier::Object && server.replication_server,
        _ => methods(server).any(|offered| offered == method),
    }
}

pub(crate) async fn route(
    core: &Core,
    server: &ServerConfig,
    request: &mut Request<'_>,
) -> Outcome {
    let head = request.head;
    let path = head.path()?;
    test_panic::check(&path);
    if path == "/healthcheck" {
        return Ok(monitoring::healthcheck(core, server).await);
    } else if asks_for_report(head.method, &path) {
        return Box::pin(monitoring::report(core, server, &path)).await;
    } else if !takes(server, head.method) {
        return Ok(with_allow(Status::METHOD_NOT_ALLOWED.into(), server));
    } else if head.method == Method::Options {
        let name = format!("{}-server/spinetail-{}", server.tier.name(), env!("CARGO_PKG_VERSION"));
        return Ok(with_allow(Response::new(Status::OK), server).with("Server", name));
    } else if server.tier == Tier::Object {
        let ticket = Ticket::default();
        let handler = pin!(object::handle(core, server, &path, &ticket, request));
        return admission::run(core, server, &path, &ticket, handler).await;
    }
    let (body, _reservation) = batches::receive(core, request).await?;
    Box::pin(route_listing(core, server, head, &path, body)).await
}

/// A container or account request needs no connection once its body is read.
pub(super) async fn route_listing(
    core: &Core,
    server: &ServerConfig,
    head: &RequestHead,
    path: &str,
    body: Bytes,
) -> Outcome {
    let ticket = Ticket::default();
    let handler = pin!(handle_listing(core, server, head, path, &ticket, body));
    admission::run(core, server, path, &ticket, handler).await
}

async fn handle_listing(
    core: &Core,
    server: &ServerConfig,
    head: &RequestHead,
    path: &str,
    ticket: &Ticket,
    body: Bytes,
) -> Outcome {
    if matches!(head.method, Method::Replicate | Method::Call) {
        // Peers merge these replies into their own listings, so a fenced device must give none.
        let device = core.device(server, BackendPath::parse(path)?.device)?;
        let config = core.config();
        let unfenced = device.check_unfenced(&config, server).await;
        unfenced.map_err(|why| Status::UNAVAILABLE.because(why))?;
    }
    if head.method == Method::Replicate {
        return Box::pin(replicate(core, server, path, ticket, body)).await;
    } else if head.method == Method::Call {
        return Box::pin(call(core, server, path, head, ticket, body)).await;
    }
    let target = ListingTarget::new(core, server, path, head, ticket)?;
    match server.tier {
        Tier::Account => Box::pin(account::handle(&target, head.method)).await,
        _ => container::handle(&target, head.method, body).await,
    }
}

fn with_allow(response: Response, server: &ServerConfig) -> Response {
    response.with("Allow", methods(server).map(Method::name).collect::<Vec<_>>().join(", "))
}
