//! HTTP to another cluster's proxy: plain or under TLS, direct or through a `sync_proxy`.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::Rc;

use bytes::Bytes;
use futures::TryStreamExt;
use spinetail_client::{Download, Pool, Timeouts};
use spinetail_protocol::Endpoint;
use spinetail_protocol::http::{Framing, Method, RequestHead, ResponseHead};
use spinetail_protocol::sync_to::Url;
use spinetail_runtime::net::{Connection, NetError, Trust, resolve};
use spinetail_runtime::{Workers, clock};
use tokio::sync::OnceCell;

use super::error::SyncError;

const MAX_REPLY_BYTES: usize = 16 << 10;
const MAX_INTERIM_REPLIES: usize = 8;
/// How many servers one pass keeps track of. Any more are simply tried for each container.
const MAX_SERVERS: usize = 10_000;

/// What all HTTP clients of one pass share.
pub(super) struct Network {
    timeouts: Timeouts,
    workers: Workers,
    /// Read when first needed, so that each pass uses the current root certificates.
    trust: OnceCell<Trust>,
    health: RefCell<HashMap<Route, Rc<Health>>>,
}

/// A server, and how it is reached.
#[derive(PartialEq, Eq, Hash)]
struct Route {
    is_secure: bool,
    server: Endpoint,
    proxy: Option<Endpoint>,
}

#[derive(Default)]
struct Health {
    replies: Cell<u64>,
    /// The rest of the pass skips this server, to save its timeouts.
    is_given_up: Cell<bool>,
}

impl Network {
    pub(super) fn new(timeouts: Timeouts, workers: Workers) -> Self {
        Self { timeouts, workers, trust: OnceCell::new(), health: RefCell::default() }
    }

    fn health(&self, route: Route) -> Rc<Health> {
        let mut known = self.health.borrow_mut();
        if known.len() < MAX_SERVERS {
            known.entry(route).or_default().clone()
        } else {
            known.get(&route).cloned().unwrap_or_default()
        }
    }

