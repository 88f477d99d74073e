//! Requests over one connection at a time, for as little CPU as possible.

use std::fmt::Arguments;
use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use spinetail_client::Pool;
use spinetail_protocol::http::{Method, ResponseHead};
use spinetail_protocol::{Endpoint, Headers, Status};
use spinetail_runtime::net::{Connection, Trust, resolve};
use spinetail_runtime::{Buffer, clock};

use crate::cli::bench::catalog::Verifier;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
/// After this long, the server may have closed its end.
const MAX_UNCHECKED_IDLE: Duration = Duration::from_secs(1);
/// Small enough to stay in the CPU's cache between its arrival and its verification.
const RECEIVE_BYTES: u64 = 128 << 10;

/// A server, and the headers of every request to it.
pub(super) struct HttpServer {
    pub endpoint: Endpoint,
    address: SocketAddr,
    trust: Option<Trust>,
    headers: Headers,
    keep_alive: bool,
}

impl HttpServer {
    pub(super) async fn new(
        endpoint: &Endpoint,
        mut headers: Headers,
        keep_alive: bool,
    ) -> anyhow::Result<Self> {
        let addresses = resolve(endpoint, CONNECT_TIMEOUT).await;
        let address = addresses.map_err(|error| anyhow!("can't find {endpoint}: {error}"))?[0];
        if !headers.contains("Host") {
            headers.set_display("Host", endpoint);
        }
        headers.extend((!keep_alive).then_some(("Connection", "close")));
        Ok(Self { endpoint: endpoint.clone(), address, trust: None, headers, keep_alive })
    }

    pub(super) fn with_tls(self) -> anyhow::Result<Self> {
        Ok(Self { trust: Some(Trust::of_system()?), ..self })
    }

    pub(super) fn session(&self) -> HttpSession<'_> {
        HttpSession { server: self, idle: None }
    }

    async fn connect(&self) -> anyhow::Result<Connection> {
        let connected = async {
            let plain = Connection::connect(self.address, CONNECT_TIMEOUT, SILENCE_TIMEOUT).await?;
            match &self.trust {
                Some(trust) => Box::pin(plain.secure(&self.endpoint.host, trust)).await,
                None => Ok(plain),
            }
        };
        connected.await.map_err(|error| anyhow!("can't connect to {}: {error}", self.endpoint))
    }
}

/// What a reply must be, beyond a success.
pub(super) enum Expect {
    Anything,
    /// A 404 will do too.
    Absence,
    Content(Vec<Bytes>),
}

/// A request's head as it is sent. Its method decides whether the reply has a body.
pub(super) struct EncodedHead {
    method: Method,
    pub bytes: Bytes,
}

/// Makes one request at a time, and keeps its connection between them if it may.
pub(super) struct HttpSession<'a> {
    server: &'a HttpServer,
    idle: Option<(Connection, Instant)>,
}

impl HttpSession<'_> {
    /// `target` is percent-encoded, and `lines` are whole header lines.
    pub(super) fn head(&self, method: Method, target: Arguments, lines: Arguments) -> EncodedHead {
        let mut head = Vec::with_capacity(512);
        write!(head, "{} {target} HTTP/1.1\r\n{lines}", method.name())
            .expect("a Vec takes any write");
        head.extend_from_slice(self.server.headers.wire());
        head.extend_from_slice(b"\r\n");
        EncodedHead { method, bytes: head.into() }
    }

    pub(super) async fn connection(&mut self) -> anyhow::Result<Connection> {
        let is_open = |(idle, since): &(Connection, Instant)| {
            clock::round_start() - *since < MAX_UNCHECKED_IDLE || idle.is_reusable()
        };
        match self.idle.take().filter(is_open) {
            Some((idle, _)) => Ok(idle),
            None => self.server.connect().await,
        }
    }

    /// One whole request. Returns the length of its body and the reply's.
    pub(super) async fn exchange(
        &mut self,
        request: EncodedHead,
        mut body: Vec<Bytes>,
        expect: Expect,
    ) -> anyhow::Result<u64> {
        let sent = length(&body);
        let mut connection = self.connection().await?;
        body.insert(0, request.bytes);
        connection.send(&mut body).await?;
        let reply = Pool::read_reply(&mut connection, request.method).await?;
        Ok(sent + self.finish(connection, &reply, expect).await?)
    }

    /// Checks a reply, and reads its body. Returns that body's length.
    pub(super) async fn finish(
        &mut self,
        mut connection: Connection,
        reply: &ResponseHead,
        expect: Expect,
    ) -> anyhow::Result<u64> {
        let is_absent = matches!(expect, Expect::Absence) && reply.status == Status::NOT_FOUND;
        ensure!(
            reply.status.is_success() || is_absent,
            "{} answered {}",
            self.server.endpoint,
            reply.status
        );
        let mut verifier = match expect {
            Expect::Content(content) => Some(Verifier::new(content)),
            Expect::Anything | Expect::Absence => None,
        };
        let mut buffer = None;
        let mut received = 0;
        while !connection.body_is_finished() {
            let buffer = buffer.get_or_insert_with(|| Buffer::for_stream(RECEIVE_BYTES));
            received += connection.read_body(buffer, u64::MAX).await? as u64;
            verifier.as_mut().map_or(Ok(()), |verifier| verifier.check(buffer))?;
            buffer.truncate(0);
        }
        verifier.map(Verifier::finish).transpose()?;
        self.idle = (reply.keep_alive && self.server.keep_alive)
            .then(|| (connection, clock::round_start()));
        Ok(received)
    }
}

pub(super) fn length(pieces: &[Bytes]) -> u64 {
    pieces.iter().map(|piece| piece.len() as u64).sum()
}
