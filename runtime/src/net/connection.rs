//! A connection's input buffer, the heads read through it, and sending.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use spinetail_protocol::Status;
use spinetail_protocol::http::{HeadLimits, RequestHead, ResponseHead, find_head_end};

use super::NetError;
use super::Socket;
use super::body::Body;
use super::tls::Tls;
use crate::clock;
use crate::memory::{Kind, OutOfMemory, Reservation};

/// Enough for a head and a small object, so that both come in one receive.
const INPUT_BYTES: usize = 8 << 10;

/// One end of an HTTP connection. If a call on it fails or is cancelled, drop the connection.
pub struct Connection {
    pub(super) socket: Socket,
    pub(super) tls: Option<Box<Tls>>,
    pub(super) input: Vec<u8>,
    /// How much of `input` has been used.
    pub(super) consumed: usize,
    pub(super) body: Body,
    pub(super) timeout: Duration,
    /// Whether the peer is a client. Only a client's messages are refused for lack of memory, never
    /// the replies to our own requests.
    pub(super) is_accepted: bool,
    /// As `accept` gave it, which saves a system call.
    pub(super) accepted_peer: Option<SocketAddr>,
    /// Covers `input` once it has grown. Until then it is part of what the connection's owner has
    /// reserved.
    input_memory: Reservation,
}

impl From<OutOfMemory> for NetError {
    fn from(error: OutOfMemory) -> Self {
        Self::Invalid(error.into())
    }
}

/// Makes room for `additional` more in `bytes`, whose capacity `memory` covers once it is large.
pub(super) fn grow(
    bytes: &mut Vec<u8>,
    additional: usize,
    memory: &mut Reservation,
    may_refuse: bool,
) -> Result<(), OutOfMemory> {
    let needed = bytes.len().saturating_add(additional);
    if needed <= bytes.capacity() {
        return Ok(());
    }
    let capacity = needed.max(2 * bytes.capacity());
    if capacity > INPUT_BYTES && may_refuse {
        memory.resize_or_refuse(capacity)?;
    } else if capacity > INPUT_BYTES {
        memory.resize(capacity);
    }
    bytes.reserve_exact(capacity - bytes.len());
    Ok(())
}

impl Connection {
    pub(crate) fn new(socket: Socket, timeout: Duration) -> Self {
        Self {
            socket,
            tls: None,
            input: Vec::with_capacity(INPUT_BYTES),
            consumed: 0,
            body: Body::default(),
            timeout,
            is_accepted: true,
            accepted_peer: None,
            input_memory: Reservation::new(Kind::Request),
        }
    }

    /// `timeout` is how long the peer may then stay silent, or leave our bytes unread.
    pub async fn connect(
        address: SocketAddr,
        connect_timeout: Duration,
        timeout: Duration,
    ) -> Result<Self, NetError> {
        let socket = Socket::connect(address, connect_timeout).await?;
        Ok(Self { is_accepted: false, ..Self::new(socket, timeout) })
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        self.accepted_peer.or_else(|| self.socket.peer())
    }

    /// Whether another request can be sent: the last reply is read, and the peer has not closed.
    pub fn is_reusable(&self) -> bool {
        self.body_is_finished() && self.buffered().is_empty() && self.socket.is_quiet()
    }

    /// Receives in larger pieces from now on, for a body made of many short lines.
    /// While memory is short, this does nothing.
    pub fn widen_input(&mut self, bytes: usize) {
        let capacity = self.input.len().saturating_add(bytes);
        if capacity > self.input.capacity() && self.input_memory.try_resize(capacity) {
            self.input.reserve_exact(bytes);
        }
    }

    pub(super) fn buffered(&self) -> &[u8] {
        self.input.get(self.consumed..).unwrap_or_default()
    }

    pub(super) fn compact(&mut self) {
        self.input.drain(..std::mem::take(&mut self.consumed).min(self.input.len()));
    }

    pub(super) async fn fill(&mut self, timeout: Duration) -> Result<(), NetError> {
        self.compact();
        grow(&mut self.input, INPUT_BYTES / 4, &mut self.input_memory, self.is_accepted)?;
        let received = match &mut self.tls {
            None => self.socket.receive(&mut self.input, timeout).await?,
            // Boxed, so that the futures of plain connections stay small.
            Some(tls) => Box::pin(tls.receive(&self.socket, &mut self.input, timeout)).await?,
        };
        match received {
            0 => Err(NetError::Closed),
            _ => Ok(()),
        }
    }