    /// To the first of the server's addresses that answers.
    async fn connect(&self, server: &Endpoint) -> Result<Connection, NetError> {
        let Timeouts { connect, silence } = self.timeouts;
        let mut outcome = Err(NetError::Closed);
        for address in resolve(server, silence).await? {
            outcome = Connection::connect(address, connect, silence).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

/// One container's connections to its destination.
pub(super) struct HttpClient<'a> {
    network: &'a Network,
    url: Url,
    proxy: Option<&'a Url>,
    health: Rc<Health>,
    /// No more than there were rows in flight.
    idle: RefCell<Vec<Connection>>,
}

impl<'a> HttpClient<'a> {
    pub(super) fn new(network: &'a Network, url: Url, proxy: Option<&'a Url>) -> Self {
        let route = Route {
            is_secure: url.is_secure,
            server: url.server.clone(),
            proxy: proxy.map(|proxy| proxy.server.clone()),
        };
        Self { network, url, proxy, health: network.health(route), idle: RefCell::default() }
    }

    pub(super) fn url(&self) -> &Url {
        &self.url
    }

    /// Sends a request without a body. If it fails, and the server has answered no other request
    /// meanwhile, the server is given up for this pass.
    pub(super) async fn ask(&self, head: RequestHead) -> Result<ResponseHead, SyncError> {
        if self.health.is_given_up.get() {
            return Err(SyncError::GivenUp);
        }
        let replies = self.health.replies.get();
        let outcome = self.send(head, Bytes::new()).await;
        if outcome.is_err() && self.health.replies.get() == replies {
            self.health.is_given_up.set(true);
        }
        Ok(outcome?)
    }

    /// Streams `body` once the server wants it. If it fails, the request is cut short, so that
    /// the server stores nothing.
    pub(super) async fn send_streamed(
        &self,
        mut head: RequestHead,
        mut body: Download,
    ) -> Result<ResponseHead, SyncError> {
        head.headers.set("Expect", "100-continue");
        let (mut connection, early) =
            self.begin(head, Bytes::new(), async |it| self.await_continue(it).await).await?;
        if let Some(reply) = early {
            return Ok(reply);
        }
        while let Some(piece) = body.try_next().await? {
            connection.send(&mut [piece]).await?;
        }
        let reply = final_reply(&mut connection, Method::Put).await?;
        Ok(self.finish(connection, reply).await)
    }

    /// Waits briefly for `100 Continue`. Returns the final reply if the server sends that instead.
    /// A timeout counts as permission, since some proxies do not forward a 100.
    async fn await_continue(
        &self,
        connection: &mut Connection,
    ) -> Result<Option<ResponseHead>, NetError> {
        connection.set_timeout(self.network.timeouts.connect);
        let reply = connection.read_response().await;
        connection.set_timeout(self.network.timeouts.silence);
        match reply {
            Err(NetError::TimedOut) => Ok(None),
            reply => Ok(Some(reply?).filter(|reply| !is_interim(reply))),
        }
    }

    pub(super) async fn send(
        &self,
        head: RequestHead,
        body: Bytes,
    ) -> Result<ResponseHead, NetError> {
        let method = head.method;
        let (connection, reply) =
            self.begin(head, body, async |it| final_reply(it, method).await).await?;
        Ok(self.finish(connection, reply).await)
    }

    /// Sends `head` and `body`, and reads the first reply with `read_reply`.
    async fn begin<T>(
        &self,
        mut head: RequestHead,
        body: Bytes,
        read_reply: impl AsyncFn(&mut Connection) -> Result<T, NetError>,
    ) -> Result<(Connection, T), NetError> {
        head.headers.set("Host", self.url.host());
        head.headers.set("User-Agent", "spinetail container sync");
        if self.proxy.is_some() && !self.url.is_secure {
            head.target.splice(..0, format!("http://{}", self.url.host()).into_bytes());
        }
        let wire = [Bytes::from(head.encode()), body];
        let attempt = async |mut connection: Connection| {
            connection.send(&mut wire.clone()).await?;
            let reply = read_reply(&mut connection).await?;
            Ok((connection, reply))
        };
        let idle = self.idle.borrow_mut().pop();
        if let Some(idle) = idle {
            match attempt(idle).await {
                // The server had ended it meanwhile.
                Err(NetError::Closed) => {}
                outcome => return outcome,
            }
        }
        attempt(Box::pin(self.open()).await?).await
    }

    /// Keeps the connection if it is of further use.
    async fn finish(&self, mut connection: Connection, reply: ResponseHead) -> ResponseHead {
        self.health.replies.update(|count| count + 1);
        let timeout = self.network.timeouts.connect;
        let has_end = connection.body_is_finished()
            || Framing::of(&reply.headers).is_ok_and(|framing| framing != Framing::Unstated);
        if reply.keep_alive
            && has_end
            && clock::timeout(timeout, connection.read_body_to_end(MAX_REPLY_BYTES))
                .await
                .is_some_and(|body| body.is_ok())
            && connection.is_reusable()
        {
            self.idle.borrow_mut().push(connection);
        }
        reply
    }

    async fn open(&self) -> Result<Connection, NetError> {
        let Network { trust, workers, .. } = self.network;
        let mut connection = self.network.connect(&self.proxy.unwrap_or(&self.url).server).await?;
        if !self.url.is_secure {
            return Ok(connection);
        } else if self.proxy.is_some() {
            tunnel(&mut connection, &self.url.authority()).await?;
        }
        let trust = trust.get_or_try_init(|| workers.run(Trust::of_system)).await?;
        connection.secure(&self.url.server.host, trust).await
    }
}

async fn tunnel(proxy: &mut Connection, authority: &str) -> Result<(), NetError> {
    let request = format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n\r\n");
    proxy.send(&mut [request.into()]).await?;
    match proxy.read_response().await?.status {
        // Bytes from before the handshake must not pass for the server's reply.
        status if status.is_success() && proxy.is_reusable() => Ok(()),
        status => Err(io::Error::other(format!("sync_proxy gave no tunnel ({status})")).into()),
    }
}

fn is_interim(reply: &ResponseHead) -> bool {
    reply.status.0 < 200
}

async fn final_reply(
    connection: &mut Connection,
    method: Method,
) -> Result<ResponseHead, NetError> {
    for _ in 0..MAX_INTERIM_REPLIES {
        let reply = Pool::read_reply(connection, method).await?;
        if !is_interim(&reply) {
            return Ok(reply);
        }
    }
    Err(io::Error::other("the server sends interim replies without end").into())
}
