//! One connection's requests, each answered before the next is read.

use std::borrow::Cow;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use spinetail_protocol::http::{Framing, HeadLimits, Method, RequestHead};
use spinetail_protocol::path::unquote;
use spinetail_protocol::{Refusal, Status, header};
use spinetail_runtime::clock;
use spinetail_runtime::memory::{self, Kind};
use spinetail_runtime::net::{Connection, NetError};
use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::http::{Request, Response};
use crate::config::ServerConfig;
use crate::server::router::route;
use crate::state::Core;
use crate::telemetry::logging::{self, RequestLine};
use crate::telemetry::paths::is_monitoring;

/// How long a refused sender may go on before its connection is reset.
const LINGER: Duration = Duration::from_secs(30);

/// What a request may hold without asking for more: its handler, and a stream's three small
/// buffers.
const REQUEST_BYTES: usize = 56 << 10;
/// A head is parsed, and its headers are copied to be stored and to be passed on.
const COPIES_OF_HEAD: usize = 3;

/// What becomes of the connection after a reply.
#[derive(PartialEq)]
enum NextStep {
    Reuse,
    Close,
    /// The client may still be sending.
    Linger,
}

pub async fn serve_connection(core: &Core, server: &ServerConfig, mut connection: Connection) {
    let limits = HeadLimits::for_requests(&core.node.swift().constraints);
    let linger = LINGER.min(server.client_timeout);
    let mut idle_timeout = server.client_timeout;
    let mut silent = Some(core.load.silent_connections.enter());
    loop {
        let read = connection.read_request(&limits, idle_timeout).await;
        drop(silent.take());
        let framed = read.and_then(|head| {
            Ok(head
                .map(|head| Framing::of(&head.headers).map(|framing| (head, framing)))
                .transpose()?)
        });
        let (head, framing) = match framed {
            Ok(Some(request)) => request,
            Ok(None) | Err(NetError::Closed | NetError::TimedOut | NetError::Io(_)) => return,
            Err(error) => return Box::pin(refuse(connection, error.into(), linger)).await,
        };
        let next_step = {
            let exchange = pin!(exchange(core, server, &mut connection, &head, framing));
            logging::in_transaction(head.headers.get(header::TRANS_ID), exchange).await
        };
        match next_step {
            NextStep::Reuse => {
                idle_timeout = server.keepalive_timeout.unwrap_or(server.client_timeout)
            }
            NextStep::Close => return,
            NextStep::Linger => return Box::pin(connection.linger(linger)).await,
        }
    }
}

/// Sends a refusal where no valid request has been read, and closes.
pub(super) async fn refuse(mut connection: Connection, refusal: Refusal, linger: Duration) {
    tracing::debug!("refusing a connection: {refusal}");
    if Response::from(refusal).with("Connection", "close").send(&mut connection, Method::Get).await
    {
        connection.linger(linger).await;
    }
}

async fn exchange(
    core: &Core,
    server: &ServerConfig,
    connection: &mut Connection,
    head: &RequestHead,
    framing: Framing,
) -> NextStep {
    // A stop or a restart does not wait for an SSYNC session, which may last for hours and is safe
    // to cut.
    let _counted = (head.method != Method::Ssync).then(|| core.load.requests.enter());
    let started = clock::round_start();
    let mut request = Request::new(head, framing, connection);
    let reservation = memory::reserve(Kind::Essential, memory_for(head)).await;
    let outcome = match &reservation {
        Ok(_) => AssertUnwindSafe(route(core, server, &mut request)).catch_unwind().await,
        Err(error) => Ok(Err((*error).into())),
    };
    let (Ok(mut response) | Err(mut response)) =
        outcome.unwrap_or_else(|_| Err(Status::INTERNAL_ERROR.into()));
    core.record_request(server.tier, head, response.status, clock::instant() - started);
    let is_wanted = head.keep_alive
        && core.keeps_connections(server)
        && server.keepalive_timeout != Some(Duration::ZERO);
    let is_answered = request.is_answered;
    let after = match request.skip_rest(response.status).await {
        true if is_wanted => NextStep::Reuse,
        true => NextStep::Close,
        false => NextStep::Linger,
    };
    if after != NextStep::Reuse {
        response.headers.set("Connection", "close");
    } else if head.headers.contains("Connection") {
        // An HTTP/1.0 client would otherwise wait for the close.
        response.headers.set("Connection", "keep-alive");
    }
    // A client that hoped to go on may have sent more, and then the close would discard the reply.
    if after == NextStep::Close && !head.keep_alive && response.more.is_none() {
        connection.expect_close();
    }
    let status = response.status;
    let logged = log_level(server, head).map(|level| (level, response.length()));
    let is_sent = is_answered || response.send(connection, head.method).await;
    if let Some((level, bytes)) = logged {
        logging::log_request(&RequestLine {
            level,
            server: server.tier,
            peer: connection.peer().map(|peer| peer.ip()),
            method: head.method,
            path: &without_signatures(&head.target),
            status,
            bytes,
            // The last send has ended in this round.
            took: clock::round_start() - started,
        });
    }
    if is_sent { after } else { NextStep::Close }
}

fn memory_for(head: &RequestHead) -> usize {
    let own = if is_monitoring(&head.target) { 0 } else { REQUEST_BYTES };
    own + COPIES_OF_HEAD * (head.target.len() + head.headers.wire().len())
}

/// `None` if the request is not to be logged.
fn log_level(server: &ServerConfig, head: &RequestHead) -> Option<Level> {
    if !server.log_requests {
        return None;
    }
    let is_routine =
        matches!(head.method, Method::Replicate | Method::Ssync | Method::Survey | Method::Call)
            || head.headers.contains(header::REPLICATION)
            || is_monitoring(&head.target);
    let level = if is_routine { Level::DEBUG } else { Level::INFO };
    (level <= LevelFilter::current()).then_some(level)
}

/// The proxy passes a client's query on, and whoever has its signature can repeat the request.
fn without_signatures(target: &[u8]) -> Cow<'_, [u8]> {
    let Some(mark) = memchr::memchr(b'?', target) else { return target.into() };
    let (path, query) = target.split_at(mark + 1);
    let mut shown = path.to_vec();
    for pair in query.split_inclusive(|&byte| byte == b'&') {
        let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default();
        let plain = unquote(name).to_ascii_lowercase();
        if plain.ends_with(b"_sig") || plain.ends_with(b"signature") {
            shown.extend(name.iter().chain(b"=...").chain(pair.last().filter(|&&it| it == b'&')));
        } else {
            shown.extend(pair);
        }
    }
    shown.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_are_masked_however_they_are_spelt() {
        for (target, shown) in [
            ("/d/0/a/c/x_sig=1", "/d/0/a/c/x_sig=1"),
            ("/o?temp_url_sig=ab&temp_url_expires=1", "/o?temp_url_sig=...&temp_url_expires=1"),
            (
                "/o?a&X-Amz-Signature=a=&temp_url_%73ig=b",
                "/o?a&X-Amz-Signature=...&temp_url_%73ig=...",
            ),
        ] {
            assert_eq!(without_signatures(target.as_bytes()), shown.as_bytes());
        }
    }
}
