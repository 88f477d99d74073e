//! Requests to one storage server at a time, over connections that are kept for the next.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Weak;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use spinetail_protocol::http::{Framing, Method, RequestHead, ResponseHead};
use spinetail_protocol::path::quote;
use spinetail_protocol::{Endpoint, Headers, Partition, Status, header};
use spinetail_runtime::clock;
use spinetail_runtime::net::{Connection, NetError, resolve};

use crate::shard_map::ShardMaps;
use crate::suspects::Suspects;

const MAX_IDLE_PER_SERVER: usize = 64;
const MAX_IDLE: usize = 512;
/// Well under the minute after which a server closes its end.
const MAX_IDLE_TIME: Duration = Duration::from_secs(20);
/// Room for a listing of 10,000 of the longest names, escaped.
const MAX_REPLY_BYTES: usize = 64 << 20;

/// When a server counts as failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    /// How long a connection may take to open: Swift's `conn_timeout`.
    pub connect: Duration,
    /// How long a server may stay silent: Swift's `node_timeout`.
    pub silence: Duration,
}

/// The time limit for a whole request and its reply. A server that sends a byte now and then
/// would never reach the limit on silence.
pub fn exchange_limit(timeouts: Timeouts) -> Duration {
    timeouts.connect.saturating_add(timeouts.silence.saturating_mul(3))
}

/// Why a server gave no reply.
#[derive(Debug, thiserror::Error)]
#[error("{server}: {source}")]
pub struct RequestError {
    /// The server that was asked.
    pub server: Endpoint,
    /// What went wrong.
    pub source: NetError,
}

/// One server's reply.
#[derive(Clone, Debug)]
pub struct Reply {
    /// Its status.
    pub status: Status,
    /// Its headers.
    pub headers: Headers,
    /// Its body, unless that is an object.
    pub body: Bytes,
}

/// Servers in this process, which can be asked without a socket.
pub trait LocalServers {
    /// `None` if `server` is not one of them.
    fn answer<'a>(
        &'a self,
        server: &Endpoint,
        head: &'a RequestHead,
        body: Bytes,
    ) -> Option<LocalBoxFuture<'a, Reply>>;
}

/// `/device/partition/names...`, percent-encoded.
pub fn backend_target(device: &str, partition: Partition, names: &[&str]) -> String {
    let mut target = format!("/{}/{partition}", quote(device));
    names.iter().for_each(|name| target.extend(["/", &quote(name)]));
    target
}

/// One core's idle connections.
#[derive(Default)]
pub struct Pool {
    idle: RefCell<HashMap<Endpoint, Vec<(Connection, Instant)>>>,
    local: OnceCell<Weak<dyn LocalServers>>,
    pub(crate) suspects: Suspects,
    pub(crate) shard_maps: ShardMaps,
}

impl Pool {
    /// From now on [`Self::request`] offers each request to `servers` first.
    pub fn prefer(&self, servers: Weak<dyn LocalServers>) {
        self.local.get_or_init(|| servers);
    }

    /// Sends a request whose body and reply both fit in memory.
    pub async fn request(
        &self,
        server: &Endpoint,
        mut head: RequestHead,
        body: Bytes,
        timeouts: Timeouts,
    ) -> Result<Reply, RequestError> {
        head.headers.set_display(header::CONTENT_LENGTH, body.len());
        if let Some(local) = self.local.get().and_then(Weak::upgrade)
            && let Some(answer) = local.answer(server, &head, body.clone())
        {
            let answered = clock::timeout(timeouts.silence, answer).await;
            return answered.ok_or_else(|| RequestError {
                server: server.clone(),
                source: NetError::TimedOut,
            });
        }
        let (mut connection, reply) = self.start(server, head, body, timeouts).await?;
        let body = connection.read_body_to_end(MAX_REPLY_BYTES).await;
        let body = body.map_err(|source| RequestError { server: server.clone(), source })?.into();
        if reply.keep_alive {
            self.give_back(server, connection);
        }
        Ok(Reply { status: reply.status, headers: reply.headers, body })
    }

    /// Sends `head` and `body`, and reads the head of the first reply, which may be a 100 Continue.
    /// The reply's body is ready to be read from the connection.
    pub async fn start(
        &self,
        server: &Endpoint,
        mut head: RequestHead,
        body: Bytes,
        timeouts: Timeouts,
    ) -> Result<(Connection, ResponseHead), RequestError> {
        head.headers.set_display("Host", server);
        let wire = [Bytes::from(head.encode()), body];
        let exchange = async |mut connection: Connection| {
            connection.set_timeout(timeouts.silence);
            connection.send(&mut wire.clone()).await?;
            let reply = Self::read_reply(&mut connection, head.method).await?;
            Ok((connection, reply))
        };
        let attempts = async {
            if let Some(idle) = self.take_idle(server) {
                match exchange(idle).await {
                    // It was closed just as we used it. Backend requests are safe to repeat.
                    Err(NetError::Closed) => {}
                    outcome => return outcome,
                }
            }
            let address = resolve(server, timeouts.silence).await?[0];
            exchange(Connection::connect(address, timeouts.connect, timeouts.silence).await?).await
        };
        attempts.await.map_err(|source| RequestError { server: server.clone(), source })
    }

    /// Reads the head of a reply to `method`, and readies the connection for its body.
    pub async fn read_reply(
        connection: &mut Connection,
        method: Method,
    ) -> Result<ResponseHead, NetError> {
        let reply = connection.read_response().await?;
        let has_body = method != Method::Head && reply.status.allows_body();
        connection.begin_body(if has_body {
            Framing::of(&reply.headers)?
        } else {
            Framing::Length(0)
        });
        Ok(reply)
    }

    /// Keeps a connection whose reply has been read, if there is room.
    pub fn give_back(&self, server: &Endpoint, connection: Connection) {
        let mut idle = self.idle.borrow_mut();
        let now = clock::instant();
        idle.retain(|_, connections| {
            connections.retain(|(_, since)| is_fresh(*since));
            !connections.is_empty()
        });
        if connection.body_is_finished() && idle.values().map(Vec::len).sum::<usize>() < MAX_IDLE {
            let connections = idle.entry(server.clone()).or_default();
            connections
                .extend((connections.len() < MAX_IDLE_PER_SERVER).then_some((connection, now)));
        }
    }

    fn take_idle(&self, server: &Endpoint) -> Option<Connection> {
        let mut idle = self.idle.borrow_mut();
        let connections = idle.get_mut(server)?;
        std::iter::from_fn(|| connections.pop())
            .filter(|(_, since)| is_fresh(*since))
            .map(|(connection, _)| connection)
            .find(Connection::is_reusable)
    }
}

/// A firewall may have forgotten an old connection, which would then stay silent.
fn is_fresh(idle_since: Instant) -> bool {
    clock::instant() - idle_since < MAX_IDLE_TIME
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use spinetail_runtime::block_on;

    use super::*;

    #[test]
    fn a_connection_that_has_been_idle_for_too_long_is_not_used() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let pool = Pool::default();
        let address = listener.local_addr().unwrap();
        let patience = Duration::from_secs(60);
        block_on(async {
            for (age, is_used) in [(Duration::ZERO, true), (MAX_IDLE_TIME, false)] {
                let connection = Connection::connect(address, patience, patience).await.unwrap();
                let idle = vec![(connection, clock::instant() - age)];
                pool.idle.borrow_mut().insert(address.into(), idle);
                assert_eq!(pool.take_idle(&address.into()).is_some(), is_used);
            }
        });
    }
}
