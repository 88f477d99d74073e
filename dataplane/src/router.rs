//! Hands each request to its server, after the checks that all three share.

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use spinetail_client::{LocalServers, Reply};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Framing, Method, RequestHead};
use spinetail_protocol::{Endpoint, Status};
use spinetail_runtime::clock;

use crate::config::ServerConfig;
use crate::core::Core;
use crate::http::{Outcome, Request, Response};
use crate::listing::{Target, call, replicate};
use crate::{account, container, object, watch};

/// The largest JSON batch of rows that a container or account server takes.
const MAX_LISTING_BODY_BYTES: usize = 32 << 20;
/// Each core holds only so many batches that may be larger than this.
const SMALL_BODY_BYTES: u64 = 64 << 10;
const MAX_LARGE_BODIES: usize = 32;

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
    if path == "/healthcheck" {
        return Ok(healthcheck(core, server).await);
    } else if watch::is_for_us(head.method, &path) {
        return Ok(Box::pin(watch::answer(core, server, &path)).await);
    } else if !takes(server, head.method) {
        return Ok(with_allow(Status::METHOD_NOT_ALLOWED.into(), server));
    } else if head.method == Method::Options {
        let name = format!("{}-server/spinetail-{}", server.tier.name(), env!("CARGO_PKG_VERSION"));
        return Ok(with_allow(Response::new(Status::OK), server).with("Server", name));
    } else if server.tier == Tier::Object {
        return object::handle(core, server, &path, request).await;
    }
    let has_rows = matches!(head.method, Method::Update | Method::Replicate | Method::Call);
    let is_large = has_rows && !matches!(request.framing, Framing::Length(..=SMALL_BODY_BYTES));
    if is_large && core.large_bodies.get() >= MAX_LARGE_BODIES {
        return Err(Status::UNAVAILABLE.because("Too many batches of rows at once").into());
    }
    let _counted = is_large.then(|| core.large_bodies.enter());
    let body =
        if has_rows { request.whole_body(MAX_LISTING_BODY_BYTES).await? } else { Bytes::new() };
    Box::pin(route_listing(core, server, head, body)).await
}

/// Containers and accounts need no connection, so our own jobs and servers can ask them directly.
async fn route_listing(
    core: &Core,
    server: &ServerConfig,
    head: &RequestHead,
    body: Bytes,
) -> Outcome {
    let path = head.path()?;
    if head.method == Method::Replicate {
        return Box::pin(replicate(core, server, &path, body)).await;
    } else if head.method == Method::Call {
        return Box::pin(call(core, server, &path, head, body)).await;
    }
    let target = Target::new(core, server, &path, head)?;
    match server.tier {
        Tier::Account => Box::pin(account::handle(&target, head.method)).await,
        _ => container::handle(&target, head.method, body).await,
    }
}

fn with_allow(response: Response, server: &ServerConfig) -> Response {
    response.with("Allow", methods(server).map(Method::name).collect::<Vec<_>>().join(", "))
}

async fn healthcheck(core: &Core, server: &ServerConfig) -> Response {
    let is_disabled = match server.healthcheck_disable_path.clone() {
        Some(path) => core.node.workers.run(move || path.exists()).await,
        None => false,
    };
    let (status, text) =
        if is_disabled { (Status::UNAVAILABLE, "DISABLED BY FILE") } else { (Status::OK, "OK") };
    Response::new(status).with_body("text/plain", text)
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
            let (Ok(response) | Err(response)) = route_listing(self, server, head, body).await;
            watch::record(self, tier, head, response.status, clock::instant() - started);
            Reply { status: response.status, headers: response.headers, body: response.body }
        }))
    }
}
