//! Hands each request to its server, after the checks that all three share.

use std::pin::pin;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use spinetail_client::{LocalServers, Reply};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::path::BackendPath;
use spinetail_protocol::{Endpoint, Status};
use spinetail_runtime::clock;

use super::monitoring;
use crate::config::ServerConfig;
use crate::server::admission::in_turn;
use crate::server::http::{Outcome, Request, Response};
use crate::server::listing::{Target, call, replicate};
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
fn takes(server: &ServerConfig, method: Method) -> bool {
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
        let handler = pin!(object::handle(core, server, &path, request));
        return in_turn(core, server, &path, handler).await;
    }
    let (body, _reservation) = batches::receive(core, request).await?;
    Box::pin(route_listing(core, server, (head, &path), body)).await
}

/// Containers and accounts need no connection, so our own jobs and servers can ask them directly.
async fn route_listing(
    core: &Core,
    server: &ServerConfig,
    (head, path): (&RequestHead, &str),
    body: Bytes,
) -> Outcome {
    in_turn(core, server, path, pin!(handle_listing(core, server, (head, path), body))).await
}

async fn handle_listing(
    core: &Core,
    server: &ServerConfig,
    (head, path): (&RequestHead, &str),
    body: Bytes,
) -> Outcome {
    if matches!(head.method, Method::Replicate | Method::Call) {
        // Peers merge what these reply.
        let device = core.device(server, BackendPath::parse(path)?.device)?;
        let unfenced = device.check_unfenced(&core.node.config, server).await;
        unfenced.map_err(|why| Status::UNAVAILABLE.because(why))?;
    }
    if head.method == Method::Replicate {
        return Box::pin(replicate(core, server, path, body)).await;
    } else if head.method == Method::Call {
        return Box::pin(call(core, server, path, head, body)).await;
    }
    let target = Target::new(core, server, path, head)?;
    match server.tier {
        Tier::Account => Box::pin(account::handle(&target, head.method)).await,
        _ => container::handle(&target, head.method, body).await,
    }
}

fn with_allow(response: Response, server: &ServerConfig) -> Response {
    response.with("Allow", methods(server).map(Method::name).collect::<Vec<_>>().join(", "))
}

impl LocalServers for Core {
    fn answer<'a>(
        &'a self,
        endpoint: &Endpoint,
        head: &'a RequestHead,
        body: Bytes,
    ) -> Option<LocalBoxFuture<'a, Reply>> {
        let tier = [Tier::Container, Tier::Account]
            .into_iter()
            .find(|&tier| self.node.is_own(tier, endpoint))?;
        let server = self.node.config.server(tier).filter(|server| takes(server, head.method))?;
        Some(Box::pin(async move {
            let started = clock::round_start();
            let routed = async { route_listing(self, server, (head, &head.path()?), body).await };
            let (Ok(response) | Err(response)) = routed.await;
            self.record_request(tier, head, response.status, clock::instant() - started);
            Reply { status: response.status, headers: response.headers, body: response.body }
        }))
    }
}
