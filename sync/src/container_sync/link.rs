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

use super::failure::Failure;

const MAX_REPLY_BYTES: usize = 16 << 10;
const MAX_INTERIM_REPLIES: usize = 8;
/// How many servers one pass keeps track of. Any more are simply tried for each container.
const MAX_SERVERS: usize = 10_000;

/// What all links of one pass share.
pub(super) struct Network {
    timeouts: Timeouts,
    workers: Workers,
    /// Read when first needed, so that every pass sees the roots of its day.
    trust: OnceCell<Trust>,
    health: RefCell<HashMap<Route, Rc<Health>>>,
}

/// Whether it is under TLS, the server, and the proxy.
type Route = (bool, Endpoint, Option<Endpoint>);

#[derive(Default)]
struct Health {
    replies: Cell<u64>,
    /// The rest of the pass is spared its timeouts.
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
pub(super) struct Link<'a> {
    network: &'a Network,
    url: Url,
    proxy: Option<&'a Url>,
    health: Rc<Health>,
    /// No more than there were rows in flight.
    idle: RefCell<Vec<Connection>>,
}

impl<'a> Link<'a> {
    pub(super) fn new(network: &'a Network, url: Url, proxy: Option<&'a Url>) -> Self {
        let route = (url.is_secure, url.server.clone(), proxy.map(|proxy| proxy.server.clone()));
        Self { network, url, proxy, health: network.health(route), idle: RefCell::default() }
    }

    pub(super) fn url(&self) -> &Url {
        &self.url
    }

    /// A request without a body. If it fails while the server answers nobody, that is given up.
    pub(super) async fn ask(&self, head: RequestHead) -> Result<ResponseHead, Failure> {
        if self.health.is_given_up.get() {
            return Err(Failure::GivenUp);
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
    pub(super) async fn offer(
        &self,
        mut head: RequestHead,
        mut body: Download,
    ) -> Result<ResponseHead, Failure> {
        head.headers.set("Expect", "100-continue");
        let (mut connection, early) =
            self.begin(head, Bytes::new(), async |it| self.await_go_ahead(it).await).await?;
        if let Some(reply) = early {
            return Ok(reply);
        }
        while let Some(piece) = body.try_next().await? {
            connection.send(&mut [piece]).await?;
        }
        let reply = final_reply(&mut connection, Method::Put).await?;
        Ok(self.finish(connection, reply).await)
    }

    /// The reply, if the server wants no body. Not everything on the way passes a 100 on.
    async fn await_go_ahead(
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

    /// Sends `head` and `body`, and has `listen` read what comes first.
    async fn begin<T>(
        &self,
        mut head: RequestHead,
        body: Bytes,
        listen: impl AsyncFn(&mut Connection) -> Result<T, NetError>,
    ) -> Result<(Connection, T), NetError> {
        head.headers.set("Host", self.url.host());
        head.headers.set("User-Agent", "spinetail container sync");
        if self.proxy.is_some() && !self.url.is_secure {
            head.target.splice(..0, format!("http://{}", self.url.host()).into_bytes());
        }
        let wire = [Bytes::from(head.encode()), body];
        let attempt = async |mut connection: Connection| {
            connection.send(&mut wire.clone()).await?;
            let heard = listen(&mut connection).await?;
            Ok((connection, heard))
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
        let patience = self.network.timeouts.connect;
        let has_end = connection.body_is_finished()
            || Framing::of(&reply.headers).is_ok_and(|framing| framing != Framing::Unstated);
        if reply.keep_alive
            && has_end
            && clock::timeout(patience, connection.read_body_to_end(MAX_REPLY_BYTES))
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