    /// The whole head must arrive within the timeout, however it trickles.
    async fn read_head(&mut self, limits: &HeadLimits) -> Result<&[u8], NetError> {
        let deadline = clock::coarse_deadline(self.timeout);
        let mut searched = 0;
        loop {
            if searched == 0 {
                self.consumed +=
                    self.buffered().iter().take_while(|byte| b"\r\n".contains(byte)).count();
            }
            if let Some(end) = find_head_end(&self.buffered()[searched..]) {
                let start = self.consumed;
                self.consumed += searched + end;
                return Ok(&self.input[start..self.consumed]);
            }
            limits.check_partial(self.buffered())?;
            searched = self.buffered().len().saturating_sub(2);
            self.fill(deadline.checked_duration_since(clock::instant()).ok_or(NetError::TimedOut)?)
                .await?;
        }
    }

    /// `None` if the peer closes, or stays idle for `idle_timeout`, before a request begins.
    pub async fn read_request(
        &mut self,
        limits: &HeadLimits,
        idle_timeout: Duration,
    ) -> Result<Option<RequestHead>, NetError> {
        if self.buffered().is_empty() && self.fill(idle_timeout).await.is_err() {
            return Ok(None);
        }
        Ok(Some(RequestHead::parse(self.read_head(limits).await?, limits)?))
    }

    /// The next head from a server, which may be a 100 Continue.
    pub async fn read_response(&mut self) -> Result<ResponseHead, NetError> {
        Ok(ResponseHead::parse(self.read_head(&HeadLimits::REPLY).await?)?)
    }

    /// A line of the chunked framing, without its ending.
    pub(super) async fn read_framing_line(&mut self) -> Result<&[u8], NetError> {
        loop {
            let end = memchr::memchr(b'\n', self.buffered());
            if let Some(end) = end.filter(|&end| end <= INPUT_BYTES) {
                let start = self.consumed;
                self.consumed += end + 1;
                return Ok(self.input[start..start + end].trim_ascii_end());
            } else if self.buffered().len() > INPUT_BYTES {
                return Err(Status::CLIENT_DISCONNECT
                    .because("A chunk's size line is too long")
                    .into());
            }
            self.fill(self.timeout).await?;
        }
    }

    /// Promises that the connection is dropped right after its next message, which saves a packet.
    pub fn expect_close(&self) {
        self.socket.expect_close();
    }

    /// Sends `pieces` in order, from where they lie. Large ones go by zero-copy send.
    pub async fn send(&mut self, pieces: &mut [Bytes]) -> Result<(), NetError> {
        let sent = match &mut self.tls {
            None => self.socket.send(pieces, self.timeout).await,
            Some(tls) => Box::pin(tls.send(&self.socket, pieces, self.timeout)).await,
        };
        Ok(sent?)
    }

    /// Sends `pieces` as one chunk of a chunked body. If they are empty, nothing is sent.
    pub async fn send_chunk(&mut self, pieces: &[Bytes]) -> Result<(), NetError> {
        let size: usize = pieces.iter().map(Bytes::len).sum();
        if size == 0 {
            return Ok(());
        }
        let mut framed =
            [&[format!("{size:x}\r\n").into()], pieces, &[Bytes::from_static(b"\r\n")]].concat();
        self.send(&mut framed).await
    }

    /// Sends a chunk and the end of the chunked body together.
    pub async fn end_chunks_with(&mut self, text: &str) -> Result<(), NetError> {
        self.send(&mut [format!("{:x}\r\n{text}\r\n0\r\n\r\n", text.len()).into()]).await
    }

    pub async fn send_last_chunk(&mut self) -> Result<(), NetError> {
        self.send(&mut [Bytes::from_static(b"0\r\n\r\n")]).await
    }

    /// Closes a connection on which the peer may still be sending, by reading on for up to `limit`.
    /// A plain close would reset it, and the peer could lose our reply.
    pub async fn linger(mut self, limit: Duration) {
        if self.socket.stop_sending().is_ok() {
            self.consumed = self.input.len();
            let discard = async {
                while self.fill(limit).await.is_ok() {
                    // The buffer grows only once it is full, so that a stalled peer costs no more
                    // memory.
                    if self.input.len() == self.input.capacity() {
                        self.input.clear();
                        self.widen_input(9 * INPUT_BYTES);
                    }
                    self.consumed = self.input.len();
                }
            };
            clock::timeout(limit, discard).await;
        }
    }
}
